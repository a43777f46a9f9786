"""A kept object as bytes."""

from __future__ import annotations

import copyreg
import functools
import pickle
from collections.abc import Callable
from typing import Any

from flamepy._pickling.writer import PROTOCOL, Pickler, ValuePickler, pickled
from flamepy.runner._shared.encoding import are_plain
from flamepy.runner._state import _restore, _ServiceClass

# Around a pickled state less its STOP, these opcodes make a snapshot of an object in that state.
_OBJECT_START = b"cflamepy.runner._state\n_ServiceClass\n)R)\x81"
_OBJECT_END = b"b."


def take(value: Any, kind: type) -> bytes:
    if state := _plain_state(value, kind):
        return _OBJECT_START + pickle.dumps(state, PROTOCOL)[:-1] + _OBJECT_END
    return b"".join(pickled(value, functools.partial(_SnapshotPickler, kind), lambda: {"self": value}))


# Pickling this function names the module that every release can find it in.
restore = _restore


def _plain_state(value: Any, kind: type) -> object:
    """What pickle would save of it, if that is only a few attributes which need no cloudpickle."""
    if not are_plain([getattr(value, "__dict__", ...)]) or kind in Pickler.dispatch_table:
        return None
    match value.__reduce_ex__(PROTOCOL):
        case (copyreg.__newobj__, (made,), state, None, None) if made is kind and are_plain([state]):  # type: ignore[attr-defined]
            return state
    return None


class _SnapshotPickler(ValuePickler):
    """Leaves out the service's class: one from a script would bring all its code."""

    def __init__(self, kind: type, write: Callable[[Any], object]) -> None:
        super().__init__(write)
        self._kind = kind

    def reducer_override(self, value: Any) -> Any:
        if value is self._kind:
            return _ServiceClass, ()
        return super().reducer_override(value)
