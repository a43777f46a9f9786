"""Noticing that this process has newer modules than the instances which were started for it."""

from __future__ import annotations

import contextlib
import os
import sys
import time
from typing import Any

from flamepy._paths import PACKAGE_DIRECTORY
from flamepy.runner._shared.workspace import library_directories


class ModuleWatch:
    """Of the user's own modules. Those of installed libraries are too many to look at for every call."""

    def __init__(self) -> None:
        self._libraries = (*library_directories(), PACKAGE_DIRECTORY + os.sep)
        self._since = time.time()
        self._path = list(sys.path)
        self._names: set[str] = set()
        self._count = 0
        # Reloading a module, or importing it again, gives it a new spec.
        self._specs: dict[str, object] = {}
        self._note_new_modules()

    def has_changed(self) -> bool:
        if len(sys.modules) != self._count:
            new_files = self._note_new_modules()
            # The instances cannot find a module in a directory that was added to the path after them.
            if new_files and sys.path != self._path:
                return True
            if any(self._is_recent(file) for file in new_files):
                return True
        modules = sys.modules
        return any(name in modules and _spec_of(modules[name]) is not it for name, it in self._specs.items())

    def _note_new_modules(self) -> list[str]:
        """Gives the files of the user's."""
        modules = sys.modules.copy()
        files = []
        for name in modules.keys() - self._names - {"__main__"}:
            spec = _spec_of(modules[name])
            if getattr(spec, "has_location", False) and not str(spec.origin).startswith(self._libraries):
                self._specs[name] = spec
                files.append(spec.origin)
        self._names.update(modules)
        self._count = len(modules)
        return files

    def _is_recent(self, path: str) -> bool:
        """An instance may have imported an older version by itself, or have a package that lacks it."""
        with contextlib.suppress(OSError):
            # A file's time comes from a coarser clock.
            return os.stat(path).st_mtime >= self._since - 0.02
        return False


def _spec_of(module: object) -> Any:
    """Asking a lazy module in the usual way would load it."""
    try:
        return object.__getattribute__(module, "__spec__")
    except AttributeError:
        return None
