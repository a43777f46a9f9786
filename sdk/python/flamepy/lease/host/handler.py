"""A deployed app as the instance's loop sees it.

Calls come one at a time. Plain `def` code runs outside the event loop, and is free to start one of its own.
"""

import asyncio
import inspect
import json
import sys
import traceback
from typing import Any

from flamepy._failures import message_of, summary_of, traceback_of
from flamepy._instance.handler import CancelHook, Handler
from flamepy._instance.loop import Instance
from flamepy.lease.host.functions import describe_functions
from flamepy.lease.host.running import RunningApp


class AppHandler(Handler):
    """`loaded` is the app's class, or what loading it raised."""

    can_overlap_tasks = False
    # The App object would be lost with its process.
    is_replaceable = False
    enter_failures = (BaseException,)

    def __init__(self, instance: Instance, loaded: type | BaseException) -> None:
        self._instance = instance
        self._loaded = loaded
        self._app: RunningApp | None = None
        # A session of `flame app deploy` makes no App, and answers every task with this.
        self._description = b""

    def enter(self, session: dict[str, Any]) -> None:
        settings = json.loads(session["common_data"] or "{}")
        if isinstance(self._loaded, BaseException):
            raise self._loaded
        if settings.get("describe"):
            self._description = json.dumps(describe_functions(self._loaded)).encode()
        else:
            self._app = RunningApp(self._loaded, session["session_id"], settings, self._instance)

    def invoke(self, task: int, data: bytes | None) -> bytes:
        if self._app is None:
            return self._description
        return self._app.call(task, data or b"")

    def leave(self) -> object:
        return self._run_hook("unload")

    def cancel_hook(self) -> CancelHook:
        return lambda: self._run_hook("on_cancel")

    def on_failure(self, task: int, error: BaseException) -> None:
        """The traceback goes to the session's logs, unless the call was stopped."""
        if self._instance.native.interrupted() != task:
            print(traceback_of(error), end="", file=sys.stderr)

    def summarize(self, error: BaseException) -> str:
        """It starts with the exception's type and message, which clients match on."""
        message = message_of(error)
        named = f"{type(error).__name__}: {message}".removesuffix(": ")
        in_words = summary_of(error)
        return named if in_words == message else f"{named} ({in_words})"

    async def _run_hook(self, name: str) -> None:
        if self._app is None:
            return
        try:
            result = self._app.call_hook(name)
            if inspect.isawaitable(result):
                await result
        except (Exception, SystemExit, asyncio.CancelledError):
            traceback.print_exc()
