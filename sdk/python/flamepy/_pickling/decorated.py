"""What the standard library's decorators make of a script's functions, which cloudpickle cannot send."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from flamepy._pickling import definitions

Reduced = tuple[Any, ...]

_NAMES = ("__module__", "__name__", "__qualname__", "__doc__")
# Each decorator sets these itself, to things that belong to the one wrapper.
_MADE_ANEW = ("cache_parameters", "register", "dispatch", "registry", "_clear_cache")
_DISPATCHER_CODE = functools.singledispatch(repr).__code__  # type: ignore[attr-defined]


def is_dispatcher(function: Any) -> bool:
    return function.__code__ is _DISPATCHER_CODE


def reduce_cached(wrapper: Any) -> Reduced:
    """An `lru_cache` or `cache`. It arrives empty."""
    parameters = wrapper.cache_parameters()
    return _reduce(wrapper, {}, _cached, wrapper.__wrapped__, parameters["maxsize"], parameters["typed"])


def reduce_dispatcher(dispatcher: Any) -> Reduced:
    return _reduce(dispatcher, dict(dispatcher.registry), functools.singledispatch, dispatcher.__wrapped__)


def reduce_dispatching_method(method: Any) -> Reduced:
    return type(method), (method.func,), {"dispatcher": method.dispatcher}


def reduce_cached_property(descriptor: Any) -> Reduced:
    """Before Python 3.12 it holds a lock."""
    return type(descriptor), (descriptor.func,), {"attrname": descriptor.attrname}


def _reduce(wrapper: Any, registry: dict[type, Any], build: Callable[..., Any], *args: Any) -> Reduced:
    attributes = {name: value for name, value in vars(wrapper).items() if name not in _MADE_ANEW}
    attributes |= {name: getattr(wrapper, name) for name in _NAMES if hasattr(wrapper, name)}
    if definition_id := definitions.id_of(wrapper):
        args = definition_id, definitions.script_token_of(wrapper), build, *args
        build = definitions.make
    return build, args, (attributes, registry), None, None, _fill


def _cached(function: Callable[..., Any], maxsize: int | None, typed: bool) -> Any:
    return functools.lru_cache(maxsize, typed)(function)


def _fill(wrapper: Any, state: tuple[dict[str, Any], dict[type, Any]]) -> None:
    attributes, registry = state
    if definitions.is_complete(wrapper):
        return
    for name, value in attributes.items():
        setattr(wrapper, name, value)
    for kind, function in registry.items():
        wrapper.register(kind, function)
    definitions.complete(wrapper, attributes)
