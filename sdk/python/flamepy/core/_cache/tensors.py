"""numpy arrays as Arrow IPC tensor messages.

The header is a small FlatBuffer (Arrow's Message.fbs and Tensor.fbs). It is written and read by
hand, because pyarrow's writer copies the array and importing it costs more than mapping one.
"""

from __future__ import annotations

import struct
from typing import Any

_CONTINUATION = b"\xff\xff\xff\xff"
_METADATA_V5 = 4
_TENSOR_MESSAGE = 4
_INT_TYPE = 2
_FLOAT_TYPE = 3
# Indexed by Arrow's `Precision`.
_FLOAT_SIZES = (2, 4, 8)
_ALIGNMENT = 64


def is_plain(array: Any) -> bool:
    """Whether a tensor message holds everything about this `ndarray`."""
    dtype = array.dtype
    is_number = dtype.kind in "iu" or dtype.char in "efd"
    is_dense = array.flags.c_contiguous or array.flags.f_contiguous
    return bool(
        is_number and dtype.isnative and dtype.metadata is None and is_dense and array.ndim and array.size
    )


def encode(array: Any, marker: bytes) -> list[bytes | memoryview]:
    """The marker and header, padded so that the elements are aligned, then the array's own memory."""
    dtype = array.dtype
    order = "C" if array.flags.c_contiguous else "F"
    elements = array.reshape(-1, order=order)
    # numpy leaves the stride of an axis of length 1 arbitrary, and reshaping makes it regular.
    strides = elements.reshape(array.shape, order=order).strides
    element_type: list[Any]
    if dtype.kind == "f":
        element_type = [_long(_FLOAT_TYPE), [_long(_FLOAT_SIZES.index(dtype.itemsize))]]
    else:
        element_type = [_long(_INT_TYPE), [_long(dtype.itemsize * 8), _long(dtype.kind == "i")]]
    shape = tuple([_long(length)] for length in array.shape)
    tensor = [*element_type, shape, strides, _long(0) + _long(array.nbytes)]

    header = bytearray(4)
    _append(header, 0, [_long(_METADATA_V5), _long(_TENSOR_MESSAGE), tensor, _long(array.nbytes)])
    header += bytes(-(len(marker) + 8 + len(header)) % _ALIGNMENT)
    return [marker + _CONTINUATION + struct.pack("<I", len(header)) + header, elements.view("u1").data]


def decode(message: memoryview) -> Any:
    """An array over the message's own memory, unless another writer left that misaligned."""
    import numpy

    if message[:4] == _CONTINUATION:
        message = message[4:]
    header = message[4:]
    body = message[4 + _read(message, "I", 0) :]
    tensor = _Table(header, 0).table(2)
    element = tensor.table(1)
    if tensor.number(0, "B") == _FLOAT_TYPE:
        dtype = f"<f{_FLOAT_SIZES[element.number(0, 'h')]}"
    else:
        dtype = f"<{'i' if element.number(1, 'B') else 'u'}{element.number(0, 'i') // 8}"
    shape = [_Table(header, at).number(0, "q") for at in tensor.vector(2, item_size=4)]
    strides = [_read(header, "q", at) for at in tensor.vector(3, item_size=8)]
    array = numpy.ndarray(shape, dtype, numpy.frombuffer(body, "u1"), strides=strides or None)
    if not array.flags.aligned:
        array = array.copy(order="K")
        array.flags.writeable = not message.readonly
    return array


def _long(number: int) -> bytes:
    """Being little-endian, it also reads as any narrower integer."""
    return struct.pack("<q", number)


def _append(out: bytearray, slot: int, node: list[Any] | tuple[Any, ...]) -> None:
    """Appends a table (a list of fields) or a vector (a tuple), and points the offset at `slot` to it."""
    if isinstance(node, list):
        cells = [field if isinstance(field, bytes) else bytes(8) for field in node]
        positions = [8 + sum(map(len, cells[:index])) for index in range(len(cells) + 1)]
        table_size = positions.pop()
        vtable_size = 2 * len(cells) + 4
        vtable = struct.pack(f"<{len(cells) + 2}H", vtable_size, table_size, *positions)
        out += bytes(-(len(out) + len(vtable)) % 8) + vtable
        opening = struct.pack("<i4x", len(vtable))
    else:
        cells = [_long(item) if isinstance(item, int) else bytes(4) for item in node]
        out += bytes(-(len(out) + 4) % 8)
        opening = struct.pack("<I", len(cells))
    struct.pack_into("<I", out, slot, len(out) - slot)
    at = len(out) + len(opening)
    out += opening + b"".join(cells)
    for child, cell in zip(node, cells, strict=True):
        if isinstance(child, (list, tuple)):
            _append(out, at, child)
        at += len(cell)


def _read(buffer: memoryview, kind: str, at: int) -> int:
    number: int = struct.unpack_from(f"<{kind}", buffer, at)[0]
    return number


class _Table:
    """The FlatBuffer table that the offset at `slot` points to. Fields are known by their position."""

    def __init__(self, buffer: memoryview, slot: int) -> None:
        self._buffer = buffer
        self._start = slot + _read(buffer, "I", slot)
        self._vtable = self._start - _read(buffer, "i", self._start)

    def number(self, field: int, kind: str) -> int:
        at = self._find(field)
        return _read(self._buffer, kind, at) if at else 0

    def table(self, field: int) -> _Table:
        return _Table(self._buffer, self._find(field))

    def vector(self, field: int, item_size: int) -> range:
        """Where its items are."""
        slot = self._find(field)
        if not slot:
            return range(0)
        first = slot + _read(self._buffer, "I", slot) + 4
        return range(first, first + _read(self._buffer, "I", first - 4) * item_size, item_size)

    def _find(self, field: int) -> int:
        """0 for a field that is left out."""
        entry = 4 + 2 * field
        if entry >= _read(self._buffer, "H", self._vtable):
            return 0
        offset = _read(self._buffer, "H", self._vtable + entry)
        return self._start + offset if offset else 0
