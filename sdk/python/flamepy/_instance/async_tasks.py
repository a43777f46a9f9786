"""An instance's `async def` code, on one event loop that lasts as long as the session."""

from __future__ import annotations

import asyncio
import functools
import threading
from collections.abc import Callable, Coroutine
from typing import Any

from flamepy import _native
from flamepy._instance import TaskInterrupted
from flamepy._instance.handler import CancelHook, as_output
from flamepy._instance.interrupts import Interrupts, signal_main_thread
from flamepy._instance.jobs import GRACE_PERIOD, GracefulJob, Job
from flamepy._instance.protocol import INTERRUPT, LEAVE, TASK

# Runs a task's synchronous part, and gives the coroutine that is left, if any.
Start = Callable[[int, bytes | None], Coroutine[Any, Any, Any] | None]
# Reports a task's failure.
Fail = Callable[[int, BaseException], None]

# Seconds that background work has to end, once it is cancelled.
_BACKGROUND_PATIENCE = 1


class AsyncTasks:
    """A `loop` that is handed in belongs to the service: it runs between any two tasks, and stays open."""

    def __init__(
        self,
        native: _native.Instance,
        interrupts: Interrupts,
        fail: Fail,
        cancel_hook: CancelHook | None,
        loop: asyncio.AbstractEventLoop | None,
    ) -> None:
        self._native = native
        self._interrupts = interrupts
        self._fail = fail
        self._cancel_hook = cancel_hook
        self._is_own_loop = loop is None
        if loop is None:
            loop = asyncio.new_event_loop()
            asyncio.set_event_loop(loop)
        self._loop = loop
        self._unreported: set[Job] = set()

    def run(self, task: int, coroutine: Coroutine[Any, Any, Any]) -> None:
        """Runs one task to its end, and reports its outcome."""
        job = self._spawn(task, coroutine)
        job.future.add_done_callback(lambda _: self._loop.stop())
        while job in self._unreported:
            self._loop.run_forever()

    def complete(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        """What the coroutine comes to. If a task's synchronous code asks, the task is a job meanwhile."""
        interrupts = self._interrupts
        task = interrupts.running
        interrupts.running = 0
        job = self._new_job(task, coroutine)
        try:
            value, error = self._loop.run_until_complete(job.future)
        finally:
            is_interruptible = interrupts.jobs.pop(task, None) is not None
        if job.cancelling:
            self._loop.run_until_complete(job.cancelling)
        if is_interruptible:
            interrupts.running = task
            # The request crossed with the coroutine's end. The task may well be about to end too.
            if self._native.interrupted() == task:
                interrupts.signal_later(GRACE_PERIOD, [task])
        if error is not None:
            raise error
        return value

    def next_request(self) -> tuple[int, int, Any]:
        """Runs the loop while it waits, so that what tasks left in the background goes on between them."""
        if not self._is_own_loop:
            self._run_what_is_ready()
        while (request := self._native.try_next()) is None:
            self._run_until_readable(self._native.fileno())
            self._native.wait()
        return request

    def serve_concurrently(self, start: Start) -> None:
        """Runs tasks side by side, until the worker says to leave."""
        leaving = self._loop.create_future()
        reader = threading.Thread(
            target=self._read, args=(start, leaving), name="flame-requests", daemon=True
        )
        reader.start()
        self._loop.run_until_complete(leaving)
        for task in list(self._interrupts.jobs):
            self._interrupts.interrupt_job(task)
        if self._unreported:
            self._loop.run_until_complete(asyncio.wait([job.future for job in self._unreported]))

    def close(self) -> None:
        """Ends what the service left running in the background."""
        if leftovers := asyncio.all_tasks(self._loop):
            for leftover in leftovers:
                leftover.cancel()
            self._loop.run_until_complete(asyncio.wait(leftovers, timeout=_BACKGROUND_PATIENCE))
        if self._is_own_loop:
            self._loop.run_until_complete(self._loop.shutdown_asyncgens())
            self._loop.close()

    def _run_what_is_ready(self) -> None:
        # A loop that is told to stop beforehand makes one pass.
        self._loop.stop()
        self._loop.run_forever()

    def _run_until_readable(self, descriptor: int) -> None:
        is_readable = False

        def stop() -> None:
            nonlocal is_readable
            is_readable = True
            self._loop.stop()

        self._loop.add_reader(descriptor, stop)
        try:
            while not is_readable:
                self._loop.run_forever()
        finally:
            self._loop.remove_reader(descriptor)

    def _read(self, start: Start, leaving: asyncio.Future[None]) -> None:
        while True:
            kind, task, data = self._native.next()
            if kind == TASK:
                self._loop.call_soon_threadsafe(self._start, start, task, data)
            elif kind == INTERRUPT:
                self._interrupts.requested.add(task)
                self._loop.call_soon_threadsafe(self._stop, task)
                # In case the task is blocking the loop.
                signal_main_thread()
            elif kind == LEAVE:
                self._loop.call_soon_threadsafe(leaving.set_result, None)
                return

    def _start(self, start: Start, task: int, data: bytes | None) -> None:
        if task in self._interrupts.requested:
            self._fail(task, TaskInterrupted())
        elif coroutine := start(task, data):
            self._spawn(task, coroutine)

    def _stop(self, task: int) -> None:
        self._interrupts.requested.discard(task)
        self._interrupts.interrupt_job(task)

    def _new_job(self, task: int, coroutine: Coroutine[Any, Any, Any]) -> Job:
        """With task 0, as for entering and leaving, nothing can interrupt it."""
        if self._cancel_hook:
            job: Job = GracefulJob(self._loop, task, coroutine, self._interrupts, self._cancel_hook)
        else:
            job = Job(self._loop, task, coroutine)
        if task:
            self._interrupts.jobs[task] = job
            if self._native.interrupted() == task:
                self._interrupts.interrupt_job(task)
        return job

    def _spawn(self, task: int, coroutine: Coroutine[Any, Any, Any]) -> Job:
        job = self._new_job(task, coroutine)
        job.future.add_done_callback(functools.partial(self._report, job))
        self._unreported.add(job)
        return job

    def _report(self, job: Job, _: object) -> None:
        self._interrupts.jobs.pop(job.task, None)
        self._unreported.discard(job)
        # A job that is cancelled before its first step never awaits the coroutine.
        job.coroutine.close()
        if job.future.cancelled():
            self._fail(job.task, TaskInterrupted())
            return
        value, error = job.future.result()
        if error is not None:
            self._fail(job.task, error)
            return
        try:
            output = as_output(value)
        except Exception as bad_output:
            self._fail(job.task, bad_output)
        else:
            self._native.finish(job.task, output)
