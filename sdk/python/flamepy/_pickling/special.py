"""Objects that the usual pickling gets wrong, by the name of their type. No library is imported for them."""

from __future__ import annotations

import dataclasses
import pickle
import sys
import typing
from collections.abc import Callable
from importlib import import_module
from typing import Any

from flamepy._pickling import decorated, definitions, imported, scripts

# Each library's shared generator, which `from random import random` and its twins are bound to.
_SHARED_GENERATORS = {"random": "_inst", "numpy.random.mtrand": "_rand", "torch": "default_generator"}


class Deferred:
    """Unpickles as the result of a call."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def _by_name(module: str, name: str) -> tuple[Any, ...]:
    return getattr, (Deferred(import_module, module), name)


ENVIRON = Deferred(getattr, Deferred(import_module, "os"), "environ")


def is_random_generator(value: Any) -> bool:
    """For a value that `reduce_generator` was given."""
    return type(value).__module__.partition(".")[0] in ("random", "numpy", "torch")


def extends_random(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("random"), "Random", ()))


def reduce_generator(generator: Any) -> Any:
    """A copy of the shared generator would give every process the same numbers."""
    for module, name in _SHARED_GENERATORS.items():
        if generator is getattr(sys.modules.get(module), name, None):
            return _by_name(module, name)
    return NotImplemented


def has_own_rule(kind: Any) -> bool:
    return kind.__reduce__ is not object.__reduce__


def reduce_by_own_rule(value: Any) -> Any:
    """A script's object may ask to be pickled as the name of a global, which another process lacks."""
    reduced = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    if not isinstance(reduced, str):
        return reduced
    kind = type(value)
    return _named, (definitions.script_token_of(kind), reduced, kind, getattr(value, "__dict__", {}))


def _named(script_token: str | None, name: str, kind: type, attributes: dict[str, Any]) -> Any:
    script = scripts.copy_of(script_token) or scripts.known(script_token)
    if script and type(script.variables.get(name)) is kind:
        return script.variables.get(name)
    value: object = object.__new__(kind)
    if attributes:
        vars(value).update(attributes)
    if script and not script.is_own:
        script.define(name, value)
    return value


def _reduce_sentinel(sentinel: object) -> Any:
    """After `MISSING = object()`, a copy would be of no use, since only `is` can recognise it."""
    for script in scripts.all_known():
        for name, value in script.variables.copy().items():
            if value is sentinel:
                return _sentinel, (script.token, name, imported.module_holding(name, value, script.variables))
    return NotImplemented


def _sentinel(script_token: str, name: str, module: str | None) -> object:
    own = imported.variable_of(module, name) if module else None
    return own if type(own) is object else _named(script_token, name, object, {})


def _reduce_array(array: Any) -> Any:
    """Protocol 5 would make a read-only view, as pandas gives, arrive read-only though it is a copy."""
    if not array.dtype.isnative:
        # Only a dense array that goes by protocol 5 keeps its byte order.
        return array.copy(order="A").__reduce_ex__(5)
    return array.__reduce__() if not array.flags.writeable else NotImplemented


def _reduce_cached(wrapper: Any) -> Any:
    return decorated.reduce_cached(wrapper) if definitions.is_sent_by_value(wrapper) else NotImplemented


def _reduce_new_type(alias: Any) -> Any:
    if not definitions.is_sent_by_value(alias):
        return NotImplemented
    return typing.NewType, (alias.__name__, alias.__supertype__), vars(alias)


def _reduce_type_alias(alias: Any) -> Any:
    if not definitions.is_sent_by_value(alias):
        return NotImplemented
    return _type_alias, (type(alias), alias.__name__, alias.__value__, alias.__type_params__)


def _type_alias(kind: Any, name: str, value: Any, parameters: tuple[Any, ...]) -> Any:
    return kind(name, value, type_params=parameters)


def _reduce_missing(value: Any) -> Any:
    """A field with no default is known by this very object."""
    return _by_name("dataclasses", "MISSING") if value is dataclasses.MISSING else NotImplemented


def _refuse_connection(connection: Any) -> Any:
    """It would go as the number of its descriptor, which in a task is that of some other file."""
    raise TypeError("cannot pickle a multiprocessing Connection")


# By a type's name: its module, and what reduces its objects.
REDUCERS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "object": ("builtins", _reduce_sentinel),
    "ndarray": ("numpy", _reduce_array),
    "_lru_cache_wrapper": ("functools", _reduce_cached),
    "cached_property": ("functools", decorated.reduce_cached_property),
    "singledispatchmethod": ("functools", decorated.reduce_dispatching_method),
    "NewType": ("typing", _reduce_new_type),
    "TypeAliasType": ("typing", _reduce_type_alias),
    "_MISSING_TYPE": ("dataclasses", _reduce_missing),
    "Connection": ("multiprocessing.connection", _refuse_connection),
    "SystemRandom": ("random", lambda generator: (type(generator), ())),
}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
GENERATOR_TYPES = frozenset({"Random", "RandomState", "Generator", *_BIT_GENERATORS})
