"""The loop of an instance: it enters its session, runs tasks, and leaves, on the native protocol."""

from __future__ import annotations

import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Coroutine, Mapping
from types import FrameType
from typing import TYPE_CHECKING, Any, Protocol

from flamepy import _native
from flamepy._failures import NO_DEBUGGER, attempting, describe, summary_of, traceback_of
from flamepy._instance.interrupts import is_importing
from flamepy._notices import tell
from flamepy.core.types import FlameError, FlameErrorCode

if TYPE_CHECKING:
    from flamepy._instance.async_tasks import AsyncTasks

TASK, ENTER, INTERRUPT, LEAVE = range(4)

NATIVE_SOCKET = "FLAME_NATIVE_SOCKET"
GRPC_SOCKET = "FLAME_INSTANCE_ENDPOINT"
# `<pid>:<endpoint>` of the process that serves the instance, for its descendants to see.
_TAKEN = "_FLAME_INSTANCE_TAKEN"
# Seconds after which an interrupt that found an import in progress is tried again.
_IMPORT_PAUSE = 0.02

# What this process serves. As garbage with a cycle in it, its files would be closed in any order, unflushed.
kept_until_exit: list[object] = []


class TaskInterrupted(BaseException):
    """Raised in a task that was cancelled or has timed out. `except Exception` does not swallow it."""


class Handler(Protocol):
    """What an instance runs. Each method may return a coroutine, and all of those share one event loop."""

    def enter(self, session: dict[str, Any]) -> object:
        """`session` is the `SessionContext` of crates/sdk/src/service."""

    def invoke(self, task: int, data: bytes | None) -> bytes | Coroutine[Any, Any, bytes | None] | None: ...

    def leave(self) -> object:
        """Also called after `enter` has failed."""


def check_not_taken() -> None:
    """A process that a service starts inherits its variables, but is not the instance."""
    pid, _, endpoint = os.environ.get(_TAKEN, "").partition(":")
    if endpoint and endpoint == os.environ.get(GRPC_SOCKET) and pid != str(os.getpid()):
        message = "this process was started by a Flame service, so it cannot serve that service's session"
        raise FlameError(FlameErrorCode.INVALID_STATE, message)


def mark_taken() -> None:
    os.environ.pop(NATIVE_SOCKET, None)
    os.environ[_TAKEN] = f"{os.getpid()}:{os.environ.get(GRPC_SOCKET, '')}"


def as_output(value: object) -> bytes | None:
    if value is None or isinstance(value, bytes):
        return value
    if isinstance(value, bytearray | memoryview):
        return bytes(value)
    raise TypeError(f"a task must return bytes or None, not {type(value).__name__}")


def _refuse_breakpoint(*args: Any, **kwargs: Any) -> Any:
    """A debugger that the user has chosen, such as a remote one, may need no terminal."""
    if os.environ.get("PYTHONBREAKPOINT"):
        return sys.__breakpointhook__(*args, **kwargs)
    raise RuntimeError(NO_DEBUGGER)


