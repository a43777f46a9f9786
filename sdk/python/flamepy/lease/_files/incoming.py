"""Turns what names a file into a local path, within what a caller is allowed to name.

The check is in the constructor of each File class, and applies while a caller's data is being
validated. So it holds in any shape of model, and in the app's own validators.
"""

from __future__ import annotations

import base64
import contextvars
import functools
import mimetypes
import os
import shutil
import tempfile
import time
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple, TypeVar
from urllib.parse import unquote, unquote_to_bytes, urlsplit

from pydantic import BaseModel

from flamepy.lease._files import store

# For all the files of one call together.
MAX_BYTES = 1 << 30
MAX_FILES = 1000
MAX_SECONDS = 300.0

_Model = TypeVar("_Model", bound=BaseModel)
_validating: contextvars.ContextVar[Intake | None] = contextvars.ContextVar("validating", default=None)


class LocalFile(NamedTuple):
    uri: str | None
    path: str
    content_type: str | None
    filename: str | None


class Intake:
    """The files that one call, or one setup, brings in."""

    def __init__(self, allow_private: bool, origin: str | None = None) -> None:
        self.allow_private = allow_private
        self._origin = origin
        self._deadline = time.monotonic() + MAX_SECONDS
        self._bytes_left = MAX_BYTES
        self._directories: list[str] = []
        # Pydantic may validate a member of a union twice.
        self._fetched: dict[str, tuple[str, str | None]] = {}

    def validate(self, model: type[_Model], data: object) -> _Model:
        token = _validating.set(self)
        try:
            return model.model_validate(data)
        finally:
            _validating.reset(token)

    def fetch(self, uri: str) -> tuple[str, str | None]:
        """The path of a copy, and its content type."""
        if uri not in self._fetched:
            self._fetched[uri] = self._decode(uri) if uri.startswith("data:") else self._copy(uri)
        return self._fetched[uri]

    def discard(self) -> None:
        for directory in self._directories:
            shutil.rmtree(directory, ignore_errors=True)

    def _decode(self, uri: str) -> tuple[str, str | None]:
        header, comma, text = uri.removeprefix("data:").partition(",")
        if not comma:
            raise ValueError("a data: URI needs a comma before its contents")
        content_type = header.partition(";")[0] or "text/plain"
        data = unquote_to_bytes(text)
        if header.endswith(";base64"):
            data = b"".join(data.split()).rstrip(b"=")
            padding = b"=" * (-len(data) % 4)
            data = base64.b64decode(data + padding, altchars=b"-_", validate=True)
        with self._create("file" + (mimetypes.guess_extension(content_type) or "")) as file:
            self._write(file, data)
        return file.name, content_type

    def _copy(self, url: str) -> tuple[str, str | None]:
        file_id = store.id_in(url)
        with self._create(unquote(urlsplit(url).path)) as file:
            uploaded = store.read(file_id) if file_id else None
            if uploaded:
                data, content_type = uploaded
                self._write(file, data)
                return file.name, content_type
            if file_id and url.startswith(f"{self._origin}/"):
                raise ValueError("there is no such file: it has expired, or its bytes were never uploaded")
            return file.name, self._download(url, file)

    def _download(self, url: str, file: BinaryIO) -> str | None:
        # httpx is slow to import, and most apps download nothing.
        from flamepy.lease._files.download import download

        write = functools.partial(self._write, file)
        return download(url, write, self._deadline, self.allow_private)

    def _create(self, name: str) -> BinaryIO:
        if len(self._directories) >= MAX_FILES:
            raise ValueError(f"a call may bring in at most {MAX_FILES} files")
        directory = tempfile.mkdtemp(prefix="input-")
        self._directories.append(directory)
        return open(os.path.join(directory, store.plain_name(name)), "wb")

    def _write(self, file: BinaryIO, data: bytes | memoryview) -> None:
        self._bytes_left -= len(data)
        if self._bytes_left < 0:
            os.unlink(file.name)
            raise ValueError(f"the files of one call may hold at most {MAX_BYTES} bytes")
        file.write(data)


def localise(source: object, attributes: Mapping[str, Any]) -> LocalFile:
    """Takes the arguments of a File's constructor."""
    if isinstance(source, Mapping):
        attributes = {**attributes, **source}
    elif isinstance(source, os.PathLike):
        attributes = {**attributes, "path": source}
    elif source is not None:
        attributes = {**attributes, "uri": source}
    uri = _text(attributes, "uri")
    path = _text(attributes, "path")
    content_type = _text(attributes, "content_type")
    filename = _text(attributes, "filename")
    if filename:
        filename = store.plain_name(filename)
    # The app's own code may name anything.
    intake = _validating.get() or Intake(allow_private=True)
    if uri and not path and _can_be_fetched(uri):
        path, found_type = intake.fetch(uri)
        return LocalFile(uri, path, content_type or found_type, filename)
    path = path or uri
    if not path:
        raise ValueError("a file needs a uri or a path")
    if not intake.allow_private:
        raise ValueError(
            "a file must be an upload, a data: URI or a public URL, not a path on the worker; "
            "upload it, or set cluster.allow_private_files"
        )
    return LocalFile(uri, os.path.abspath(path), content_type, filename)


def guard(file_class: Any) -> None:
    """Puts inferencesh's File, which would open any path and fetch any URL, under the same rules as ours."""
    construct = file_class.__init__

    @functools.wraps(construct)
    def guarded(self: object, initializer: object = None, **attributes: Any) -> None:
        if _validating.get() is None or isinstance(initializer, file_class):
            construct(self, initializer, **attributes)
        else:
            construct(self, **localise(initializer, attributes)._asdict())

    file_class.__init__ = guarded


def _can_be_fetched(uri: str) -> bool:
    return uri.startswith("data:") or uri[:8].lower().startswith(("http://", "https://"))


def _text(attributes: Mapping[str, Any], name: str) -> str | None:
    value = attributes.get(name)
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if value is None or isinstance(value, str):
        return value
    raise ValueError(f"a file's {name} must be a string")
