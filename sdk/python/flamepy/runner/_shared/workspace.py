"""What an instance takes from its caller: where its code is, in its latest version, and its settings."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import site
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import machinery
from typing import Any

from flamepy import _native
from flamepy._instance.shipped import copy_shipped_files
from flamepy._notices import tell
from flamepy.runner._shared import interpreter as _interpreter
from flamepy.runner._shared.environment import Environment, adopt

# On an application that runs in its caller's own interpreter: the workspace of sessions that bring none.
CALLER_VARIABLE = "FLAME_CALLER"
PACKAGE_VARIABLE = "FLAME_APP_DIR"
OWN_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


@dataclass
class Workspace:
    """With a `directory`, it is the caller's own. Without, paths are relative to the unpacked package."""

    path: list[str] = field(default_factory=list)
    directory: str | None = None
    # Files that were edited, or with None deleted, after the package was made. Latin-1 carries any bytes.
    edits: dict[str, str | None] = field(default_factory=dict)
    # The version of Python whose bytecode the session's object holds, if it holds any.
    bytecode: str | None = None
    # The caller's variables, and its `_native.process_settings()`, on the local cluster only.
    environment: Environment | None = None
    process: dict[str, Any] | None = None
    # Not for isolated tasks, since a command line may hold secrets.
    interpreter: _interpreter.Settings | None = None
    # The `env` of a Runner that joined its application, and so could not put them there.
    variables: dict[str, str] | None = None

    @classmethod
    def of_this_process(cls) -> Workspace:
        return cls([os.path.abspath(entry) for entry in sys.path], os.getcwd())

    @classmethod
    def decode(cls, text: str | bytes) -> Workspace:
        return cls(**json.loads(text))

    def encode(self) -> str:
        fields = {name: value for name, value in vars(self).items() if value is not None}
        # A worker would expand what follows a dollar sign in a variable.
        return json.dumps(fields).replace("$", "\\u0024")

    @contextlib.contextmanager
    def entering(self) -> Iterator[None]:
        """The block imports the service's modules."""
        if self.interpreter:
            _interpreter.adopt_before_imports(self.interpreter)
        self.enter()
        yield
        if self.interpreter:
            _interpreter.adopt_after_imports(self.interpreter)

    def enter(self) -> None:
        global entered
        entered = self
        if self.bytecode not in (None, OWN_PYTHON):
            raise RuntimeError(
                f"the service came as bytecode of Python {self.bytecode}, which this Python {OWN_PYTHON} "
                "cannot run; use one version on both sides, or define the service in an imported module"
            )
        if self.environment is not None:
            adopt(self.environment)
        os.environ.update(self.variables or {})
        if self.process:
            _adopt_process_settings(self.process)
        if self.directory:
            os.chdir(self.directory)
            sys.path[:] = dict.fromkeys([*self.path, *sys.path])
            _distrust_old_bytecode()
        elif package := os.environ.get(PACKAGE_VARIABLE):
            root = self._edited_copy(package) if self.edits else package
            # An installed project keeps its place ahead of its own sources, unless those are newer.
            at = sys.path.index(package) if root in sys.path else 0
            sys.path[at:at] = [os.path.normpath(os.path.join(root, entry)) for entry in self.path]
            copy_shipped_files(root)
            # Modules still come from the package, which has their bytecode, and not from the copy.
            if (own := os.getcwd()) in sys.path:
                sys.path.remove(own)
                sys.path.append(own)

    def _edited_copy(self, package: str) -> str:
        """The package is shared, so the edits go into a tree of links to it."""
        import shutil
        import tempfile
        from importlib.util import cache_from_source
        from pathlib import Path

        copy = tempfile.mkdtemp(prefix="edited-")
        shutil.copytree(package, copy, symlinks=True, copy_function=os.symlink, dirs_exist_ok=True)
        for relative, source in self.edits.items():
            path = Path(copy, relative)
            path.unlink(missing_ok=True)
            # The package's bytecode would pass for that of an edit with the same size and whole second.
            Path(cache_from_source(str(path))).unlink(missing_ok=True)
            if source is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(source.encode("latin-1"))
        return copy


# In an instance, the workspace of its session, which the services that it starts inherit.
entered = Workspace()


def _adopt_process_settings(settings: dict[str, Any]) -> None:
    for refusal in _native.adopt_process_settings(settings):
        tell(refusal)
    # So that `signal.getsignal` knows too. Only the main thread may say so.
    with contextlib.suppress(ValueError):
        for number in settings["ignored_signals"]:
            signal.signal(number, signal.SIG_IGN)


def library_directories() -> tuple[str, ...]:
    """Where the standard library and installed packages are."""
    return os.path.dirname(os.__file__), *site.getsitepackages(), site.getusersitepackages()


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
