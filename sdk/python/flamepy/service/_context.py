"""A session's context: a pickle in the object cache, whose reference is the session's common data."""

from typing import Any

from flamepy import core
from flamepy._pickling.reader import loads
from flamepy._pickling.writer import dumps


def store(key_prefix: str, context: object) -> bytes:
    """Returns the common data."""
    return core.put_object(key_prefix, dumps(context)).encode()


def load(common_data: bytes | None) -> Any:
    return loads(core.get_object(core.ObjectRef.decode(common_data))) if common_data else None


def replace(common_data: bytes | None, context: object) -> None:
    if common_data:
        core.update_object(core.ObjectRef.decode(common_data), dumps(context))
