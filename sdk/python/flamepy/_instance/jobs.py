"""A task's coroutine on the event loop, and the two ways to stop one."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Coroutine
from typing import Any

from flamepy._instance import TaskInterrupted
from flamepy._instance.handler import CancelHook
from flamepy._instance.interrupts import Interrupts

# Seconds that a coroutine has to reach an `await`, so that the cancel hook can run before it is stopped.
GRACE_PERIOD = 0.25

# A value, or an exception.
Outcome = tuple[Any, BaseException | None]


class _CoroutineInterrupted(TaskInterrupted, asyncio.CancelledError):
    """It is chance whether a cancellation finds a coroutine at an await, so both cases look alike."""


class Job:
    """It is stopped at once: cancelled if it awaits, and interrupted where it stands if it blocks."""

    # The cancel hook and the cancellation after it, once they have begun.
    cancelling: asyncio.Task[None] | None = None

    def __init__(
        self, loop: asyncio.AbstractEventLoop, task: int, coroutine: Coroutine[Any, Any, Any]
    ) -> None:
        self.task = task
        self.coroutine = coroutine
        self.future = loop.create_task(_outcome_of(coroutine))
        self._loop = loop

    def interrupt(self) -> None:
        if self._is_blocking():
            raise _CoroutineInterrupted
        self._loop.call_soon_threadsafe(self.future.cancel)

    def _is_blocking(self) -> bool:
        """Whether the signal found this coroutine's own code running."""
        return getattr(self.coroutine, "cr_running", False)


class GracefulJob(Job):
    """It is cancelled after the hook has run. Only if it blocks for the grace period is it interrupted."""

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        task: int,
        coroutine: Coroutine[Any, Any, Any],
        interrupts: Interrupts,
        hook: CancelHook,
    ) -> None:
        super().__init__(loop, task, coroutine)
        self._interrupts = interrupts
        self._hook = hook
        self._deadline: float | None = None

    def interrupt(self) -> None:
        if self._deadline is None:
            self._deadline = time.monotonic() + GRACE_PERIOD
            self._loop.call_soon_threadsafe(self._start_cancelling)
        elif self._is_blocking() and time.monotonic() >= self._deadline:
            raise TaskInterrupted
        # The loop may be blocked, so the job stays interruptible until the hook starts.
        self._interrupts.jobs[self.task] = self
        self._interrupts.signal_later(GRACE_PERIOD, [self.task])

    def _start_cancelling(self) -> None:
        # Otherwise the job has ended or been interrupted in the meantime.
        if self._interrupts.jobs.get(self.task) is self:
            self._interrupts.jobs.pop(self.task, None)
            self.cancelling = self._loop.create_task(self._cancel_after_hook())

    async def _cancel_after_hook(self) -> None:
        await self._hook()
        self.future.cancel()


async def _outcome_of(coroutine: Coroutine[Any, Any, Any]) -> Outcome:
    """Even `SystemExit` fails only the task, where asyncio would let it end the loop."""
    try:
        return await coroutine, None
    except BaseException as error:
        return None, error
