"""The two names that stored snapshots and contexts refer to. They must stay in this module."""

from typing import Any

from flamepy._pickling.reader import loads


class _ServiceClass:
    """Stands for the service's class in a snapshot."""


def _restore(kind: type, snapshot: bytes) -> Any:
    """The object that a snapshot holds, as an instance of `kind`."""
    return loads(snapshot, {(__name__, _ServiceClass.__name__): lambda: kind})
