"""The caller's script as an instance's `__main__`, so that `pickle` and `multiprocessing` work in a task."""

from __future__ import annotations

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from flamepy._pickling import scripts
from flamepy._pickling.reader import loads
from flamepy._pickling.scripts import Script
from flamepy._pickling.writer import dumps_as_arrived

# The instance's own program, which is still running.
_replaced: list[ModuleType] = []


def install(script: Script) -> None:
    """The first script wins, and a program that is not flamepy's own stays."""
    main = sys.modules["__main__"]
    if _replaced or not getattr(main.__spec__, "name", "").startswith("flamepy."):
        return
    _replace_main(script)


def _replace_main(script: Script) -> None:
    _replaced.append(sys.modules["__main__"])
    script.module.__spec__ = ModuleSpec(_MainName(script), None)
    sys.modules["__main__"] = script.module


class _MainName(str):
    """The name `__main__`, which takes the script with it when it is pickled.

    `multiprocessing` sends this name to each child that it does not fork, for the child to import. The
    script cannot be imported: it may be on another machine, and it would start its Runner again.
    """

    script: Script

    def __new__(cls, script: Script) -> _MainName:
        name = super().__new__(cls, "__main__")
        name.script = script
        return name

    def __reduce__(self) -> tuple[Any, ...]:

        return _install_in_child, (sys.path, self.script.token, dumps_as_arrived(self.script.as_arrived()))


def _install_in_child(path: list[str], token: str, pickled: bytes) -> str:

    sys.path[:] = path
    scripts.keep_copies(install)
    if script := scripts.copy_of(token):
        if not _replaced:
            _replace_main(script)
        for name, value in loads(pickled).items():
            script.define(name, value)
    return "__main__"
