"""Finding the variable through which an object is reached, for a message about that object."""

from __future__ import annotations

import functools
import gc
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from cloudpickle import cloudpickle

from flamepy._pickling.definitions import is_sent_by_value

_MOST_VISITED = 200_000
_ATOMS = frozenset({type(None), bool, int, float, str, bytes, ModuleType})


class _Path(NamedTuple):
    """An expression, and what its first name is."""

    expression: str
    remark: str = ""

    def then(self, step: str) -> _Path:
        return _Path(self.expression + step, self.remark)


def holder_of(wanted: object, roots: Mapping[str, Any]) -> str | None:
    """Such as "`client.lock` (a global variable that `work` uses)", by the shortest way from a root."""
    waiting = deque((_Path(name), value) for name, value in roots.items())
    visited: dict[int, object] = {}
    while waiting and len(visited) < _MOST_VISITED:
        path, value = waiting.popleft()
        if value is wanted:
            return f"`{path.expression}` ({path.remark})" if path.remark else f"`{path.expression}`"
        if id(value) not in visited:
            visited[id(value)] = value
            for part_path, part in _parts(path, value):
                if type(part) not in _ATOMS:
                    waiting.append((part_path, part))
    return None


def _parts(path: _Path, value: Any) -> Iterator[tuple[_Path, Any]]:
    if isinstance(value, FunctionType) and _is_of_the_standard_library(value):
        # The names inside it would mean nothing to the user.
        yield from ((path, part) for _, part in _parts_of_function(value) if is_sent_by_value(value))
    elif isinstance(value, FunctionType | type):
        if is_sent_by_value(value):
            yield from _parts_of_class(value) if isinstance(value, type) else _parts_of_function(value)
    elif isinstance(value, MethodType):
        yield _Path("self", f"the object of the method `{value.__name__}`"), value.__self__
        yield path, value.__func__
    elif isinstance(value, dict):
        yield from ((path.then(f"[{key!r:.40}]"), item) for key, item in dict.items(value))
    elif type(value) in (list, tuple):
        yield from ((path.then(f"[{index}]"), item) for index, item in enumerate(value))
    else:
        names = ("func", "args", "keywords") if isinstance(value, functools.partial) else ()
        attributes = {name: getattr(value, name) for name in names} | _attributes(value)
        yield from ((path.then(f".{name}"), item) for name, item in attributes.items())
        yield path, type(value)
        yield from ((path, item) for item in gc.get_referents(value))


def _is_of_the_standard_library(function: FunctionType) -> bool:
    module = str(function.__globals__.get("__name__"))
    return module.partition(".")[0] in sys.stdlib_module_names


def _attributes(value: Any) -> dict[str, Any]:
    """Without running any of the object's own code."""
    try:
        return dict(object.__getattribute__(value, "__dict__"))
    except (AttributeError, TypeError):
        return {}


def _parts_of_class(kind: type) -> Iterator[tuple[_Path, Any]]:
    for name, value in vars(kind).items():
        yield _Path(f"{kind.__name__}.{name}", "a class attribute"), value
    for base in kind.__bases__:
        yield _Path(base.__name__), base


def _parts_of_function(function: FunctionType) -> Iterator[tuple[_Path, Any]]:
    code = function.__code__
    own_name = function.__qualname__
    for name in cloudpickle._extract_code_globals(code):
        if name in function.__globals__:
            yield _Path(name, f"a global variable that `{own_name}` uses"), function.__globals__[name]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        yield _Path(name, f"an outer variable that `{own_name}` uses"), cloudpickle._get_cell_contents(cell)
    # Defaults belong to the last of the positional parameters.
    parameters = code.co_varnames[: code.co_argcount]
    positional = zip(reversed(parameters), reversed(function.__defaults__ or ()), strict=False)
    for name, value in (*positional, *(function.__kwdefaults__ or {}).items()):
        yield _Path(name, f"a default argument of `{own_name}`"), value
    for name, value in vars(function).items():
        yield _Path(f"{own_name}.{name}"), value