class Instance:
    """Connects to the worker that started this process. Only on the main thread can it interrupt a task."""

    def __init__(self) -> None:
        check_not_taken()
        with attempting("start the service"):
            self.native = _native.Instance()
        mark_taken()
        if sys.breakpointhook is sys.__breakpointhook__:
            sys.breakpointhook = _refuse_breakpoint
        self._pid = os.getpid()
        # The task whose synchronous code is on the stack, or 0.
        self.running = 0
        # Hears of a task that was cancelled or timed out, which may be just after it has answered.
        self.on_interrupt: Callable[[int], None] | None = None
        # Adds to the details of a task's failure.
        self.on_failure: Callable[[int, BaseException], Mapping[str, object]] | None = None
        self._async_tasks: AsyncTasks | None = None
        # Whether another process can take over after any task, with nothing else lost.
        self._is_replaceable = False
        self._has_broken_import = False

    def serve(self, handler: Handler) -> None:
        """Returns when the session is over, or the worker is gone."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGURG, self._on_signal)
        # The worker reads a pipe, in which printed lines would otherwise sit until the process ends.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(line_buffering=True)
        kept_until_exit.append(handler)
        kind, _, session = self.native.next()
        if kind != ENTER:
            return
        self._is_replaceable = session["concurrency"] == 1 and not session["is_lease"]
        if self._enter(handler, session) and session["concurrency"] > 1:
            self._asynchronous().serve(handler)
        else:
            self._serve_in_turn(handler)
        self._leave(handler)

    def partial(self, task: int, data: bytes) -> None:
        """Sends the client something that a running task yields."""
        with attempting("send what the task yielded"):
            self.native.partial(task, data)

    def complete(self, result: object) -> object:
        """The result itself or, for a coroutine, what it comes to on the loop that runs the tasks."""
        if isinstance(result, Coroutine):
            return self._asynchronous().loop.run_until_complete(result)
        return result

    def start(self, handler: Handler, task: int, data: bytes | None) -> Coroutine[Any, Any, Any] | None:
        """Runs a task and reports its outcome, unless it gives a coroutine, which is then returned."""
        try:
            # The signal handler raises at most once, and only while `running` is set.
            try:
                self.running = task
                if self.native.interrupted() == task:
                    raise TaskInterrupted
                output = handler.invoke(task, data)
            finally:
                self.running = 0
            if type(output) is not bytes:
                if output is not None and isinstance(output, Coroutine):
                    return output
                output = as_output(output)
        except BaseException as error:
            self.fail(task, error)
        else:
            self.native.finish(task, output)
        return None

    def fail(self, task: int, error: BaseException) -> None:
        # A child that the task forked is on its way out, by `sys.exit` for example.
        if os.getpid() != self._pid:
            raise error
        more = self.on_failure(task, error) if self.on_failure else None
        self.native.finish(task, describe(error, more), summary_of(error))

    def _serve_in_turn(self, handler: Handler) -> None:
        next_request, start = self.native.next, self.start
        while not self._has_broken_import:
            kind, task, data = self._async_tasks.next_request() if self._async_tasks else next_request()
            if kind == TASK:
                if coroutine := start(handler, task, data):
                    self._asynchronous().run(task, coroutine)
            elif kind == INTERRUPT and self.on_interrupt:
                self.on_interrupt(task)
            elif kind == LEAVE:
                return
        tell("a task was stopped in the middle of an import, so a new process replaces this one")

    def _enter(self, handler: Handler, session: dict[str, Any]) -> bool:
        try:
            self.complete(handler.enter(session))
        except (Exception, SystemExit) as error:
            self.native.entered(f"{summary_of(error)}\n{traceback_of(error)}".strip())
            return False
        self.native.entered(None)
        return True

    def _leave(self, handler: Handler) -> None:
        try:
            self.complete(handler.leave())
        except Exception:
            traceback.print_exc()
        if self._async_tasks:
            self._async_tasks.close()
        self.native.left()

    def _asynchronous(self) -> AsyncTasks:
        if self._async_tasks is None:
            from flamepy._instance.async_tasks import AsyncTasks

            self._async_tasks = AsyncTasks(self)
        return self._async_tasks

    def _on_signal(self, _: int, frame: FrameType | None) -> None:
        if os.getpid() != self._pid:
            return
        asked = {self.native.interrupted(), *(self._async_tasks.asked if self._async_tasks else ())} - {0}
        in_import = is_importing(frame, Instance.serve.__code__)
        if asked and in_import and not self._is_replaceable:
            _signal_again_soon()
            return
        try:
            if self.running in asked:
                self.running = 0
                raise TaskInterrupted
            if self._async_tasks:
                for task in asked:
                    self._async_tasks.interrupt(task)
        except TaskInterrupted:
            self._has_broken_import |= in_import
            raise


def _signal_again_soon() -> None:
    timer = threading.Timer(_IMPORT_PAUSE, signal.pthread_kill, (threading.get_ident(), signal.SIGURG))
    timer.daemon = True
    timer.start()
