"""Python values as opaque bytes: a four-byte marker that names the encoding, then the value."""

from __future__ import annotations

import pickle
import sys
from types import SimpleNamespace
from typing import Any

from flamepy._pickling.reader import Substitutes, loads
from flamepy.core._cache import tables, tensors
from flamepy.core._cache.tables import is_instance

PICKLE_MARKER = b"FLM\x00"
_TENSOR_MARKER = b"FLM\x01"
_TABLE_MARKER = b"FLM\x02"
_ARRAY_MARKER = b"FLM\x03"
_BATCH_MARKER = b"FLM\x04"
_MARKER_SIZE = 4
_PROTOCOL = 5

# These need no cloudpickle, and one copy of them can be given to everybody.
ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})


def encode(value: Any) -> list[bytes | memoryview]:
    """Pieces to be joined. Large ones are the value's own memory, not copies."""
    if type(value) in ATOMS:
        return _pickled_atom(value)
    if is_plain_array(value):
        return tensors.encode(value, _TENSOR_MARKER)
    if is_instance(value, "pyarrow", "Table") and value.num_columns:
        return [_TABLE_MARKER, _arrow_stream(value)]
    if is_instance(value, "pyarrow", "RecordBatch") and value.num_columns:
        return [_BATCH_MARKER, _arrow_stream(value)]
    if is_instance(value, "pyarrow", "Array"):
        return [_ARRAY_MARKER, _arrow_stream(sys.modules["pyarrow"].record_batch([value], names=["data"]))]
    from flamepy._pickling.writer import pickled

    return [PICKLE_MARKER, *pickled(value)]


def is_plain_array(value: Any) -> bool:
    return type(value) is getattr(sys.modules.get("numpy"), "ndarray", None) and tensors.is_plain(value)


def is_tensor(data: bytes | memoryview) -> bool:
    return data[:_MARKER_SIZE] == _TENSOR_MARKER


def decode(data: bytes | memoryview, substitutes: Substitutes | None = None) -> Any:
    """Arrays and tables are read in place, and keep `data` alive."""
    marker = bytes(data[:_MARKER_SIZE])
    rest = memoryview(data)[_MARKER_SIZE:]
    if marker == PICKLE_MARKER:
        return loads(rest, substitutes)
    if marker == _TENSOR_MARKER:
        return tensors.decode(rest)
    if marker not in (_TABLE_MARKER, _ARRAY_MARKER, _BATCH_MARKER):
        return loads(data, substitutes)
    import pyarrow

    reader = pyarrow.ipc.open_stream(pyarrow.py_buffer(rest))
    if marker == _TABLE_MARKER:
        return reader.read_all()
    batch = reader.read_next_batch()
    return batch if marker == _BATCH_MARKER else batch.column(0)


def _pickled_atom(value: Any) -> list[bytes | memoryview]:
    # A pickler hands large bytes to its file as they are, so collecting the writes copies nothing.
    written: list[Any] = [PICKLE_MARKER]
    pickle.Pickler(SimpleNamespace(write=written.append), _PROTOCOL).dump(value)
    return written


def _arrow_stream(table: Any) -> memoryview:
    return tables.stream(table.schema, [table])
