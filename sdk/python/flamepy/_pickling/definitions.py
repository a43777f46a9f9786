"""The classes and top-level functions that travel by value. Each has an id, and exists once in a process."""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

from cloudpickle import cloudpickle

from flamepy._pickling import scripts

# Before the id, in place of a pickled function's name, which its state sets afterwards.
FUNCTION_MARK = "flame:"
# Among the attributes of an enum: those of each of its members.
MEMBERS_MARK = "__flame_members__"
# After the id, which follows the pickle of one definition alone.
_ALONE_MARK = b"\0flame-definition"
_ID_LENGTH = 32
# Classes made inside functions have no name to keep them, and their caches, alive between calls.
_KEPT_ALIVE = 1024


class Origin:
    """What this process remembers of a definition that came from another."""

    def __init__(self, script_token: str | None) -> None:
        self.script_token = script_token
        # None until the definition is complete.
        self.attributes: dict[str, Any] | None = None
        # It is sent on as it came, so this is made once.
        self.pickled: bytes | None = None
        # The attributes whose change in the sender has been reported.
        self.told_of: set[str] = set()


_functions: WeakValueDictionary[str, Any] = WeakValueDictionary()
_function_ids: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
_origins: WeakKeyDictionary[Any, Origin] = WeakKeyDictionary()
_recent: deque[object] = deque(maxlen=_KEPT_ALIVE)
_lock = threading.RLock()


def find(definition_id: str) -> Any:
    """Classes are in cloudpickle's own register, so that they are the same to whoever else uses it."""
    found = cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.get(definition_id)
    return _functions.get(definition_id) if found is None else found


def mark_as_alone(pickled: bytes, definition_id: str) -> bytes:
    """Unpickling ignores what follows a pickle, so only our own reader sees the id."""
    return pickled + definition_id.encode() + _ALONE_MARK


def find_pickled_alone(pickled: bytes) -> Any:
    """The definition that a marked pickle holds, if this process has it and so need not read it."""
    if not isinstance(pickled, bytes) or not pickled.endswith(_ALONE_MARK):
        return None
    end = -len(_ALONE_MARK)
    found = find(pickled[end - _ID_LENGTH : end].decode())
    return found if found is not None and is_complete(found) else None


def id_of(definition: Any) -> str | None:
    """None for a function that is made anew wherever it arrives, such as a lambda or a closure."""
    if isinstance(definition, type):
        return str(cloudpickle._get_or_create_tracker_id(definition))
    with _lock:
        if definition not in _function_ids and script_token_of(definition):
            _register(os.urandom(_ID_LENGTH // 2).hex(), definition)
        return _function_ids.get(definition)


def is_sent_by_value(definition: Any) -> bool:
    found = cloudpickle._lookup_module_and_qualname(definition)
    return found is None or bool(cloudpickle._is_registered_pickle_by_value(found[0]))


def origin_of(definition: Any) -> Origin | None:
    return _origins.get(definition)


def script_token_of(definition: Any) -> str | None:
    """The script in which the standard pickle would find the definition by its name, if there is one."""
    if origin := origin_of(definition):
        return origin.script_token
    module = sys.modules.get(getattr(definition, "__module__", ""))
    found = module
    for name in getattr(definition, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    script = scripts.owning(vars(module)) if module and found is definition else None
    return script.token if script else None


def make(definition_id: str, script_token: str | None, build: Callable[..., Any], *args: Any) -> Any:
    """The definition with this id. A new one is built, and stays incomplete until `complete` is called."""
    with _lock:
        definition = find(definition_id)
        if definition is None:
            definition = build(*args)
            if not isinstance(definition, type):
                _register(definition_id, definition)
            _origins[definition] = Origin(script_token)
            if scripts.is_keeping_copies():
                _recent.append(definition)
        return definition


def is_complete(definition: Any) -> bool:
    """Whether this process already has the whole definition, which no pickle may then change."""
    if origin := origin_of(definition):
        return origin.attributes is not None
    if isinstance(definition, type):
        return definition in cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS
    return definition in _function_ids


def complete(definition: Any, attributes: dict[str, Any]) -> None:
    """Notes what a definition arrived with, and gives it its name in its script."""
    origin = origin_of(definition)
    if origin is None:
        return
    origin.attributes = {name: scripts.pristine(value) for name, value in attributes.items()}
    script = scripts.copy_of(origin.script_token)
    if script and "." not in definition.__qualname__:
        script.define(definition.__qualname__, definition)


def _register(definition_id: str, function: Any) -> None:
    _functions[definition_id] = function
    _function_ids[function] = definition_id


def _unlock_after_fork() -> None:
    global _lock
    _lock = threading.RLock()


os.register_at_fork(after_in_child=_unlock_after_fork)
