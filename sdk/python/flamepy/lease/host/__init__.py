"""The service behind deployed apps. The worker calls `preload` in a template, and `main` in each fork."""

import json
import os
import sys
import tempfile
from collections.abc import Callable
from typing import Any

from flamepy._instance.shipped import copy_shipped_files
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
    # This process may have been started ahead of its session, which then need not wait for the import.
    loaded = _load_or_fail(os.environ["FLAME_APP_DIR"])

    def enter(session: dict[str, Any]) -> RunningApp | _Description:
        settings = json.loads(session["common_data"] or "{}")
        if isinstance(loaded, BaseException):
            raise loaded
        if settings.get("describe"):
            return _Description(loaded)
        return RunningApp(loaded, session["session_id"], settings, loop)

    loop.serve(enter)


def _load_or_fail(directory: str) -> type | BaseException:
    """A failure is kept for the session, which reports it."""
    try:
        copy_shipped_files(directory)
        app_class = load_app_class(directory)
    except BaseException as error:
        return error
    libraries.build_common_models(app_class)
    return app_class


class _Description:
    """Answers `flame app deploy`, without making an App."""

    def __init__(self, app_class: type) -> None:
        self._answer = json.dumps(describe_functions(app_class)).encode()

    def call(self, task: int, data: bytes) -> bytes:
        return self._answer

    def hook(self, name: str) -> Callable[[], object] | None:
        return None
