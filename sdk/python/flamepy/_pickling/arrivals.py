"""The functions and classes of one pickle. These methods stand in for cloudpickle's own as it is read."""

from __future__ import annotations

import contextlib
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from types import FunctionType, resolve_bases
from typing import Any

from cloudpickle import cloudpickle

from flamepy._notices import tell
from flamepy._pickling import definitions, scripts
from flamepy._pickling.scripts import SCRIPT_MARK, STAMPS_MARK, Offer, Script
from flamepy._pickling.writer import digest_of

_SETTINGS = (bool, int, float, str, type(None))


class Arrivals:
    def __init__(self) -> None:
        self._offers: defaultdict[Script, dict[str, Offer]] = defaultdict(dict)
        self._bound: defaultdict[Script, set[str]] = defaultdict(set)
        # The script's functions and classes that this pickle is the first to bring.
        self._new: list[Any] = []
        self._module_count = len(sys.modules)

    def substitute_for(self, name: str) -> Callable[..., Any] | None:
        if name == "_function_setstate":
            return self._fill_function
        if name == "_class_setstate":
            return self._fill_class
        return _SUBSTITUTES.get(name)

    def finish(self) -> None:
        for script, offers in self._offers.items():
            script.take(offers, self._bound[script], self._module_count, digest_of)
            kept = script.instead_of(offers) if self._new else {}
            if kept:
                for definition in self._new:
                    _rebind(definition, kept)

    def abandon(self) -> None:
        """The pickle could not be read to its end, so the values that it bound may be half built."""
        for script, names in self._bound.items():
            for name in names:
                script.variables.pop(name, None)

    def _fill_function(self, function: FunctionType, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
        attributes, slots = state
        variables = slots["__globals__"]
        stamps = variables.pop(STAMPS_MARK, {})
        script = scripts.holding(function.__globals__)
        if script and not script.is_own:
            for name, value in variables.items():
                self._offer(script, name, Offer(value, stamps.get(name)))
            slots["__globals__"] = {}
        if not definitions.is_complete(function):
            cloudpickle._function_setstate(function, state)
            definitions.complete(function, attributes)
            # What a lambda or a closure holds is that call's own copy.
            if "<" not in function.__qualname__:
                self._new.append(function)

    def _fill_class(self, kind: type, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
        if not definitions.is_complete(kind):
            self._new.append(kind)
        _fill_class(kind, state)

    def _offer(self, script: Script, name: str, offer: Offer) -> None:
        self._offers[script][name] = offer
        # The rest of the pickle may run this function, as it does a `__setstate__`.
        if name not in script.variables:
            script.variables[name] = offer.value
            self._bound[script].add(name)


def _rebind(definition: Any, kept: dict[int, Any]) -> None:
    """In `def f(x=MISSING)`, the default must be the global that an earlier call brought, not its copy."""
    if isinstance(definition, type):
        for name, value in list(vars(definition).items()):
            if id(value) in kept:
                type.__setattr__(definition, name, kept[id(value)])
        return
    if defaults := definition.__defaults__:
        definition.__defaults__ = tuple(kept.get(id(value), value) for value in defaults)
    if keywords := definition.__kwdefaults__:
        definition.__kwdefaults__ = {name: kept.get(id(value), value) for name, value in keywords.items()}


def _make_function(code: Any, variables: dict[str, Any], name: str | None, *rest: Any) -> Any:
    if script := scripts.copy_of(variables.get(SCRIPT_MARK)):
        for key in variables.keys() - {SCRIPT_MARK}:
            if script.variables.get(key) is None:
                script.variables[key] = variables[key]
        variables = script.variables
    if not (name and name.startswith(definitions.FUNCTION_MARK)):
        return cloudpickle._make_function(code, variables, name, *rest)
    _, definition_id, token = name.split(":", 2)
    return definitions.make(definition_id, token, cloudpickle._make_function, code, variables, None, *rest)


def _make_class(*args: Any) -> Any:
    return _make_type(_build_class, args)


def _make_enum(*args: Any) -> Any:
    return _make_type(cloudpickle._make_skeleton_enum, args)


def _make_type(build: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    *_, definition_id, extra = args
    if definition_id is None:
        return build(*args)
    return definitions.make(definition_id, (extra or {}).get(SCRIPT_MARK), build, *args)


def _build_class(metaclass: type, name: str, bases: tuple[Any, ...], *rest: Any) -> Any:
    """A script's own hooks ran where the class was defined, and their effects arrive with the pickle.

    Here they would find an empty class, and register it a second time.
    """
    ancestors = {ancestor for base in resolve_bases(bases) for ancestor in base.__mro__}
    with _without(ancestors, ["__init_subclass__"]), _without(metaclass.__mro__, ["__new__", "__init__"]):
        return cloudpickle._make_skeleton_class(metaclass, name, bases, *rest)


@contextlib.contextmanager
def _without(classes: Iterable[type], names: list[str]) -> Iterator[None]:
    """Takes these methods off those of the classes that came by value."""
    arrived = [kind for kind in classes if definitions.origin_of(kind)]
    hooks = [(kind, name, vars(kind)[name]) for kind in arrived for name in names if name in vars(kind)]
    for kind, name, _ in hooks:
        type.__delattr__(kind, name)
    try:
        yield
    finally:
        for kind, name, hook in hooks:
            type.__setattr__(kind, name, hook)


def _fill_class(kind: type, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    attributes = state[0]
    if not definitions.is_complete(kind):
        cloudpickle._class_setstate(kind, state)
        for name, member_attributes in attributes.get(definitions.MEMBERS_MARK, {}).items():
            vars(getattr(kind, name)).update(member_attributes)
        definitions.complete(kind, attributes)
    elif scripts.is_keeping_copies():
        _tell_of_changes(kind, attributes)


def _tell_of_changes(kind: type, attributes: dict[str, Any]) -> None:
    origin = definitions.origin_of(kind)
    if origin is None:
        return
    for name, value in attributes.items():
        first = (origin.attributes or {}).get(name, value)
        is_setting = type(value) in _SETTINGS and type(first) in _SETTINGS and not name.startswith("_")
        if is_setting and repr(value) != repr(first) and name not in origin.told_of:
            origin.told_of.add(name)
            tell(
                f"the caller has changed {kind.__name__}.{name} since this process got the class, and the "
                "change is not seen here; pass the value as an argument, or make a new service or Executor"
            )


_SUBSTITUTES: dict[str, Callable[..., Any]] = {
    "_make_function": _make_function,
    "_make_skeleton_class": _make_class,
    "_make_skeleton_enum": _make_enum,
}
