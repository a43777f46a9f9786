"""Stopping a task that was cancelled or has timed out.

The worker names the task on the board, and sends SIGURG. A task is then in one of two states: its
synchronous code is on the stack, and `TaskInterrupted` is raised there; or it is a job on the event loop,
and the job is told. Whoever puts a task in either state checks the board next, so no request is missed.
"""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Collection
from types import CodeType, FrameType
from typing import Protocol

from flamepy import _native
from flamepy._instance import TaskInterrupted

_IMPORT_MACHINERY = ("importlib._bootstrap", "_frozen_importlib")
# Seconds after which an interrupt that found an import in progress is tried again.
_IMPORT_PAUSE = 0.02


class Interruptible(Protocol):
    def interrupt(self) -> None:
        """It is called from the signal handler, so what it raises lands in the code that was running."""


class Interrupts:
    """A task is interrupted at most once, so that its clean-up is left in peace."""

    def __init__(self, native: _native.Instance, outermost: CodeType) -> None:
        """`outermost` is the code that serves tasks, which may itself run during an import."""
        # The task whose synchronous code is on the stack, or 0.
        self.running = 0
        # The tasks that are on the event loop, until they end or are interrupted.
        self.jobs: dict[int, Interruptible] = {}
        # The board names only the last of several tasks that are stopped at once. These are the others.
        self.requested: set[int] = set()
        # An interrupt in an import leaves modules half initialised, so the process must then be replaced.
        self.may_break_imports = False
        self.has_broken_import = False
        self._native = native
        self._outermost = outermost
        self._pid = os.getpid()

    def listen(self) -> None:
        """Only the main thread can handle a signal, so on another no task is interrupted."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGURG, self._on_signal)

    def interrupt_job(self, task: int) -> None:
        job = self.jobs.pop(task, None)
        if job is not None:
            job.interrupt()

    def signal_later(self, seconds: float, tasks: Collection[int]) -> None:
        """Repeats the signal, unless those tasks have all ended or been interrupted by then."""

        def signal_if_needed() -> None:
            if any(task == self.running or task in self.jobs for task in tasks):
                signal_main_thread()

        timer = threading.Timer(seconds, signal_if_needed)
        timer.daemon = True
        timer.start()

    def _on_signal(self, _: int, frame: FrameType | None) -> None:
        # A child that a task forked has inherited this handler.
        if os.getpid() != self._pid:
            return
        tasks = {self._native.interrupted(), *self.requested} - {0}
        is_importing = self._is_importing(frame)
        if tasks and is_importing and not self.may_break_imports:
            self.signal_later(_IMPORT_PAUSE, tasks)
            return
        try:
            self._interrupt(tasks)
        except TaskInterrupted:
            if is_importing:
                self.has_broken_import = True
            raise

    def _interrupt(self, tasks: set[int]) -> None:
        if self.running in tasks:
            self.running = 0
            raise TaskInterrupted
        for task in tasks:
            self.interrupt_job(task)

    def _is_importing(self, frame: FrameType | None) -> bool:
        while frame and frame.f_code is not self._outermost:
            if frame.f_globals.get("__name__") in _IMPORT_MACHINERY:
                return True
            frame = frame.f_back
        return False


def signal_main_thread() -> None:
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)
