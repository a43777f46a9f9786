"""Calls on the cache's native API, and the choice of node for new objects."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from flamepy import _native
from flamepy.core._cache import tables, values
from flamepy.core._cache.errors import cache_error
from flamepy.core._cache.reference import ObjectRef

_Result = TypeVar("_Result")


class Part(NamedTuple):
    """An object's base value or one of its patches, as stored."""

    version: int
    is_patch: bool
    is_table: bool
    data: bytes | memoryview

    def decode(self) -> Any:
        return tables.decode(memoryview(self.data)) if self.is_table else values.decode(self.data)


def default_endpoint() -> str:
    """The configured node, else the cluster's, which starts the local cluster if none is configured."""
    endpoint = os.environ.get("FLAME_CACHE_ENDPOINT") or _endpoint_in_file(os.environ.get("FLAME_HOME"))
    if not endpoint:
        from flamepy.core.client import ConnectionInstance

        endpoint = _call(ConnectionInstance.instance()._client.cache_endpoint)
    if not endpoint:
        raise ValueError(
            "Cache endpoint not configured, and the cluster names none: "
            "set FLAME_CACHE_ENDPOINT, or cache.endpoint in flame.yaml"
        )
    return endpoint


def put(endpoint: str, key: str, pieces: Sequence[bytes | memoryview], *, patch: bool = False) -> ObjectRef:
    return ObjectRef(*_call(_client().put, endpoint, key, pieces, patch))


def put_table(endpoint: str, key: str, stream: memoryview) -> ObjectRef:
    return ObjectRef(*_call(_client().put_table, endpoint, key, [stream]))


def put_file(endpoint: str, key: str, path: str | os.PathLike[str]) -> ObjectRef:
    return ObjectRef(*_call(_client().put_file, endpoint, key, path))


def get(endpoint: str, key: str, held: int) -> list[Part]:
    """What a holder of that version lacks: nothing, only patches, or the base and every patch."""
    return [
        Part(version, is_patch, is_table, data if isinstance(data, bytes) else _view(data))
        for version, is_patch, is_table, data in _call(_client().get, endpoint, key, held)
    ]


def delete(endpoint: str, key: str) -> None:
    _call(_client().delete, endpoint, key)


@functools.cache
def _endpoint_in_file(home: str | None) -> str | None:
    """The file is read once for each home."""
    endpoint: str | None = _call(_native.client_config)["cache_endpoint"]
    return endpoint


def _client() -> _native.Cache:
    """The key follows its variable, as the endpoint does."""
    return _client_with(os.environ.get("FLAME_API_KEY"))


@functools.lru_cache(maxsize=1)
def _client_with(key: str | None) -> _native.Cache:
    return _call(_native.Cache)


os.register_at_fork(after_in_child=_client_with.cache_clear)


def _call(function: Callable[..., _Result], *arguments: object) -> _Result:
    try:
        return function(*arguments)
    except _native.NativeError as error:
        raise cache_error(*error.args) from None


def _view(memory: _native.Memory) -> memoryview:
    """The bytes where they lie. The view keeps its exporter alive, and the exporter keeps `memory`."""
    import ctypes

    exporter: Any = (ctypes.c_ubyte * memory.size).from_address(memory.address)
    exporter.owner = memory
    return memoryview(exporter).cast("B").toreadonly()
