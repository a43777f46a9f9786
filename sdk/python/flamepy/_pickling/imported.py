"""A script's globals that it took from a module, as `from tables import CACHE` does.

The module's functions use the module's own object, so a task must not be left with a copy beside it.
"""

from __future__ import annotations

import contextlib
import functools
import sys
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable
from importlib import import_module
from typing import Any

_CONTAINERS = (dict, list, set, defaultdict, OrderedDict, deque)
_NOT_IMPORTED = ("__main__", "__mp_main__", "builtins")


def is_empty_container(value: Any) -> bool:
    return type(value) in _CONTAINERS and not value


def module_holding(name: str, value: Any, script_variables: dict[str, Any]) -> str | None:
    """An imported module that has this very object under the same name."""
    for module in _modules_with(name, len(sys.modules)):
        variables = _variables_of(module)
        if variables.get(name) is value and variables is not script_variables:
            return module
    return None


def own_or_copy(
    module: str, name: str, copy: Any, digest: str, module_count: int, digest_of: Callable[[Any], str]
) -> Any:
    """This process's own object, unless the copy may hold changes that the caller made to it.

    `module_count` is how many modules the process had before it read the copy.
    """

    is_empty = is_empty_container(copy)
    # To compare anything else is not worth an import, which may load a whole data set.
    own = variable_of(module, name) if is_empty else _variables_of(module).get(name)
    if type(own) is not type(copy):
        return copy
    # An earlier task may have filled it. In a module that is new here, it is the caller who emptied it.
    if is_empty and module in list(sys.modules)[:module_count]:
        return own
    return own if digest_of(own) == digest else copy


def variable_of(module: str, name: str) -> Any:
    """None if the module cannot be imported here. Then nothing else here uses its object."""
    with contextlib.suppress(Exception):
        import_module(module)
    return _variables_of(module).get(name)


@functools.lru_cache(maxsize=1024)
def _modules_with(name: str, module_count: int) -> list[str]:
    """The search is too slow for every call. With the count in the key, an import repeats it."""
    modules = [module for module in sys.modules.copy() if module not in _NOT_IMPORTED]
    return [module for module in modules if name in _variables_of(module)]


def _variables_of(module: str) -> dict[str, Any]:
    """Asking a lazy module in the usual way would load it."""
    try:
        variables: dict[str, Any] = object.__getattribute__(sys.modules.get(module), "__dict__")
    except AttributeError:
        return {}
    return variables
