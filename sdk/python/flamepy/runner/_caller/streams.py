"""Reading a generator task's items, each once, even if the task runs again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from flamepy._pickling.reader import loads
from flamepy._pickling.writer import dumps
from flamepy.core._cache import values
from flamepy.core.cache import ObjectRef, get_object
from flamepy.core.types import FlameError, FlameErrorCode
from flamepy.runner._shared.encoding import PICKLE_START, decode_result
from flamepy.runner._shared.store import Store

# With these, a generator's result reads as its items still encoded.
_LEFT_ENCODED: dict[tuple[str, str], Callable[..., Any]] = {
    ("_pickle", "loads"): bytes,
    (get_object.__module__, get_object.__name__): ObjectRef.encode,
}


class StreamReader:
    def __init__(self, store: Store) -> None:
        self._store = store
        # Encoded, so that what the reader does to an item does not matter.
        self._read: list[bytes] = []

    def has_read_any(self) -> bool:
        return bool(self._read)

    def new_items(self, numbered: Iterable[tuple[int, bytes]]) -> Iterator[Any]:
        """An attempt counts from 0, and must repeat what was read of earlier ones."""
        for index, item in numbered:
            if index == len(self._read):
                self._read.append(item)
                yield decode_result(self._store, item)
            elif not self._is_repeated(self._read[index], item):
                raise _changed(f"its item {index} differs from the one that was already read")

    def rest(self, output: bytes) -> Iterator[Any]:
        """Those items of the task's result that have not been read."""
        if output.startswith(PICKLE_START):
            items = loads(output, _LEFT_ENCODED)
        else:
            items = values.decode(self._store.read(ObjectRef.decode(output)).data, _LEFT_ENCODED)
        if len(items) < len(self._read):
            raise _changed(f"it gave {len(items)} items, though {len(self._read)} were already read")
        yield from self.new_items(enumerate(items))

    def _is_repeated(self, first: bytes, second: bytes) -> bool:
        if first == second:
            return True
        return _are_equal(decode_result(self._store, first), decode_result(self._store, second))


def _are_equal(one: Any, other: Any) -> bool:
    """Equal values need not pickle alike, and arrays and frames do not compare to one truth value."""
    if type(one) is not type(other):
        return False
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(_are_equal, one, other))
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_are_equal(one[key], other[key]) for key in one)
    if dumps(one) == dumps(other):
        return True
    try:
        if hasattr(one, "equals"):
            return bool(one.equals(other))
        if hasattr(one, "shape"):
            return bool(one.shape == other.shape and (one == other).all())
        if one == other:
            return True
    except (TypeError, ValueError, RuntimeError, AttributeError):
        # Such as a dataclass that holds arrays, whose attributes can still be compared.
        pass
    return bool(getattr(one, "__dict__", None)) and _are_equal(vars(one), vars(other))


def _changed(how: str) -> FlameError:
    return FlameError(FlameErrorCode.INVALID_STATE, f"the generator task was run again, and {how}")
