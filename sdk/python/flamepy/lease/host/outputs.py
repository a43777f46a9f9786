"""An output model as JSON, with a URL instead of each file."""

import dataclasses
import inspect
import json
import os
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel

from flamepy.lease._files import store
from flamepy.lease.host.libraries import file_classes


def encode(output: BaseModel, origin: str) -> bytes:
    text = output.model_dump_json(**_DUMP_OPTIONS)
    # A dict that merely looks like a dumped File may be a caller's, so only real ones are stored.
    files = {file.path: file for file in _files_in(output)} if '"path"' in text else {}
    if not files:
        return text.encode()
    urls: dict[str, str] = {}

    def replace(value: dict[str, Any]) -> object:
        path = value.get("path")
        if not (isinstance(path, str) and path in files and value.keys() <= _FILE_KEYS):
            return value
        if path not in urls:
            urls[path] = _store(files[path], origin)
        return urls[path]

    return json.dumps(json.loads(text, object_hook=replace), separators=(",", ":")).encode()


def _store(file: Any, origin: str) -> str:
    if not os.path.isfile(file.path):
        raise FileNotFoundError(f"the output names {file.path}, which is not a file")
    return store.write(file.path, store.plain_name(file.filename or file.path), file.content_type, origin)


def _files_in(value: object) -> Iterator[Any]:
    if isinstance(value, tuple(file_classes)):
        yield value
        return
    if isinstance(value, BaseModel):
        computed = [getattr(value, name) for name in type(value).model_computed_fields]
        value = [*(field for _, field in value), *computed]
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple | set | frozenset | deque):
        for item in value:
            yield from _files_in(item)


def _dump_untyped(value: Any) -> dict[str, str]:
    """For a File in a field of type Any, which pydantic does not know how to dump."""
    if not isinstance(value, tuple(file_classes)):
        raise TypeError(f"{type(value).__name__} cannot be sent as JSON")
    file: Any = value
    return {"path": file.path}


_FILE_KEYS = {"uri", "path", "content_type", "size", "filename"}
# Aliases, as in the schema. An app may pin a pydantic that is too old for `fallback`.
_DUMP_OPTIONS: dict[str, Any] = {"by_alias": True}
if "fallback" in inspect.signature(BaseModel.model_dump_json).parameters:
    _DUMP_OPTIONS["fallback"] = _dump_untyped
