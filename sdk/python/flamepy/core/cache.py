"""The object cache: values that are large, or shared between a client and its tasks.

A missing object raises a `KeyError`, and an argument that the cache rejects a `ValueError`.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, overload

from flamepy.core._cache import flight, tables, transport, values
from flamepy.core._cache.errors import CacheError
from flamepy.core._cache.fetched import Base, FetchedObjects, FetchMode, FetchResult, Object, Patch
from flamepy.core._cache.keys import WILDCARD_SESSION, ObjectKey
from flamepy.core._cache.reference import ObjectRef

if TYPE_CHECKING:
    from flamepy.core.types import FlameClientTls

__all__ = [
    "WILDCARD_SESSION",
    "ObjectKey",
    "ObjectRef",
    "delete_objects",
    "download_object",
    "get_object",
    "patch_object",
    "put_object",
    "update_object",
    "upload_object",
]

# Pickles name a class by its module, and other installations know only this one.
for _class in (ObjectKey, ObjectRef, FetchMode, FetchResult, Object, Patch):
    _class.__module__ = __name__

# A caller that makes a new lambda for each read must not pile up results.
_MAX_RESULTS_PER_OBJECT = 8

# Reentrant, because dropping a value runs its finalizer, which may use the cache.
_cache_lock = threading.RLock()
_object_cache = FetchedObjects()


def _start_afresh() -> None:
    """Another thread may have had the lock, half-way through a change, at the moment of a fork."""
    global _cache_lock
    _cache_lock = threading.RLock()
    _object_cache.clear()


os.register_at_fork(after_in_child=_start_afresh)


@overload
def put_object(key_prefix: str, obj: Any) -> ObjectRef: ...
@overload
def put_object(application_id: str, session_id: str, obj: Any) -> ObjectRef: ...
def put_object(*args: Any, **kwargs: Any) -> ObjectRef:
    """Stores a value under a new id in `app/session`.

    The older form, `put_object(application_id, session_id, obj)`, returns a reference with version 0.
    """
    if len(args) + len(kwargs) == 3 or "application_id" in kwargs or "session_id" in kwargs:
        return _put_object_in_session(*args, **kwargs)
    return _put_object(*args, **kwargs)


def get_object(ref: ObjectRef, deserializer: Callable[[Any, list[Any]], Any] | None = None) -> Any:
    """The object's latest base value, or `deserializer(base, patches)` with the oldest patch first.

    While the object is unchanged, the same Python object comes back. A deserializer may change the
    base and the list that it is given, but not the patches in that list.
    """
    cached = _refresh(ref)
    if deserializer is None:
        return cached.data
    name = _hashable(deserializer)
    with _cache_lock:
        # A newer version gets a new dict, so a result that comes too late is not kept.
        results = cached.materialized
        if name in results:
            return results[name][0]
        patches = [patch.data for patch in cached.patches]
    result = deserializer(cached.private_base(), patches)
    with _cache_lock:
        if len(results) >= _MAX_RESULTS_PER_OBJECT:
            del results[next(iter(results))]
        # Holding the deserializer keeps its id from being given to another.
        return results.setdefault(name, (result, deserializer))[0]


def update_object(ref: ObjectRef, new_obj: Any) -> ObjectRef:
    """Replaces the base value and drops the patches, whatever version is current."""
    ObjectKey.from_key(ref.key)
    updated = _store(ref.endpoint, ref.key, new_obj)
    with _cache_lock:
        _object_cache.discard((ref.endpoint, ref.key))
    return updated


def patch_object(ref: ObjectRef, delta: Any) -> ObjectRef:
    """Appends a patch to an existing object. Readers get it through a deserializer."""
    ObjectKey.from_key(ref.key)
    patched = transport.put(ref.endpoint, ref.key, values.encode(delta), patch=True)
    with _cache_lock:
        _object_cache.note_patched((ref.endpoint, ref.key))
    return patched


def delete_objects(key_prefix: str) -> None:
    """Deletes `app/session/object`, all of `app/session`, or all of `app/*`. Matching nothing is no error."""
    path = ObjectKey.from_path(key_prefix)
    transport.delete(transport.default_endpoint(), key_prefix)
    with _cache_lock:
        _object_cache.discard_matching(path.matches_key)


def upload_object(key_or_prefix: str, file_path: str | os.PathLike[str]) -> ObjectRef:
    """Stores a file's bytes under a full key, or under a new id in `app/session`."""
    if not os.path.exists(file_path):
        raise FileNotFoundError(f"File not found: {os.fspath(file_path)}")
    if ObjectKey.from_path(key_or_prefix).is_all_sessions():
        raise ValueError(f"Invalid key format {key_or_prefix!r}: a wildcard cannot be written to")
    try:
        return transport.put_file(transport.default_endpoint(), key_or_prefix, file_path)
    except CacheError as error:
        raise ValueError(f"Failed to upload file to cache server: {error}") from error


