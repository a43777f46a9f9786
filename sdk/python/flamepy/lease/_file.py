"""Files in an app's inputs and outputs."""

from __future__ import annotations

import mimetypes
import os
from typing import Any

from pydantic_core import core_schema

from flamepy.lease._files import incoming


class File:
    """A file on the worker's disk, at `path`. To callers it is a URL.

    It is made from a path, a URL, a `data:` URI or a dict of its attributes.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | dict[str, Any] | None = None,
        *,
        uri: str | None = None,
        path: str | os.PathLike[str] | None = None,
        content_type: str | None = None,
        filename: str | None = None,
    ) -> None:
        given = {"uri": uri, "path": path, "content_type": content_type, "filename": filename}
        if isinstance(source, File):
            source = vars(source)
        found = incoming.localise(source, given)
        self.uri: str | None = found.uri
        self.path: str = found.path
        self.filename: str = found.filename or os.path.basename(self.path)
        self.content_type: str | None = found.content_type or mimetypes.guess_type(self.filename)[0]

    @classmethod
    def from_path(cls, path: str | os.PathLike[str]) -> File:
        return cls(path=path)

    @property
    def size(self) -> int:
        return os.path.getsize(self.path)

    def exists(self) -> bool:
        return os.path.exists(self.path)

    def __fspath__(self) -> str:
        return self.path

    def __repr__(self) -> str:
        return f"File({self.path!r})"

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(
            lambda value: value if isinstance(value, cls) else cls(value),
            serialization=core_schema.plain_serializer_function_ser_schema(cls._dump),
        )

    @classmethod
    def __get_pydantic_json_schema__(cls, *_: object) -> dict[str, str]:
        return {"type": "string", "format": "file"}

    def _dump(self) -> dict[str, str | None]:
        # In a union, pydantic offers every value to each member in turn.
        if not isinstance(self, File):
            raise TypeError(f"{type(self).__name__} is not a File")
        return {"path": self.path, "filename": self.filename, "content_type": self.content_type}
