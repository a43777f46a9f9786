"""The loop of an instance: it enters its session, runs tasks, and leaves, on the native protocol."""

from __future__ import annotations

import io
import os
import sys
import traceback
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any

from flamepy import _native
from flamepy._failures import NO_DEBUGGER, attempting, describe, traceback_of
from flamepy._instance import TaskInterrupted
from flamepy._instance.handler import Handler, as_output
from flamepy._instance.interrupts import Interrupts
from flamepy._instance.protocol import ENTER, INTERRUPT, LEAVE, TASK, check_not_taken, mark_taken
from flamepy._notices import tell

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

    from flamepy._instance.async_tasks import AsyncTasks

# What this process serves. As garbage with a cycle in it, its files would be closed in any order, unflushed.
_kept_until_exit: list[Handler] = []


class Instance:
    """Connects to the worker that started this process. Only on the main thread can it interrupt a task.

    Without an `event_loop`, it makes one when the first coroutine comes.
    """

    _handler: Handler

    def __init__(self, event_loop: AbstractEventLoop | None = None) -> None:
        check_not_taken()
        with attempting("start the service"):
            self.native = _native.Instance()
        mark_taken()
        if sys.breakpointhook is sys.__breakpointhook__:
            sys.breakpointhook = _refuse_breakpoint
        self._pid = os.getpid()
        self._interrupts = Interrupts(self.native, Instance.serve.__code__)
        self._event_loop = event_loop
        self._async_tasks: AsyncTasks | None = None

    def serve(self, handler: Handler) -> None:
        """Returns when the session is over, or the worker is gone."""
        self._handler = handler
        _kept_until_exit.append(handler)
        self._interrupts.listen()
        # The worker reads a pipe, in which printed lines would otherwise sit until the process ends.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(line_buffering=True)
        if self._event_loop:
            self._asynchronous()

        kind, _, session = self.native.next()
        if kind != ENTER:
            return
        is_concurrent = session["concurrency"] > 1 and handler.can_overlap_tasks
        is_replaceable = handler.is_replaceable and not is_concurrent and not session["is_lease"]
        self._interrupts.may_break_imports = is_replaceable

        has_entered = self._enter(session)
        if has_entered and is_concurrent:
            self._asynchronous().serve_concurrently(self._start)
        else:
            self._serve_one_at_a_time()
        self._leave()

    def partial(self, task: int, data: bytes) -> None:
        """Sends the client something that a running task yields."""
        with attempting("send what the task yielded"):
            self.native.partial(task, data)

    def complete(self, result: object) -> Any:
        """The result itself or, for a coroutine, what it comes to on the loop that runs the tasks."""
        if isinstance(result, Coroutine):
            return self._asynchronous().complete(result)
        return result

    def _enter(self, session: dict[str, Any]) -> bool:
        try:
            self.complete(self._handler.enter(session))
        except self._handler.enter_failures as error:
            self.native.entered(f"{self._handler.summarize(error)}\n{traceback_of(error)}".strip())
            return False
        self.native.entered(None)
        return True

    def _serve_one_at_a_time(self) -> None:
        # Looked up once, since this loop runs for every task.
        next_request = self.native.next
        start = self._start
        interrupts = self._interrupts
        while not interrupts.has_broken_import:
            if self._async_tasks:
                kind, task, data = self._async_tasks.next_request()
            else:
                kind, task, data = next_request()
            if kind == TASK:
                if coroutine := start(task, data):
                    self._asynchronous().run(task, coroutine)
            elif kind == INTERRUPT:
                self._handler.on_interrupt(task)
            elif kind == LEAVE:
                return
        tell("a task was stopped in the middle of an import, so a new process replaces this one")

    def _start(self, task: int, data: bytes | None) -> Coroutine[Any, Any, Any] | None:
        """Runs a task and reports its outcome, unless it gives a coroutine, which is then returned."""
        interrupts = self._interrupts
        try:
            # The signal handler raises at most once, and only while `running` is set.
            try:
                interrupts.running = task
                if self.native.interrupted() == task:
                    raise TaskInterrupted
                output = self._handler.invoke(task, data)
            finally:
                interrupts.running = 0
            if type(output) is not bytes:
                if output is not None and isinstance(output, Coroutine):
                    return output
                output = as_output(output)
        except BaseException as error:
            self._fail(task, error)
        else:
            self.native.finish(task, output)
        return None

    def _fail(self, task: int, error: BaseException) -> None:
        # A child that the task forked is on its way out, by `sys.exit` for example.
        if os.getpid() != self._pid:
            raise error
        cancel_hook = self._handler.cancel_hook()
        if cancel_hook and isinstance(error, TaskInterrupted):
            self.complete(cancel_hook())
        more = self._handler.on_failure(task, error)
        self.native.finish(task, describe(error, more), self._handler.summarize(error))

    def _leave(self) -> None:
        try:
            self.complete(self._handler.leave())
        except Exception:
            traceback.print_exc()
        if self._async_tasks:
            self._async_tasks.close()
        self.native.left()

    def _asynchronous(self) -> AsyncTasks:
        """Made on first use, since asyncio is slow to import."""
        if self._async_tasks is None:
            from flamepy._instance.async_tasks import AsyncTasks

            cancel_hook = self._handler.cancel_hook()
            self._async_tasks = AsyncTasks(
                self.native, self._interrupts, self._fail, cancel_hook, self._event_loop
            )
        return self._async_tasks


def _refuse_breakpoint(*args: Any, **kwargs: Any) -> Any:
    """A debugger that the user has chosen, such as a remote one, may need no terminal."""
    if os.environ.get("PYTHONBREAKPOINT"):
        return sys.__breakpointhook__(*args, **kwargs)
    raise RuntimeError(NO_DEBUGGER)