def download_object(ref: ObjectRef, dest_path: str | os.PathLike[str]) -> None:
    """Writes an uploaded file's bytes to `dest_path`, making its directories."""
    ObjectKey.from_key(ref.key)
    base, *patches = transport.get(ref.endpoint, ref.key, 0)
    failed = "Failed to download file from cache server"
    if patches or base.is_table:
        raise ValueError(f"{failed}: <{ref.key}> is {'patched' if patches else 'a table'}; use get_object")
    try:
        os.makedirs(os.path.dirname(os.path.abspath(dest_path)), exist_ok=True)
        _write_whole(dest_path, base.data)
    except OSError as error:
        raise ValueError(f"{failed}: {error}") from error


def _get_private_copy(ref: ObjectRef) -> Any:
    """The base value, for a task's argument: it can be changed, and no change reaches another reader."""
    return _refresh(ref).private_base(_PRIVATE_READS)


# A generator's result holds references to its large items, which are then read in the same way.
_PRIVATE_READS = {(__name__, "get_object"): _get_private_copy}


def _put_exact(key_prefix: str, obj: Any) -> ObjectRef:
    """Like `put_object`, but every value comes back with its own type."""
    return _store(transport.default_endpoint(), key_prefix, obj, may_convert=False)


def _put_object(key_prefix: str, obj: Any) -> ObjectRef:
    if ObjectKey.from_prefix(key_prefix).is_all_sessions():
        raise ValueError("Wildcard session '*' cannot have object_id: it is only for deleting")
    return _store(transport.default_endpoint(), key_prefix, obj)


def _put_object_in_session(application_id: str, session_id: str, obj: Any) -> ObjectRef:
    stored = _put_object(ObjectKey(application_id, session_id).to_prefix(), obj)
    return ObjectRef(stored.endpoint, stored.key, 0)


def _store(endpoint: str, key: str, value: Any, may_convert: bool = True) -> ObjectRef:
    table = tables.encode(value, may_convert)
    if table is not None:
        return transport.put_table(endpoint, key, table)
    return transport.put(endpoint, key, values.encode(value))


def _refresh(ref: ObjectRef) -> Object:
    """This process's copy of the object, brought up to date."""
    address = (ref.endpoint, ref.key)
    reader = transport.identity()
    with _cache_lock:
        cached = _object_cache.use(address) if ref.version else None
        if cached and cached.reader is not reader:
            cached = None
        version = cached.version if cached else 0
    try:
        fetched = _fetch_object_data(ref, version)
    except KeyError:
        with _cache_lock:
            _object_cache.discard(address)
        raise
    with _cache_lock:
        if fetched is not None and fetched.mode is FetchMode.FULL:
            cached = fetched.to_object()
            _object_cache[address] = cached
            cached.reader = reader
        elif cached is None:
            raise ValueError(f"Object not found: {ref.key}")
        elif fetched is not None:
            _object_cache.extend(address, cached, fetched)
    return cached


def _fetch_object_data(ref: ObjectRef, cached_version: int) -> FetchResult | None:
    """What a holder of that version lacks, or None if it is current."""
    ObjectKey.from_key(ref.key)
    parts = transport.get(ref.endpoint, ref.key, cached_version)
    if not parts:
        return None
    patches = [Patch(part.version, part.decode()) for part in parts if part.is_patch]
    version = parts[-1].version
    size = sum(len(part.data) for part in parts)
    if parts[0].is_patch:
        return FetchResult(FetchMode.PATCHES, version, None, patches, size)
    return FetchResult(FetchMode.FULL, version, Base(parts[0]), patches, size)


def _hashable(deserializer: object) -> object:
    try:
        hash(deserializer)
    except TypeError:
        return id(deserializer)
    return deserializer


def _write_whole(path: str | os.PathLike[str], data: bytes | memoryview) -> None:
    with open(path, "wb") as file:
        try:
            file.write(data)
            file.flush()
        except BaseException:
            if os.path.isfile(path):
                with contextlib.suppress(OSError):
                    os.remove(path)
            raise


# Programs written for flamepy 0.6 use these four to write over Flight, around the client-side cache.


def _serialize_object(obj: Any) -> Any:
    return flight.opaque_batch(values.encode(obj))


def _get_cache_tls_config() -> FlameClientTls | None:
    from flamepy.core.types import FlameContext

    return FlameContext().cache_tls


def _get_flight_client(endpoint: str, tls_config: FlameClientTls | None = None) -> Any:
    return flight.connect(endpoint, tls_config.ca_file if tls_config else None)


def _do_put_remote(client: Any, descriptor: Any, batch: Any) -> ObjectRef:
    return flight.upload(client, descriptor, batch)
