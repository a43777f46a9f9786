"""The service behind `flmrun`, which runs a Runner's functions and objects."""

from __future__ import annotations

import importlib.util
import logging
import os

from flamepy import _native
from flamepy._instance.loop import Instance
from flamepy._instance.protocol import NATIVE_SOCKET
from flamepy._pickling import arrivals  # noqa: F401 - nearly every session needs it
from flamepy._pickling.reader import loads
from flamepy._pickling.writer import dumps
from flamepy.core.cache import ObjectRef
from flamepy.core.service import FlameService, SessionContext, TaskContext, run
from flamepy.runner._shared import interpreter
from flamepy.runner._shared.encoding import decode_call, encode_plain_call
from flamepy.runner._shared.store import Store
from flamepy.runner._shared.workspace import Workspace
from flamepy.runner._task.handler import Output, RunnerHandler
from flamepy.runner._task.state import CarriedState
from flamepy.runner.types import RunnerContext


class FlameRunpyService(FlameService):
    """The same service, for programs that run or extend it themselves."""

    def on_session_enter(self, context: SessionContext) -> object:
        self._handler = RunnerHandler()
        session = {
            "application": context.application.name,
            "session_id": context.session_id,
            "common_data": context.common_data(),
            "concurrency": 1,
        }
        self._handler.enter(session)
        return True

    def on_task_invoke(self, context: TaskContext) -> Output:
        return self._handler.invoke(int(context.task_id) if context.task_id.isdecimal() else 0, context.input)

    def on_session_leave(self) -> object:
        self._handler.leave()
        return True


def preload_when_idle() -> None:
    """Imports what many instances would each import, but the first should not wait for."""
    import asyncio  # noqa: F401

    import flamepy._instance.async_tasks  # noqa: F401


def rehearse() -> None:
    """Does on a sample what entering a session and its first call will, short of using the cache."""
    ref = ObjectRef.decode(ObjectRef("grpc://rehearsal", "a/b/c", 1).encode())
    workspace = Workspace().encode().encode()
    context = loads(dumps(RunnerContext(Workspace.decode(workspace))))
    CarriedState(Store(), ref, context, workspace, {"session_id": "", "concurrency": 1}, print)
    _native.process_settings()
    interpreter.of_this_process(with_files=False)
    RunnerHandler()._call(abs, decode_call(encode_plain_call((None, (1,), None))))
    importlib.util.find_spec("flamepy_rehearsal")


def main() -> None:
    level = logging.getLevelName(os.environ.get("FLAME_LOG", "info").upper())
    logging.getLogger("flamepy").setLevel(level if isinstance(level, int) else logging.INFO)
    if not os.environ.get(NATIVE_SOCKET):
        run(FlameRunpyService())
        return
    instance = Instance()
    instance.serve(RunnerHandler(instance))


if __name__ == "__main__":
    # With no template, as in a sandbox, this process may have been started ahead of its session.
    preload_when_idle()
    main()
