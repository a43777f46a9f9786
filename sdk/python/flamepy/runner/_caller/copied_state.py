"""Warnings about state that each process of a service would get a copy of."""

from __future__ import annotations

import dis
import functools
import os
import sys
import warnings
from collections.abc import Mapping
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

from flamepy._paths import PACKAGE_DIRECTORY
from flamepy.runner._shared.attributes import has_attributes


def warn_of_generators(generators: list[object], roots: Mapping[str, Any]) -> None:
    if not generators:
        return
    from flamepy._pickling.holders import holder_of

    kind = type(generators[0]).__name__
    holder = holder_of(generators[0], roots) or f"a {kind}"
    _warn(
        f"{holder} is a random generator that is copied into every process, so they all draw the same "
        "numbers; make it inside the task, from a seed that each call is passed"
    )


def warn_of_callable_state(target: Any, has_one_process: bool) -> None:
    if isinstance(target, MethodType) and not has_one_process and _has_state(target.__self__):
        name = type(target.__self__).__name__
        _warn(
            f"each process gets its own copy of the {name} object behind the method {target.__name__}, "
            "and changes to its state are neither shared nor kept; to keep them, make the service from "
            "the object"
        )
    elif isinstance(target, FunctionType) and not has_one_process and (name := _assigned_nonlocal(target)):
        _warn(
            f"each process gets its own copy of `{name}`, which {target.__name__} assigns to, and changes "
            "to it are neither shared nor kept; to keep them, make the service from an object"
        )
    elif callable(target) and not _is_a_function(target) and _has_state(target):
        _warn(
            f"this {type(target).__name__} object has __call__, so it is served as a function: each process "
            "gets its own copy, and changes to its state are neither shared nor kept; to keep them, give "
            "the method another name and call that"
        )


def _assigned_nonlocal(function: FunctionType) -> str:
    """Empty if there is none."""
    outer = function.__code__.co_freevars
    for instruction in dis.get_instructions(function) if outer else ():
        if instruction.opname == "STORE_DEREF" and instruction.argval in outer:
            return str(instruction.argval)
    return ""


def _is_a_function(target: Any) -> bool:
    """Wrappers such as `lru_cache` and `numpy.vectorize` take their function's name."""
    plain = (FunctionType, BuiltinFunctionType, MethodType, functools.partial, type)
    return isinstance(target, plain) or "__name__" in getattr(target, "__dict__", ())


def _has_state(value: Any) -> bool:
    kind = type(value)
    is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    if isinstance(value, type) or is_frozen:
        return False
    return has_attributes(value) or isinstance(value, list | dict | set)


def _warn(message: str) -> None:
    """It points at the caller's own line."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(PACKAGE_DIRECTORY + os.sep):
        frame = frame.f_back
        level += 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
