"""An instance's `async def` tasks, on one event loop that lasts as long as the session."""

import asyncio
import functools
import signal
import threading
from collections.abc import Coroutine
from typing import Any

from flamepy._instance.loop import INTERRUPT, LEAVE, TASK, Handler, Instance, TaskInterrupted, as_output

_Job = asyncio.Task[bytes | BaseException | None]


class _CoroutineInterrupted(TaskInterrupted, asyncio.CancelledError):
    """It is chance whether a cancellation finds a coroutine at an await, so both cases look alike."""


class AsyncTasks:
    def __init__(self, instance: Instance) -> None:
        self.loop = asyncio.new_event_loop()
        asyncio.set_event_loop(self.loop)
        # Tasks that the worker asked to stop, until the loop has got round to it.
        self.asked: set[int] = set()
        self._instance = instance
        self._jobs: set[_Job] = set()
        # A task leaves this when it is interrupted, so that its clean-up is left in peace.
        self._interruptible: dict[int, tuple[Coroutine[Any, Any, Any], _Job]] = {}

    def run(self, task: int, coroutine: Coroutine[Any, Any, Any]) -> None:
        """Runs one task to its end."""
        job = self._spawn(task, coroutine)
        job.add_done_callback(lambda _: self.loop.stop())
        while job in self._jobs:
            self.loop.run_forever()

    def next_request(self) -> tuple[int, int, Any]:
        """Runs the loop while it waits, so that what tasks left in the background goes on between them."""
        native = self._instance.native
        while (request := native.try_next()) is None:
            self._run_until_readable(native.fileno())
            native.wait()
        return request

    def serve(self, handler: Handler) -> None:
        """Runs tasks side by side, until the worker says to leave."""
        leaving = self.loop.create_future()
        threading.Thread(
            target=self._read, args=(handler, leaving), name="flame-requests", daemon=True
        ).start()
        self.loop.run_until_complete(leaving)
        for task in list(self._interruptible):
            self.interrupt(task)
        if self._jobs:
            self.loop.run_until_complete(asyncio.wait(self._jobs))

    def interrupt(self, task: int) -> None:
        """Cancels a task that awaits. From a signal handler, it raises in one that is blocking the loop."""
        if entry := self._interruptible.pop(task, None):
            coroutine, job = entry
            if getattr(coroutine, "cr_running", False):
                raise _CoroutineInterrupted
            self.loop.call_soon_threadsafe(job.cancel)

    def close(self) -> None:
        """Ends what the service left running in the background."""
        if leftovers := asyncio.all_tasks(self.loop):
            for leftover in leftovers:
                leftover.cancel()
            self.loop.run_until_complete(asyncio.wait(leftovers, timeout=1))
        self.loop.run_until_complete(self.loop.shutdown_asyncgens())
        self.loop.close()

    def _run_until_readable(self, descriptor: int) -> None:
        is_readable = False

        def stop() -> None:
            nonlocal is_readable
            is_readable = True
            self.loop.stop()

        self.loop.add_reader(descriptor, stop)
        try:
            while not is_readable:
                self.loop.run_forever()
        finally:
            self.loop.remove_reader(descriptor)

    def _read(self, handler: Handler, leaving: asyncio.Future[None]) -> None:
        while True:
            kind, task, data = self._instance.native.next()
            if kind == TASK:
                self.loop.call_soon_threadsafe(self._start, handler, task, data)
            elif kind == INTERRUPT:
                # The worker's own signal names only the last of several tasks that it stops at once.
                self.asked.add(task)
                self.loop.call_soon_threadsafe(self._stop, task)
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)
            elif kind == LEAVE:
                self.loop.call_soon_threadsafe(leaving.set_result, None)
                return

    def _start(self, handler: Handler, task: int, data: bytes | None) -> None:
        if task in self.asked:
            self._instance.fail(task, TaskInterrupted())
        elif coroutine := self._instance.start(handler, task, data):
            self._spawn(task, coroutine)

    def _stop(self, task: int) -> None:
        self.asked.discard(task)
        self.interrupt(task)

    def _spawn(self, task: int, coroutine: Coroutine[Any, Any, Any]) -> _Job:
        job = self.loop.create_task(_outcome_of(coroutine))
        job.add_done_callback(functools.partial(self._report, task, coroutine))
        self._jobs.add(job)
        self._interruptible[task] = coroutine, job
        if self._instance.native.interrupted() == task:
            self.interrupt(task)
        return job

    def _report(self, task: int, coroutine: Coroutine[Any, Any, Any], job: _Job) -> None:
        self._interruptible.pop(task, None)
        self._jobs.discard(job)
        # A job that is cancelled before its first step never awaits the coroutine.
        coroutine.close()
        outcome = TaskInterrupted() if job.cancelled() else job.result()
        if isinstance(outcome, BaseException):
            self._instance.fail(task, outcome)
        else:
            self._instance.native.finish(task, outcome)


async def _outcome_of(coroutine: Coroutine[Any, Any, Any]) -> bytes | BaseException | None:
    """Even `SystemExit` fails only the task, where asyncio would let it end the loop."""
    try:
        return as_output(await coroutine)
    except BaseException as error:
        return error
