"""The instance's main thread: calls in turn, with one event loop that keeps running between them.

An app's connections and background work must live on, so a second thread does the waiting. Plain `def`
code runs outside the loop, and is free to start one of its own.
"""

import asyncio
import inspect
import os
import signal
import sys
import threading
import traceback
from collections.abc import Awaitable, Callable
from types import FrameType
from typing import Any, Protocol

from flamepy._failures import describe, summary_of, traceback_of
from flamepy._instance.interrupts import is_importing
from flamepy._instance.loop import ENTER, LEAVE, TASK, Instance, TaskInterrupted, kept_until_exit

# Seconds between looks at whether the running call has been cancelled.
_GLANCE = 0.02
# Seconds that a cancelled coroutine has to reach an `await`, before it is interrupted where it stands.
_PATIENCE = 0.25


class Service(Protocol):
    def call(self, task: int, data: bytes) -> bytes: ...

    def hook(self, name: str) -> Callable[[], object] | None:
        """`on_cancel` or `unload`."""


class Loop:
    def __init__(self) -> None:
        self._pid = os.getpid()
        self._loop = asyncio.new_event_loop()
        asyncio.set_event_loop(self._loop)
        self._request: tuple[int, int, Any] | None = None
        # Released once for each call that ends.
        self._finished = threading.Lock()
        self._finished.acquire()
        # The running call, until something has been done to stop it; otherwise 0.
        self._stoppable = 0
        self._overdue = 0
        self._is_awaiting = False
        self._job: asyncio.Task[tuple[Any, BaseException | None]] | None = None
        self._stopping: asyncio.Task[None] | None = None

    def serve(self, enter: Callable[[dict[str, Any]], Service]) -> None:
        # Connecting waits for a session, so it comes after all that can be done ahead of one.
        self._instance = Instance()
        self._native = self._instance.native
        kind, _, session = self._native.next()
        if kind != ENTER:
            return
        try:
            service = enter(session)
        except BaseException as error:
            self._native.entered(f"{_summary(error)}\n{traceback_of(error)}".strip())
            while self._native.next()[0] != LEAVE:
                pass
        else:
            kept_until_exit.append(service)
            self._native.entered(None)
            signal.signal(signal.SIGURG, self._on_signal)
            threading.Thread(target=self._read, args=(service,), name="flame-requests", daemon=True).start()
            while (request := self._next_request())[0] == TASK:
                self._call(service, *request[1:])
            self.complete(_run_hook(service, "unload"))
            self._end_background_work()
        self._native.left()

    def complete(self, result: object) -> Any:
        """The result itself or, if it is awaitable, what it comes to."""
        if not inspect.isawaitable(result):
            return result
        self._is_awaiting = True
        try:
            self._job = self._loop.create_task(_outcome_of(result))
            value, error = self._loop.run_until_complete(self._job)
        finally:
            self._job, self._is_awaiting = None, False
        if error is not None:
            raise error
        return value

    def partial(self, task: int, data: bytes) -> None:
        self._instance.partial(task, data)

    def _next_request(self) -> tuple[int, int, Any]:
        while self._request is None:
            self._loop.run_forever()
        request, self._request = self._request, None
        return request

    def _call(self, service: Service, task: int, data: bytes | None) -> None:
        output = failure = None
        try:
            try:
                self._stoppable = task
                output = service.call(task, data or b"")
            finally:
                self._stoppable = 0
        except BaseException as error:
            # A child that the app forked is on its way out.
            if os.getpid() != self._pid:
                raise
            failure = error
        if self._stopping:
            self.complete(self._stopping)
            self._stopping = None
        elif isinstance(failure, TaskInterrupted):
            self.complete(_run_hook(service, "on_cancel"))
        if failure is None:
            self._native.finish(task, output)
        else:
            if self._native.interrupted() != task:
                print(traceback_of(failure), end="", file=sys.stderr)
            self._native.finish(task, describe(failure), _summary(failure))
        self._finished.release()

    def _read(self, service: Service) -> None:
        """Asks for a request only when the last call has ended, since asking is what starts a task."""
        while True:
            kind, task, _ = request = self._native.next()
            if kind in (TASK, LEAVE):
                self._loop.call_soon_threadsafe(self._deliver, request)
                if kind == LEAVE:
                    return
                self._watch(service, task)

    def _deliver(self, request: tuple[int, int, Any]) -> None:
        self._request = request
        self._loop.stop()

    def _watch(self, service: Service, task: int) -> None:
        """Repeats itself until the call ends, since the call may not have begun, or be between two steps."""
        wait = _GLANCE
        while not self._finished.acquire(timeout=wait):
            if self._native.interrupted() == task and self._stoppable == task:
                if wait == _PATIENCE:
                    self._overdue = task
                wait = _PATIENCE
                self._loop.call_soon_threadsafe(self._cancel, service, task)
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)

    def _cancel(self, service: Service, task: int) -> None:
        async def stop(job: asyncio.Task[Any]) -> None:
            await _run_hook(service, "on_cancel")
            job.cancel()

        if self._stoppable == task and self._job:
            self._stoppable = 0
            self._stopping = self._loop.create_task(stop(self._job))

    def _on_signal(self, _: int, frame: FrameType | None) -> None:
        """Stops code that `_cancel` cannot reach: a plain function, or a coroutine that blocks the loop."""
        task = self._stoppable
        if not task or os.getpid() != self._pid or self._native.interrupted() != task:
            return
        # No process replaces a lease's, so an import is left to finish. `_watch` sends the signal again.
        if is_importing(frame, Loop.serve.__code__):
            return
        is_blocking = self._job and getattr(self._job.get_coro(), "cr_running", False)
        if not self._is_awaiting or (is_blocking and self._overdue == task):
            self._stoppable = 0
            raise TaskInterrupted

    def _end_background_work(self) -> None:
        if leftovers := asyncio.all_tasks(self._loop):
            for leftover in leftovers:
                leftover.cancel()
            self._loop.run_until_complete(asyncio.wait(leftovers, timeout=1))


async def _outcome_of(result: Awaitable[Any]) -> tuple[Any, BaseException | None]:
    """Even `SystemExit` fails only the call, where asyncio would let it break out of the loop."""
    try:
        return await result, None
    except BaseException as error:
        return None, error


async def _run_hook(service: Service, name: str) -> None:
    try:
        if (hook := service.hook(name)) and inspect.isawaitable(result := hook()):
            await result
    except (Exception, SystemExit, asyncio.CancelledError):
        traceback.print_exc()


def _summary(error: BaseException) -> str:
    return f"{type(error).__name__}: {summary_of(error)}".removesuffix(": ")
