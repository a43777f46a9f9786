"""Making an instance look like its caller: the same code, directory, variables and settings."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from importlib import machinery
from typing import Any

from flamepy import _native
from flamepy._instance.shipped import copy_shipped_files
from flamepy._notices import tell
from flamepy.runner._shared import environment, interpreter
from flamepy.runner._shared.workspace import OWN_PYTHON, PACKAGE_VARIABLE, Workspace, library_directories


@contextlib.contextmanager
def entering(workspace: Workspace) -> Iterator[None]:
    """The block imports the service's modules."""
    if workspace.interpreter:
        interpreter.adopt_before_imports(workspace.interpreter)
    _enter(workspace)
    yield
    if workspace.interpreter:
        interpreter.adopt_after_imports(workspace.interpreter)


def _enter(workspace: Workspace) -> None:
    workspace.mark_as_entered()
    if workspace.bytecode not in (None, OWN_PYTHON):
        raise RuntimeError(
            f"the service came as bytecode of Python {workspace.bytecode}, which this Python {OWN_PYTHON} "
            "cannot run; use one version on both sides, or define the service in an imported module"
        )
    if workspace.environment is not None:
        environment.adopt(workspace.environment)
    os.environ.update(workspace.variables or {})
    if workspace.process:
        _adopt_process_settings(workspace.process)
    if workspace.directory:
        os.chdir(workspace.directory)
        sys.path[:] = dict.fromkeys([*workspace.path, *sys.path])
        _distrust_old_bytecode()
    elif package := os.environ.get(PACKAGE_VARIABLE):
        _enter_package(workspace, package)


def _enter_package(workspace: Workspace, package: str) -> None:
    root = _edited_copy(package, workspace.edits) if workspace.edits else package
    # An installed project stays ahead of its own sources, unless those are newer.
    index = sys.path.index(package) if root in sys.path else 0
    sys.path[index:index] = [os.path.normpath(os.path.join(root, entry)) for entry in workspace.path]
    copy_shipped_files(root)
    # Modules still come from the package, which has their bytecode, and not from the copy.
    directory = os.getcwd()
    if directory in sys.path:
        sys.path.remove(directory)
        sys.path.append(directory)


def _edited_copy(package: str, edits: dict[str, str | None]) -> str:
    """The package is shared, so the edits go into a tree of symlinks to it."""
    import shutil
    import tempfile
    from importlib.util import cache_from_source
    from pathlib import Path

    copy = tempfile.mkdtemp(prefix="edited-")
    shutil.copytree(package, copy, symlinks=True, copy_function=os.symlink, dirs_exist_ok=True)
    for relative, source in edits.items():
        path = Path(copy, relative)
        path.unlink(missing_ok=True)
        # The package's bytecode would pass for that of an edit with the same size and whole second.
        Path(cache_from_source(str(path))).unlink(missing_ok=True)
        if source is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(source.encode("latin-1"))
    return copy


def _adopt_process_settings(settings: dict[str, Any]) -> None:
    for refusal in _native.adopt_process_settings(settings):
        tell(refusal)
    # So that `signal.getsignal` knows too. Only the main thread may say so.
    with contextlib.suppress(ValueError):
        for number in settings["ignored_signals"]:
            signal.signal(number, signal.SIG_IGN)


class _FreshLoader(machinery.SourceFileLoader):
    """Python trusts a .pyc if the source's size and whole second match, so it misses a quick edit."""

    def get_data(self, path: str) -> bytes:
        if path.endswith(".pyc") and os.stat(path).st_mtime_ns <= os.stat(self.path).st_ctime_ns:
            raise OSError("the source changed after this bytecode was written")
        return super().get_data(path)

    def set_data(self, path: str, data: object, *, _mode: int = 0o666) -> None:
        """Leaves nothing in the caller's directories."""


def _distrust_old_bytecode() -> None:
    libraries = library_directories()
    finder_for = machinery.FileFinder.path_hook(
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (_FreshLoader, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )

    def hook(directory: str) -> machinery.FileFinder:
        if directory.startswith(libraries):
            raise ImportError("installed packages are left to the usual loader")
        return finder_for(directory)  # type: ignore[return-value]

    sys.path_hooks.insert(0, hook)
    for directory in [known for known in sys.path_importer_cache if not known.startswith(libraries)]:
        del sys.path_importer_cache[directory]
