"""The service behind deployed apps. The worker calls `preload` in a template, and `main` in each fork."""

import asyncio
import os
import sys
import tempfile

from flamepy._instance import async_tasks  # noqa: F401 - no session should wait for this import
from flamepy._instance.loop import Instance
from flamepy._instance.shipped import copy_shipped_files
from flamepy.lease.host import libraries
from flamepy.lease.host.handler import AppHandler
from flamepy.lease.host.loading import load_app_class


def preload() -> None:
    libraries.prepare()


def rehearse() -> None:
    libraries.rehearse()


def main() -> None:
    # What calls write to the working directory must not be taken for a module.
    sys.path[:] = [entry for entry in sys.path if entry != os.getcwd()]
    # By default, inferencesh keeps downloads where every session would see them.
    os.environ.setdefault("FILE_CACHE_DIR", os.path.join(tempfile.gettempdir(), "downloads"))
    # The app's top-level code may already bind connections to the loop that will run its calls.
    event_loop = asyncio.new_event_loop()
    asyncio.set_event_loop(event_loop)
    # This process may have been started ahead of its session, which then need not wait for the import.
    loaded = _load_or_fail(os.environ["FLAME_APP_DIR"])

    # Connecting waits for a session, so it comes after all that can be done ahead of one.
    instance = Instance(event_loop)
    instance.serve(AppHandler(instance, loaded))


def _load_or_fail(directory: str) -> type | BaseException:
    """A failure is kept for the session, which reports it."""
    try:
        copy_shipped_files(directory)
        app_class = load_app_class(directory)
    except BaseException as error:
        return error
    libraries.build_common_models(app_class)
    return app_class
