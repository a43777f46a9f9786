"""Calls and results as a task's bytes.

flamepy 0.6 sends a pickled `RunnerRequest` and gets back a reference. Our own calls use a compact
form that any reader still decodes as that request, and that asks for a small result to come back as
a bare pickle. A large call or result is a reference to the same value in the cache.
"""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Callable, Iterable
from types import CodeType, SimpleNamespace
from typing import Any

import cloudpickle

from flamepy.core._cache import transport
from flamepy.core._cache.errors import CacheError
from flamepy.core.cache import ObjectRef, get_object, put_object

Pieces = list[bytes | memoryview]
Call = tuple[str | None, tuple[Any, ...] | list[Any] | None, dict[str, Any] | None]

PROTOCOL = 5
# Near this, passing the bytes through the manager costs as much as a trip to the cache, and fills its store.
INLINE_LIMIT = 128 << 10
# Values of these types are small, are never references, and need no cloudpickle.
SCALARS = frozenset({type(None), bool, int, float})

PICKLE_START = b"\x80\x05"
# Around a pickled tuple less its STOP, these opcodes make a pickle of `RunnerRequest(*that_tuple)`.
CALL_START, _CALL_END = PICKLE_START + b"cflamepy.runner.types\nRunnerRequest\n", b"R."
_STORED_PICKLE = b"FLM\x00"
# Neither a pickle nor a reference ends with this byte.
_HAS_ATTACHMENT = b"\xff"
_MAX_REF_BYTES = 4096
# Looking through more than this takes longer than it saves.
_PLAIN_TEXT, _PLAIN_ITEMS, _PLAIN_DEPTH = 1024, 8, 2


class Deferred:
    """Unpickles as the result of a call."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def _reduce_code(code: CodeType) -> tuple[Any, ...]:
    make, fields = cloudpickle.Pickler.dispatch_table[CodeType](code)
    return make, tuple(code.co_filename if field == "<dynamic-code>" else field for field in fields)


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps the file names of code, which newer versions of cloudpickle drop, and tracebacks need."""

    dispatch_table = cloudpickle.Pickler.dispatch_table.new_child({CodeType: _reduce_code})


def dumps(value: Any) -> bytes:
    return b"".join(pickled(value))


def pickled(value: Any) -> Pieces:
    """Large pieces are the value's own memory, so it must not change until they are sent."""
    written: list[Any] = []
    Pickler(SimpleNamespace(write=written.append), PROTOCOL).dump(value)
    if len(written) == 1:
        return written
    return [piece.raw() if isinstance(piece, pickle.PickleBuffer) else piece for piece in written]


def size_of(pieces: Pieces) -> int:
    return sum(map(len, pieces))


def store_pickle(prefix: str, pieces: Pieces) -> ObjectRef:
    """Like `put_object`, for a value that is already pickled."""
    return transport.put(transport.default_endpoint(), prefix, [_STORED_PICKLE, *pieces])


def discard(ref: ObjectRef) -> None:
    """Deletes an object early. If that fails, it still goes when its Runner closes."""
    with contextlib.suppress(CacheError):
        transport.delete(ref.endpoint, ref.key)


def fetch_once(ref: ObjectRef) -> Any:
    """Like `get_object`, but this process keeps no copy."""
    return transport.get(ref.endpoint, ref.key, 0)[0].decode()


def as_ref(value: Any) -> ObjectRef | None:
    """The reference that an argument is, or that it encodes."""
    if isinstance(value, ObjectRef):
        return value
    if isinstance(value, bytes) and len(value) < _MAX_REF_BYTES and b"endpoint" in value:
        with contextlib.suppress(ValueError):
            return ObjectRef.decode(value)
    return None


def are_plain(values: Iterable[Any], depth: int = _PLAIN_DEPTH) -> bool:
    """Whether all are small and of built-in types, for which pickle is much faster than cloudpickle."""
    for value in values:
        kind = type(value)
        if kind in SCALARS or ((kind is str or kind is bytes) and len(value) <= _PLAIN_TEXT):
            continue
        if not depth or not (kind is tuple or kind is list or kind is dict) or len(value) > _PLAIN_ITEMS:
            return False
        if not are_plain(value, depth - 1) or (kind is dict and not are_plain(value.values(), depth - 1)):
            return False
    return True


def encode_plain_call(call: Call) -> bytes:
    return CALL_START + pickle.dumps(call, PROTOCOL)[:-1] + _CALL_END


def encode_call(call: Call) -> Pieces:
    *body, last = pickled(call)
    return [CALL_START, *body, last[:-1], _CALL_END]


def decode_call(data: bytes) -> Call:
    call: Call = pickle.loads(data[len(CALL_START) : -len(_CALL_END)] + b".")
    return call


def encode_result(prefix: str, value: Any) -> bytes:
    if are_plain((value,)):
        return pickle.dumps(value, PROTOCOL)
    kind = type(value)
    library = kind.__module__.partition(".")[0]
    # The cache converts these to Arrow, and what comes back must not depend on the size.
    if library in ("polars", "pyarrow") or hasattr(kind, "to_arrow"):
        return put_object(prefix, value).encode()
    pieces = pickled(value)
    if size_of(pieces) <= INLINE_LIMIT:
        return b"".join(pieces)
    has_mapped_form = library in ("numpy", "pandas")
    return (put_object(prefix, value) if has_mapped_form else store_pickle(prefix, pieces)).encode()


def decode_result(output: bytes) -> Any:
    """A copy of the caller's own, whatever its size, which this process does not keep alive."""
    return pickle.loads(output) if output.startswith(PICKLE_START) else fetch_once(ObjectRef.decode(output))


def take_result(output: bytes) -> Any:
    """Decodes a result that nobody else will read, so that its object in the cache can go."""
    if output.startswith(PICKLE_START):
        return pickle.loads(output)
    ref = ObjectRef.decode(output)
    value = fetch_once(ref)
    discard(ref)
    return value


def deferred_result(output: bytes) -> Deferred:
    """Stands for a result inside another pickle, without decoding it."""
    if output.startswith(PICKLE_START):
        return Deferred(pickle.loads, output)
    return Deferred(get_object, ObjectRef.decode(output))


def attach(data: bytes, attachment: bytes) -> bytes:
    """Unpickling ignores whatever follows a pickle, so readers that expect no attachment see none."""
    return b"".join((data, attachment, len(attachment).to_bytes(8, "little"), _HAS_ATTACHMENT))


def detach(data: bytes) -> tuple[bytes, bytes | None]:
    if not data.endswith(_HAS_ATTACHMENT):
        return data, None
    start = -9 - int.from_bytes(data[-9:-1], "little")
    return data[:start], data[start:-9]
