"""Unpickling that never rewrites a class or function which this process already has."""

from __future__ import annotations

import io
import pickle
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flamepy._pickling.arrivals import Arrivals

# What to use in place of a global of a pickle, by its module and name.
Substitutes = Mapping[tuple[str, str], Any]

# A shorter pickle cannot name the module of a function and call it.
TOO_SHORT_FOR_CODE = 32
_LONGEST_SEARCHED = 256 << 10


def loads(data: bytes | memoryview, substitutes: Substitutes | None = None) -> Any:
    """Substitutes must be for globals of flamepy."""
    if len(data) <= _LONGEST_SEARCHED:
        data = bytes(data)
        # This finds cloudpickle's functions, and a pickle inside a pickle.
        if data.find(b"pickle") < 0 and (not substitutes or data.find(b"flamepy") < 0):
            return pickle.loads(data)
    return _Reader(data, substitutes or {}).read()


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes | memoryview, substitutes: Substitutes) -> None:
        super().__init__(io.BytesIO(data) if isinstance(data, bytes) else _ViewFile(data))  # type: ignore[arg-type]
        self._substitutes = substitutes
        self._arrivals: Arrivals | None = None

    def read(self) -> Any:
        try:
            value = self.load()
        except BaseException:
            if self._arrivals:
                self._arrivals.abandon()
            raise
        if self._arrivals:
            self._arrivals.finish()
        return value

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in self._substitutes:
            return self._substitutes[module, name]
        if (module, name) == ("_pickle", "loads"):
            return _InnerLoads(self._substitutes)
        if module.startswith("cloudpickle."):
            from flamepy._pickling.arrivals import Arrivals

            self._arrivals = self._arrivals or Arrivals()
            if substitute := self._arrivals.substitute_for(name):
                return substitute
        return super().find_class(module, name)


class _InnerLoads:
    """`pickle.loads`, where a pickle calls it. It pickles as that function again."""

    def __init__(self, substitutes: Substitutes) -> None:
        self._substitutes = substitutes

    def __call__(self, data: bytes, **options: Any) -> Any:
        from flamepy._pickling import definitions

        if options:
            return pickle.loads(data, **options)
        known = definitions.find_pickled_alone(data)
        return loads(data, self._substitutes) if known is None else known

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (pickle.dumps(pickle.loads),)


class _ViewFile:
    """Unlike `BytesIO`, it does not copy a mapped value first."""

    def __init__(self, view: memoryview) -> None:
        self._view = view
        self._at = 0

    def read(self, size: int) -> memoryview:
        piece = self._view[self._at : self._at + size]
        self._at += len(piece)
        return piece

    def readinto(self, buffer: memoryview) -> int:
        piece = self.read(len(buffer))
        buffer[: len(piece)] = piece
        return len(piece)

    def readline(self) -> bytes:
        line = b""
        while not line.endswith(b"\n") and self._at < len(self._view):
            ahead = bytes(self._view[self._at : self._at + 256])
            before, newline, _ = ahead.partition(b"\n")
            line += self.read(len(before) + len(newline))
        return line
