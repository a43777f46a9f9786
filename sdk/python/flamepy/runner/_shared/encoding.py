"""Calls and results as a task's bytes.

flamepy 0.6 sends a pickled `RunnerRequest` and gets back a reference. Our own calls use a compact
form that any reader still decodes as that request, and that asks for a small result to come back as
a bare pickle. A large call or result is a reference to the same value in the cache.
"""

from __future__ import annotations

import contextlib
import json
import pickle
from collections.abc import Iterable
from typing import Any

from flamepy._pickling.reader import loads
from flamepy._pickling.special import Deferred
from flamepy._pickling.writer import PROTOCOL, Pickler, Pieces, pickled
from flamepy.core._cache.values import is_plain_array
from flamepy.core.cache import ObjectRef, get_object
from flamepy.runner._shared.store import Store

Call = tuple[str | None, tuple[Any, ...] | list[Any] | None, dict[str, Any] | None]
# What an instance says about an outcome, beside its value.
Note = dict[str, Any]

# Near this, passing the bytes through the manager costs as much as a trip to the cache, and fills its store.
INLINE_LIMIT = 128 << 10
# Values of these types are small, are never references, and need no cloudpickle.
SCALARS = frozenset({type(None), bool, int, float})

PICKLE_START = b"\x80\x05"
# Around a pickled tuple less its STOP, these opcodes make a pickle of `RunnerRequest(*that_tuple)`.
CALL_START = PICKLE_START + b"cflamepy.runner.types\nRunnerRequest\n"
_CALL_END = b"R."
_CALL_BODY = slice(len(CALL_START), -len(_CALL_END))
# The tuple of a plain call is pickled with this protocol, which tells its reader not to search it for code.
_PLAIN_PROTOCOL = 4
_PROTOCOL_INDEX = len(CALL_START) + 1
# Neither a pickle nor a reference ends with this byte.
HAS_ATTACHMENT = b"\xff"
_MAX_REF_BYTES = 4096
# Looking through more than this takes longer than it saves.
_PLAIN_TEXT = 1024
_PLAIN_ITEMS = 8
_PLAIN_DEPTH = 2


def size_of(pieces: Pieces) -> int:
    return sum(map(len, pieces))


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
    return CALL_START + pickle.dumps(call, _PLAIN_PROTOCOL)[:-1] + _CALL_END


def encode_call(call: Call, generators: list[object] | None = None) -> Pieces:
    _, args, kwargs = call
    *body, last = pickled(call, Pickler, lambda: {"args": args, **(kwargs or {})}, generators)
    return [CALL_START, *body, last[:-1], _CALL_END]


def decode_call(data: bytes) -> Call:
    load = pickle.loads if data[_PROTOCOL_INDEX] == _PLAIN_PROTOCOL else loads
    call: Call = load(data[_CALL_BODY] + b".")
    return call


def encode_result(store: Store, value: Any) -> bytes:
    if are_plain((value,)):
        return pickle.dumps(value, PROTOCOL)
    if _mapped_size(value) > INLINE_LIMIT:
        return store.put(value).encode()
    pieces = pickled(value, roots=lambda: {"result": value})
    if size_of(pieces) <= INLINE_LIMIT:
        return b"".join(pieces)
    return store.put_pickle(pieces).encode()


def _mapped_size(value: Any) -> int:
    """The bytes of a value that a reader can map from the cache, or 0."""
    kind = type(value)
    library = kind.__module__.partition(".")[0]
    if library == "pyarrow" and kind.__name__.endswith(("Table", "RecordBatch", "Array")):
        # Not `nbytes`: the pickle of a short slice would hold the whole table.
        return int(value.get_total_buffer_size())
    if library == "polars" and kind.__name__ == "DataFrame":
        return int(value.estimated_size())
    return value.nbytes if is_plain_array(value) else 0


def decode_result(store: Store, output: bytes) -> Any:
    """A copy of the caller's own, whatever its size, which this process does not keep alive."""
    return store.loads(output) if output.startswith(PICKLE_START) else store.fetch(ObjectRef.decode(output))


def take_result(store: Store, output: bytes) -> Any:
    """Decodes a result that nobody else will read, so that its object in the cache can go."""
    value = decode_result(store, output)
    if not output.startswith(PICKLE_START):
        store.discard(ObjectRef.decode(output))
    return value


def deferred_result(output: bytes) -> Deferred:
    """Stands for a result inside another pickle, without decoding it."""
    if output.startswith(PICKLE_START):
        return Deferred(pickle.loads, output)
    return Deferred(get_object, ObjectRef.decode(output))


def attach(data: bytes, attachment: bytes) -> bytes:
    """Unpickling ignores whatever follows a pickle, so readers that expect no attachment see none."""
    return b"".join((data, attachment, len(attachment).to_bytes(8, "little"), HAS_ATTACHMENT))


def detach(data: bytes) -> tuple[bytes, bytes | None]:
    if not data.endswith(HAS_ATTACHMENT):
        return data, None
    start = -9 - int.from_bytes(data[-9:-1], "little")
    return data[:start], data[start:-9]


def join_note(snapshot: bytes, note: Note) -> bytes:
    """An output's attachment: a kept object's snapshot, which may be empty, and a note if there is one."""
    return attach(snapshot, json.dumps(note).encode()) if note else snapshot


def split_note(attachment: bytes) -> tuple[bytes, Note]:
    snapshot, note = detach(attachment)
    return snapshot, json.loads(note) if note else {}
