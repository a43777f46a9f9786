"""A Runner's application: registering it with the caller's code, and removing it again."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import site
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from flamepy import _native
from flamepy._failures import attempting, call_error
from flamepy._log import log
from flamepy._native import Client, NativeError
from flamepy.core._conversions import ISOLATIONS
from flamepy.core.cache import delete_objects
from flamepy.core.client import ConnectionInstance
from flamepy.core.types import (
    DEFAULT_FLAME_RUNNER_TEMPLATE,
    FlameContext,
    FlameError,
    FlameErrorCode,
    Isolation,
)
from flamepy.runner._shared import environment, interpreter
from flamepy.runner._shared.workspace import (
    CALLER_VARIABLE,
    OWN_PYTHON,
    PACKAGE_VARIABLE,
    Workspace,
    entered_workspace,
)

if TYPE_CHECKING:
    from flamepy.runner._caller.packing import Project
    from flamepy.runner.storage import StorageBackend

_RUNPY = ["-m", "flamepy.runner.runpy"]

# What this process has packed, so that a second Runner of the same name also notices edits.
_projects: dict[str, Project] = {}
# The `dependencies` of the applications that this process has registered.
_dependencies: dict[str, set[str]] = {}
# Seconds between looks at whether instances have exited. It grows from the first to the second.
_FIRST_PAUSE = 0.004
_LONGEST_PAUSE = 0.1


class Application:
    """`is_ours` once this object has registered it, rather than found it. Use it as its Runner's identity."""

    def __init__(self, name: str, isolation: Isolation, network: bool, env: dict[str, str]) -> None:
        self.name = name
        self.is_ours = False
        self._isolation = isolation
        self._network = network
        self._env = env
        # The variables of the application that only repeat this process's own.
        self._repeated: set[str] = set()
        # As it was registered or found.
        self._spec: dict[str, Any] = {}
        self._storage: StorageBackend | None = None

    def start(self, fail_if_exists: bool, dependencies: Sequence[str], python_version: str | None) -> None:
        found = _find(self.name)
        if not found and not self._register(dependencies, python_version):
            found = _find(self.name)
        if self.is_ours:
            return
        if fail_if_exists or not found:
            raise FlameError(FlameErrorCode.ALREADY_EXISTS, f"Application '{self.name}' already exists")
        self._spec = found["spec"]
        self._check_isolation()
        missing = set(dependencies) - _dependencies[self.name] if self.name in _dependencies else set()
        if missing:
            log.warning(
                "flame: the Runner %s is still open, so this one joins it and does not install %s; "
                "close that Runner first, or use another name",
                self.name,
                ", ".join(sorted(missing)),
            )
        if found["owner"] and not (self._runs_here() or self.name in _projects or is_instance()):
            log.warning(
                "flame: another Runner is named %s, so tasks import its modules, not these", self.name
            )

    def workspace(self) -> Workspace:
        """The code and the settings as they are now, for a new session."""
        is_beside_caller = self._is_beside_caller()
        workspace = dataclasses.replace(
            self._code(), environment=None, process=None, interpreter=None, variables=None
        )
        if is_beside_caller:
            decided = {name for name, value in self._variables.items() if value} - self._repeated
            workspace.environment = environment.for_session({*decided, *self._spec["secrets"]})
            workspace.process = _native.process_settings()
        if not self._is_isolated:
            workspace.interpreter = interpreter.of_this_process(with_files=is_beside_caller)
        if self._env and not self.is_ours:
            workspace.variables = self._env
        return workspace

    def wait_for_exits(self, seconds: float) -> None:
        """Of the instances that were told to leave, whose files are then complete."""
        give_up = time.monotonic() + seconds
        pause = _FIRST_PAUSE
        with logging_errors(f"wait for the instances of {self.name}"):
            while time.monotonic() < give_up:
                own = (it for it in _client().instances() if it["application"] == self.name)
                if not any(instance["state"] == "Unbinding" for instance in own):
                    return
                time.sleep(pause)
                pause = min(pause * 1.5, _LONGEST_PAUSE)

    def remove(self) -> None:
        with logging_errors(f"unregister {self.name}"):
            self._unregister()
        with logging_errors(f"delete the objects of {self.name}"):
            delete_objects(f"{self.name}/*")
        self._delete_package()
        _dependencies.pop(self.name, None)
        self.is_ours = False

    @property
    def _variables(self) -> dict[str, str]:
        variables: dict[str, str] = self._spec["environments"]
        return variables

    @property
    def _is_isolated(self) -> bool:
        return bool(self._spec["isolation"] != "none")

    def _is_beside_caller(self) -> bool:
        """Whether tasks run on this machine as this user, and so can be given this process's surroundings."""
        if self._is_isolated:
            return False
        return _is_local() or entered_workspace().environment is not None

    def _check_isolation(self) -> None:
        """Joining an application must not run this Runner's code with less than it asked for."""
        is_weaker = ISOLATIONS.index(self._spec["isolation"]) < ISOLATIONS.index(self._isolation)
        if is_weaker or (self._isolation != "none" and self._spec["network"] and not self._network):
            raise FlameError(
                FlameErrorCode.ALREADY_EXISTS,
                f"Application '{self.name}' already exists, and is less isolated than this Runner asks for; "
                "use another name",
            )

    def _code(self) -> Workspace:
        if self._runs_here():
            return Workspace.of_this_process()
        if project := _projects.get(self.name):
            return _workspace_of(project)
        if caller := self._variables.get(CALLER_VARIABLE):
            return Workspace.decode(caller)
        # The directory of a caller on the local cluster does not exist for an isolated instance.
        if self._is_isolated and entered_workspace().directory:
            return Workspace()
        return entered_workspace()

    def _runs_here(self) -> bool:
        is_same_python = self._variables.get("FLAME_PYTHON") == sys.executable
        return is_same_python and CALLER_VARIABLE in self._variables and _is_local()

    def _register(self, dependencies: Sequence[str], python_version: str | None) -> bool:
        """False if somebody else was quicker."""
        context = FlameContext()
        spec = self._from_template(context.runner.template or DEFAULT_FLAME_RUNNER_TEMPLATE)
        self._spec = spec
        variables = self._variables
        version = python_version or variables.get("FLAME_PYTHON_VERSION", OWN_PYTHON)
        variables["FLAME_PYTHON_VERSION"] = version
        is_standard = (spec["installer"] or "").lower() == "python" and spec["arguments"][-2:] == _RUNPY
        is_beside_caller = is_standard and not self._is_isolated and _is_local()
        if is_beside_caller:
            own = environment.for_application()
            self._repeated = own.keys() - variables.keys()
            variables.update(own | variables)
        if is_beside_caller and _minor(version) == OWN_PYTHON:
            variables.update(_own_interpreter() | variables)
            if not dependencies and not context.package:
                variables[CALLER_VARIABLE] = Workspace.of_this_process().encode()
        try:
            spec["url"] = None if CALLER_VARIABLE in variables else self._upload(context, dependencies)
            _client().register_application(self.name, spec, True)
        except NativeError as error:
            # The winner of a race has the same URL, so the package must stay.
            if error.args[0] == "ALREADY_EXISTS":
                return False
            self._delete_package()
            raise _not_registered(error.args[1], error.args[0]) from None
        except BaseException:
            self._delete_package()
            raise
        self.is_ours = True
        _dependencies[self.name] = set(dependencies)
        return True

    def _from_template(self, template: str) -> dict[str, Any]:
        found = _find(template)
        if not found:
            raise _not_registered(
                f"its template <{template}> is not registered; see `flmctl list -a`", "NOT_FOUND"
            )
        spec: dict[str, Any] = found["spec"]
        spec["description"] = f"Runner application: {self.name}"
        spec["isolation"] = max(spec["isolation"], self._isolation, key=ISOLATIONS.index)
        spec["network"] = self._network or (spec["network"] and self._isolation == "none")
        # The template's own cannot be read, so they cannot be copied.
        spec["secrets"] = dict(self._env)
        if directory := spec["working_directory"]:
            spec["working_directory"] = f"{directory}/{self.name}"
        return spec

    def _upload(self, context: FlameContext, dependencies: Sequence[str]) -> str:
        import tempfile
        from pathlib import Path

        from flamepy.runner._caller.packing import Project
        from flamepy.runner.storage import create_storage_backend

        storage = create_storage_backend(context.package.storage if context.package else None, self.name)
        # An instance's own directory is empty, and its code is in its package.
        root = os.getcwd() if os.listdir() else os.environ.get(PACKAGE_VARIABLE, os.getcwd())
        project = Project(Path(root), context._excludes)
        with tempfile.TemporaryDirectory(prefix="flame-") as scratch:
            archive = Path(scratch, "package.tar.gz")
            project.pack(archive, self.name, dependencies)
            self._storage = storage
            _projects[self.name] = project
            return storage.upload(str(archive), f"{self.name}.tar.gz")

    def _delete_package(self) -> None:
        if self._storage:
            self._storage.delete(f"{self.name}.tar.gz")
            _projects.pop(self.name, None)
        self._storage = None

    def _unregister(self) -> None:
        client = _client()
        with attempting("unregister application"):
            try:
                client.unregister_application(self.name)
            except NativeError as error:
                if error.args[0] != "INVALID_STATE":
                    raise
                # Runners that reused the application, nested ones for example, leave their sessions open.
                for session in client.sessions():
                    if session["spec"]["application"] == self.name and not session["ended"]:
                        client.close_session(session["id"], True)
                client.unregister_application(self.name)


