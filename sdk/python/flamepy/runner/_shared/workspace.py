"""What an instance takes from its caller: where its code is, in its latest version, and its settings."""

from __future__ import annotations

import json
import os
import site
import sys
from dataclasses import dataclass, field
from typing import Any

from flamepy.runner._shared.environment import Environment
from flamepy.runner._shared.interpreter import Settings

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
    interpreter: Settings | None = None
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

    def mark_as_entered(self) -> None:
        global _entered
        _entered = self


# In an instance, the workspace of its session, which the services that it starts inherit.
_entered = Workspace()


def entered_workspace() -> Workspace:
    return _entered


def library_directories() -> tuple[str, ...]:
    """Where the standard library and installed packages are."""
    return os.path.dirname(os.__file__), *site.getsitepackages(), site.getusersitepackages()
