"""Calls on the cache's native API, and the choice of node for new objects."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from flamepy import _native
from flamepy._client.identity import Identity, current_identity
from flamepy._pickling.reader import Substitutes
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
    # What a large part's data lies in.
    memory: _native.Memory | None = None

    def decode(self) -> Any:
        return tables.decode(memoryview(self.data)) if self.is_table else values.decode(self.data)

    def decode_private(self, substitutes: Substitutes | None = None) -> Any:
        """A value that can be written to, with no effect on any other. A large array is still not copied."""
        if not self.is_table and values.is_tensor(self.data):
            own = _view(self.memory.private()) if self.memory else memoryview(bytearray(self.data))
            return values.decode(own)
        if not self.is_table and substitutes:
            return values.decode(self.data, substitutes)
        return self.decode()


def default_endpoint() -> str:
    """The configured node, else the cluster's, which starts the local cluster if none is configured."""
    endpoint = identity().settings.cache_endpoint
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


def get(endpoint: str, key: str, cached_version: int) -> list[Part]:
    """What a holder of that version lacks: nothing, only patches, or the base and every patch."""
    return [_part(*fields) for fields in _call(_client().get, endpoint, key, cached_version)]


def delete(endpoint: str, key: str) -> None:
    _call(_client().delete, endpoint, key)


def identity() -> Identity:
    """Whose objects this thread's calls reach."""
    return _call(current_identity)


def _client() -> _native.Cache:
    return identity().cache()


def _call(function: Callable[..., _Result], *arguments: object) -> _Result:
    try:
        return function(*arguments)
    except _native.NativeError as error:
        raise cache_error(*error.args) from None


def _part(version: int, is_patch: bool, is_table: bool, data: bytes | _native.Memory) -> Part:
    if isinstance(data, bytes):
        return Part(version, is_patch, is_table, data)
    return Part(version, is_patch, is_table, _view(data).toreadonly(), data)


def _view(memory: _native.Memory | _native.PrivateMemory) -> memoryview:
    """The bytes where they lie. The view keeps its exporter alive, and the exporter keeps `memory`."""
    import ctypes

    exporter: Any = (ctypes.c_ubyte * memory.size).from_address(memory.address)
    exporter.memory = memory
    return memoryview(exporter).cast("B")
