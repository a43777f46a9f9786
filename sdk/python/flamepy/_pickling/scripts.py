"""A script's global variables: the caller's own, and the copy that its functions share in an instance."""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from flamepy._pickling import imported

# Among a pickled function's globals: which script they belong to, and a `Stamp` for each.
SCRIPT_MARK = "__flame_script__"
STAMPS_MARK = "__flame_stamps__"

# A digest of a variable's value, and the other variables with which it shares an object that can change.
# Last, the module that it was imported from, if any.
Stamp = tuple[str, list[str], str | None]


class Offer(NamedTuple):
    """A variable as one pickle has it."""

    value: Any
    stamp: Stamp | None


class _Arrival:
    def __init__(self, value: Any, pristine: Any, digest: str | None) -> None:
        self.value = value
        self.pristine = pristine
        self.digest = digest


def pristine(value: Any) -> Any:
    """What to remember of a value that has just arrived. An empty container is often a cache to be filled."""
    return copy.copy(value) if imported.is_empty_container(value) else value


class Script:
    """`__main__`, or a module that is pickled by value. Its token is the same in every process."""

    def __init__(self, token: str, module: ModuleType, is_own: bool) -> None:
        self.token = token
        self.module = module
        self.variables = vars(module)
        self.is_own = is_own
        self._arrivals: dict[str, _Arrival] = {}
        # The variables that the sender can no longer change.
        self._fixed: set[str] = set()
        _by_token[token] = self
        _by_variables[id(self.variables)] = self

    def take(
        self, offers: dict[str, Offer], bound: set[str], module_count: int, digest_of: Callable[[Any], str]
    ) -> None:
        """Takes the variables that the sender has changed, unless a task here has assigned to them.

        `bound` names those that were missing, and so were set as soon as they were read. `module_count`
        is how many modules this process had before it read them.
        """
        taken = [name for name, offer in offers.items() if name in bound or self._is_newer(name, offer)]
        # An optimizer must come with the model whose parameters it holds. The list grows as it is read.
        for name in taken:
            sharers = [other for other in offers if other not in taken and _share(offers, name, other)]
            taken.extend(other for other in sharers if self._may_replace(other))
        for name in taken:
            value, stamp = offers[name]
            # Variables that share an object must all be copies, or they would share it no longer.
            if stamp and stamp[2] and not any(_share(offers, name, other) for other in offers):
                value = imported.own_or_copy(stamp[2], name, value, stamp[0], module_count, digest_of)
            self.variables[name] = value
            self._arrivals[name] = _Arrival(value, pristine(value), stamp[0] if stamp else None)

    def instead_of(self, offers: dict[str, Offer]) -> dict[int, Any]:
        """After `take`: what this process uses for each offered object that it did not take, by its id."""
        kept = {}
        for name, (value, stamp) in offers.items():
            if stamp is None or self._was_assigned(name) or self.variables[name] is value:
                continue
            if stamp[0] == self._arrivals[name].digest:
                kept[id(value)] = self.variables[name]
        return kept

    def fix_variables(self) -> None:
        """Those that have arrived stay as this process has them. Code can still be replaced."""
        for name, arrival in self._arrivals.items():
            if not isinstance(arrival.value, type | FunctionType):
                self._fixed.add(name)

    def define(self, name: str, definition: object) -> None:
        """Lets the standard pickle find a function or class by its name, as `multiprocessing` needs."""
        if name not in self.variables or not self._was_assigned(name):
            self.variables[name] = definition
            self._arrivals[name] = _Arrival(definition, definition, None)

    def as_arrived(self, names: list[str] | None = None) -> dict[str, Any]:
        """Those variables, or all, without what tasks have since assigned or cached."""
        names = list(self._arrivals) if names is None else names
        return {name: self._arrivals[name].pristine for name in names if name in self._arrivals}

    def _is_newer(self, name: str, offer: Offer) -> bool:
        if offer.stamp is None or not self._may_replace(name):
            return False
        return offer.stamp[0] != self._arrivals[name].digest

    def _may_replace(self, name: str) -> bool:
        return name not in self._fixed and not self._was_assigned(name)

    def _was_assigned(self, name: str) -> bool:
        arrival = self._arrivals.get(name)
        return arrival is None or self.variables.get(name, _Arrival) is not arrival.value


def _share(offers: dict[str, Offer], one: str, other: str) -> bool:
    of_one = offers[one].stamp
    of_other = offers[other].stamp
    return bool((of_one and other in of_one[1]) or (of_other and one in of_other[1]))


_by_token: dict[str, Script] = {}
_by_variables: dict[int, Script] = {}
# Set in a process that keeps copies of other processes' scripts. It is given each new copy of a `__main__`.
_install_main: Callable[[Script], None] | None = None


def keep_copies(install_main: Callable[[Script], None]) -> None:
    """From now on, the functions that arrive from one script share its globals, as they did there."""
    global _install_main
    _install_main = install_main


def is_keeping_copies() -> bool:
    return _install_main is not None


def all_known() -> list[Script]:
    return list(_by_token.values())


def known(token: str | None) -> Script | None:
    return _by_token.get(token or "")


def holding(variables: dict[str, Any]) -> Script | None:
    """Like `owning`, among the scripts that have been sent or received."""
    return _by_variables.get(id(variables))


def owning(variables: dict[str, Any]) -> Script | None:
    """The script whose globals these are, or None for a module that other processes import."""
    if script := holding(variables):
        return script
    import cloudpickle

    name = str(variables.get("__name__"))
    module = sys.modules.get(name)
    is_script = name == "__main__" or name in cloudpickle.list_registry_pickle_by_value()
    if module is None or not is_script or vars(module) is not variables:
        return None
    return Script(f"{os.urandom(12).hex()}:{name}", module, is_own=True)


def copy_of(token: str | None) -> Script | None:
    """This process's copy of another's script, or None where functions keep globals of their own."""
    if token is None or _install_main is None:
        return None
    script = _by_token.get(token)
    if script is None:
        script = Script(token, ModuleType(token.partition(":")[2]), is_own=False)
        if script.module.__name__ == "__main__":
            _install_main(script)
    return None if script.is_own else script
