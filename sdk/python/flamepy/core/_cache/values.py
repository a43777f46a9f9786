"""Python values as opaque bytes: a four-byte marker that names the encoding, then the value."""

from __future__ import annotations

import pickle
import sys
from types import SimpleNamespace
from typing import Any

from flamepy.core._cache import tables, tensors
from flamepy.core._cache.tables import is_instance

_PICKLE, _TENSOR, _TABLE, _ARRAY, _BATCH = (b"FLM%c" % number for number in range(5))
_MARKER_SIZE = 4
_PROTOCOL = 5

# These need no cloudpickle, and one copy of them can be given to everybody.
ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})


def encode(value: Any) -> list[bytes | memoryview]:
    """Pieces to be joined. Large ones are the value's own memory, not copies."""
    if type(value) in ATOMS:
        return _pickled(pickle.Pickler, value)
    if type(value) is getattr(sys.modules.get("numpy"), "ndarray", None) and tensors.is_plain(value):
        return tensors.encode(value, _TENSOR)
    if is_instance(value, "pyarrow", "Table"):
        return [_TABLE, _arrow_stream(value)]
    if is_instance(value, "pyarrow", "RecordBatch"):
        return [_BATCH, _arrow_stream(value)]
    if is_instance(value, "pyarrow", "Array"):
        return [_ARRAY, _arrow_stream(sys.modules["pyarrow"].record_batch([value], names=["data"]))]
    import cloudpickle

    return _pickled(cloudpickle.Pickler, value)


def decode(data: bytes | memoryview) -> Any:
    """Arrays and tables are read in place, and keep `data` alive."""
    marker, rest = bytes(data[:_MARKER_SIZE]), memoryview(data)[_MARKER_SIZE:]
    if marker == _PICKLE:
        return pickle.loads(rest)
    if marker == _TENSOR:
        return tensors.decode(rest)
    if marker not in (_TABLE, _ARRAY, _BATCH):
        return pickle.loads(data)
    import pyarrow

    reader = pyarrow.ipc.open_stream(pyarrow.py_buffer(rest))
    if marker == _TABLE:
        return reader.read_all()
    batch = reader.read_next_batch()
    return batch if marker == _BATCH else batch.column(0)


def _pickled(pickler: Any, value: Any) -> list[bytes | memoryview]:
    # A pickler hands large buffers to its file as they are, so collecting the writes copies nothing.
    written: list[Any] = [_PICKLE]
    pickler(SimpleNamespace(write=written.append), _PROTOCOL).dump(value)
    return [piece.raw() if isinstance(piece, pickle.PickleBuffer) else piece for piece in written]


def _arrow_stream(table: Any) -> memoryview:
    return tables.stream(table.schema, [table])
