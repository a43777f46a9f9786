"""References and their BSON form. Three fields do not warrant importing a BSON library."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import Any

_STRING = 0x02
_INT32 = 0x10
_INT64 = 0x12
_NUMBERS = {_INT32: struct.Struct("<i"), _INT64: struct.Struct("<q")}
_LENGTH = struct.Struct("<I")
_FIELD_TYPES = {b"endpoint": str, b"key": str, b"version": int}


@dataclass
class ObjectRef:
    """Names an object and the cache node that owns it. Reading it always gives the latest version."""

    endpoint: str
    key: str
    version: int = 0

    def encode(self) -> bytes:
        body = b"\x02endpoint\0%b\x02key\0%b\x12version\0%b\0" % (
            _string(self.endpoint),
            _string(self.key),
            _NUMBERS[_INT64].pack(self.version),
        )
        return _LENGTH.pack(_LENGTH.size + len(body)) + body

    @classmethod
    def decode(cls, json_data: bytes) -> ObjectRef:
        """Reverses `encode`, and raises ValueError for any other bytes."""
        try:
            fields = _read_fields(json_data)
            return cls(fields[b"endpoint"], fields[b"key"], fields.get(b"version", 0))
        except (LookupError, ValueError, struct.error):
            raise ValueError("these bytes are not an object reference") from None


def _string(text: str) -> bytes:
    encoded = text.encode() + b"\0"
    return _LENGTH.pack(len(encoded)) + encoded


def _read_fields(document: bytes) -> dict[bytes, Any]:
    if _LENGTH.unpack_from(document)[0] != len(document):
        raise ValueError
    document = bytes(document)
    fields: dict[bytes, Any] = {}
    at = _LENGTH.size
    while kind := document[at]:
        name = document[at + 1 : document.index(0, at)]
        at += len(name) + 2
        if kind == _STRING:
            start = at + _LENGTH.size
            at = start + _LENGTH.unpack_from(document, at)[0]
            value = document[start : at - 1].decode()
        else:
            (value,) = _NUMBERS[kind].unpack_from(document, at)
            at += _NUMBERS[kind].size
        if name in fields or type(value) is not _FIELD_TYPES[name]:
            raise ValueError
        fields[name] = value
    if at + 1 != len(document):
        raise ValueError
    return fields