@contextlib.contextmanager
def logging_errors(action: str) -> Iterator[None]:
    """One step of a clean-up, whose failure must not stop the others."""
    try:
        yield
    except Exception as error:
        log.warning("flame: could not %s: %s", action, error)


def is_instance() -> bool:
    return "FLAME_INSTANCE_ENDPOINT" in os.environ


def _workspace_of(project: Project) -> Workspace:
    """The part of this process's module path that was packed, and the edits made since."""
    relative = [os.path.relpath(entry or ".", project.root) for entry in (*sys.path, str(project.root))]
    path = [entry for entry in dict.fromkeys(relative) if project.has_directory(entry)]
    edits = {
        file: None if source is None else source.decode("latin-1")
        for file, source in project.edited_sources().items()
    }
    return Workspace(path, None, edits)


def _client() -> Client:
    return ConnectionInstance.instance()._client


def _is_local() -> bool:
    """An instance is given an endpoint, so it can tell only from how its own application runs."""
    return CALLER_VARIABLE in os.environ or _client().is_local()


def _find(name: str) -> dict[str, Any] | None:
    """An application whose owner is gone counts as absent, since registering replaces it."""
    try:
        found = _client().application(name)
    except NativeError as error:
        if error.args[0] == "NOT_FOUND":
            return None
        raise call_error("get application", *error.args) from None
    return None if found["abandoned"] else found


def _minor(version: str) -> str:
    return ".".join(version.strip().lower().removeprefix("python").split(".")[:2])


def _own_interpreter() -> dict[str, str]:
    """The variables with which a worker starts Python as this process was started."""
    searched = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    installations = (os.stat(path).st_mtime_ns for path in site.getsitepackages() if os.path.isdir(path))
    return {
        **{name: os.environ[name] for name in ("PYTHONHOME", "PYTHONPLATLIBDIR") if name in os.environ},
        "FLAME_PYTHON": sys.executable,
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, searched)),
        # Variables named PYTHON* choose the template process, which must be newer than the last installation.
        "PYTHON_SITE_CHANGED": str(max(installations, default=0)),
    }


def _not_registered(why: str, reason: str) -> FlameError:
    return FlameError(FlameErrorCode.INTERNAL, f"Failed to register application: {why}", reason)
