"""Where packages are kept for workers to fetch, as `package.storage` chooses."""

from __future__ import annotations

import abc
import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO
from urllib.parse import urlsplit

from flamepy._log import log
from flamepy.core._cache.errors import CacheError
from flamepy.core._cache.transport import default_endpoint
from flamepy.core.cache import ObjectRef, delete_objects, download_object, upload_object
from flamepy.core.types import FlameError, FlameErrorCode, short_name

if TYPE_CHECKING:
    import httpx


class StorageBackend(abc.ABC):
    @abc.abstractmethod
    def upload(self, local_path: str, filename: str) -> str:
        """Stores the file, replacing any of that name, and returns its URL."""

    @abc.abstractmethod
    def download(self, filename: str, local_path: str) -> None: ...

    @abc.abstractmethod
    def delete(self, filename: str) -> None:
        """Never raises."""


class CacheStorage(StorageBackend):
    """The configured object cache, under `<app_name>/pkg`."""

    def __init__(self, storage_base: str | None = None, app_name: str | None = None) -> None:
        self._app_name = app_name

    def upload(self, local_path: str, filename: str) -> str:
        with _failing("upload", filename):
            ref = upload_object(self._key(filename), local_path)
        return f"{ref.endpoint.replace('grpc+tls://', 'grpcs://').rstrip('/')}/{ref.key}"

    def download(self, filename: str, local_path: str) -> None:
        with _failing("download", filename):
            download_object(ObjectRef(default_endpoint(), self._key(filename)), local_path)

    def delete(self, filename: str) -> None:
        with _quietly(filename):
            delete_objects(self._key(filename))

    def _key(self, filename: str) -> str:
        if not self._app_name:
            raise FlameError(
                FlameErrorCode.INVALID_CONFIG, "app_name is required to keep packages in the cache"
            )
        return f"{self._app_name}/pkg/{filename}"


class FileStorage(StorageBackend):
    """A directory that every worker sees at the same path."""

    def __init__(self, storage_base: str) -> None:
        self._directory = Path(storage_base.removeprefix("file://")).absolute()
        if not self._directory.is_dir():
            raise FlameError(
                FlameErrorCode.INVALID_CONFIG, f"Storage directory does not exist: {self._directory}"
            )

    def upload(self, local_path: str, filename: str) -> str:
        # A worker must see the old archive or the new one, never a part of either.
        draft = self._directory / short_name(f".{filename}")
        with _failing("upload", filename):
            try:
                shutil.copyfile(local_path, draft)
                draft.replace(self._directory / filename)
            finally:
                draft.unlink(missing_ok=True)
        return f"file://{self._directory / filename}"

    def download(self, filename: str, local_path: str) -> None:
        with _failing("download", filename):
            shutil.copyfile(self._directory / filename, _with_directory(local_path))

    def delete(self, filename: str) -> None:
        with _quietly(filename):
            (self._directory / filename).unlink(missing_ok=True)


class HttpStorage(StorageBackend):
    """A server that takes PUT, GET and DELETE. Timeouts are in seconds."""

    def __init__(
        self,
        storage_base: str,
        upload_timeout: float = 300,
        delete_timeout: float = 60,
        download_timeout: float = 300,
    ) -> None:
        self._base = storage_base.rstrip("/")
        self._upload_timeout = upload_timeout
        self._delete_timeout = delete_timeout
        self._download_timeout = download_timeout

    def upload(self, local_path: str, filename: str) -> str:
        url = f"{self._base}/{filename}"
        with (
            _failing("upload", filename),
            open(local_path, "rb") as file,
            _request("PUT", url, self._upload_timeout, file) as reply,
        ):
            _expect(reply.status_code, 200, 201, 204)
        return url

    def download(self, filename: str, local_path: str) -> None:
        url = f"{self._base}/{filename}"
        with _failing("download", filename), _request("GET", url, self._download_timeout) as reply:
            _expect(reply.status_code, 200)
            with open(_with_directory(local_path), "wb") as file:
                file.writelines(reply.iter_bytes())

    def delete(self, filename: str) -> None:
        url = f"{self._base}/{filename}"
        with _quietly(filename), _request("DELETE", url, self._delete_timeout) as reply:
            _expect(reply.status_code, 200, 202, 204, 404)


def create_storage_backend(storage_base: str | None = None, app_name: str | None = None) -> StorageBackend:
    scheme = urlsplit(storage_base or "").scheme
    if not storage_base or scheme in ("grpc", "grpcs"):
        return CacheStorage(storage_base, app_name)
    if scheme == "file":
        return FileStorage(storage_base)
    if scheme in ("http", "https"):
        return HttpStorage(storage_base)
    raise FlameError(
        FlameErrorCode.INVALID_CONFIG,
        f"Unsupported storage scheme in {storage_base!r}: use file, http, https, grpc or grpcs",
    )


def _request(
    method: str, url: str, timeout: float, body: BinaryIO | None = None
) -> contextlib.AbstractContextManager[httpx.Response]:
    # httpx is slow to import, and most packages go to the cache.
    from flamepy.runner._storage_http import request

    return request(method, url, timeout, body)


def _expect(status: int, *accepted: int) -> None:
    if status not in accepted:
        raise OSError(f"the server answered HTTP {status}")


def _with_directory(path: str) -> str:
    os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
    return path


@contextlib.contextmanager
def _failing(action: str, filename: str) -> Iterator[None]:
    try:
        yield
    except FlameError:
        raise
    except Exception as error:
        cause = error if isinstance(error, CacheError) else error.__cause__
        reason = cause.code if isinstance(cause, CacheError) else None
        message = f"Failed to {action} package {filename}: {error}"
        raise FlameError(FlameErrorCode.INTERNAL, message, reason) from error


@contextlib.contextmanager
def _quietly(filename: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning("flame: could not delete package %s: %s", filename, error)
