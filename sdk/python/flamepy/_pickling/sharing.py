"""The globals that must arrive with an initializer's, to see what it does to the objects that they share."""

from __future__ import annotations

import contextlib
import gc
import itertools
from types import FunctionType
from typing import Any

from flamepy._pickling.writer import UNCHANGING, Pickler

# For each variable. One that is not found to share anything is sent with the call that names it.
_MOST_VISITED = 2000
_NUMBERS = (type(None), int, float, complex)


def carriers_for(value: Any) -> list[FunctionType]:
    """Functions that are never called. Each names one such global, and so brings it when it is pickled."""
    pickler = _pickler_after(value)
    if pickler is None:
        return []
    carriers = []
    for script, stamps in pickler.stamps.items():
        changeable = {name: it for name, it in script.variables.copy().items() if _can_change(it)}
        named = {id(changeable[name]) for name in stamps.reached if name in changeable}
        reached = set().union(*stamps.reached.values())
        for name, other in changeable.items():
            if not named or name in stamps.reached or name.startswith("__") or not name.isidentifier():
                continue
            if id(other) in reached or _leads_to(other, named):
                carriers.append(eval(f"lambda: {name}", script.variables))
    return [carrier for carrier in carriers if _pickler_after(carrier)]


def _pickler_after(value: Any) -> Pickler | None:
    """None if the value cannot be pickled."""
    pickler = Pickler(lambda _: None)
    with contextlib.suppress(Exception):
        pickler.dump(value)
        return pickler
    return None


def _can_change(value: Any) -> bool:
    """A tuple may hold something that can."""
    kind = type(value)
    return issubclass(kind, tuple) or not issubclass(kind, (*UNCHANGING, *_NUMBERS))


def _leads_to(value: Any, wanted: set[int]) -> bool:
    # The list grows as it is read.
    found = [value]
    for part in found:
        if id(part) in wanted:
            return True
        if room := _MOST_VISITED - len(found):
            parts = itertools.islice(gc.get_referents(part), _MOST_VISITED)
            found.extend(itertools.islice(filter(_can_change, parts), room))
    return False
