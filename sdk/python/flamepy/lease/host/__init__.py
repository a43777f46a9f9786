"""The service behind deployed apps. The worker calls `preload` in a template, and `main` in each fork."""

import json
import os
import sys
import tempfile
from collections.abc import Callable
from typing import Any

from flamepy.lease.host import libraries
from flamepy.lease.host.functions import describe_functions
from flamepy.lease.host.loading import load_app_class
from flamepy.lease.host.loop import Loop
from flamepy.lease.host.running import RunningApp


def preload() -> None:
    libraries.prepare()


def rehearse() -> None:
    libraries.rehearse()


def main() -> None:
    # What calls write to the working directory must not be taken for a module.
    sys.path[:] = [entry for entry in sys.path if entry != os.getcwd()]
    # By default, inferencesh keeps downloads where every session would see them.
    os.environ.setdefault("FILE_CACHE_DIR", os.path.join(tempfile.gettempdir(), "downloads"))
    loop = Loop()

    def enter(session: dict[str, Any]) -> RunningApp | _Description:
        settings = json.loads(session["common_data"] or "{}")
        app_class = load_app_class(os.environ["FLAME_APP_DIR"])
        if settings.get("describe"):
            return _Description(app_class)
        return RunningApp(app_class, session["session_id"], settings, loop)

    loop.serve(enter)


class _Description:
    """Answers `flame app deploy`, without making an App."""

    def __init__(self, app_class: type) -> None:
        self._answer = json.dumps(describe_functions(app_class)).encode()

    def call(self, task: int, data: bytes) -> bytes:
        return self._answer

    def hook(self, name: str) -> Callable[[], object] | None:
        return None
