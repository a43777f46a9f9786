"""The future of a task.

Making and collecting a `threading.Condition` costs more than the engine spends on a task, and Ctrl-C
can leave one locked. So this future has a bare lock, and overrides each method that needs more.
"""

from __future__ import annotations

import threading
from _thread import RLock
from concurrent import futures
from concurrent.futures._base import CANCELLED_AND_NOTIFIED, FINISHED, PENDING
from typing import Any, TypeVar

from flamepy._client.dispatch import before_blocking, call_outside_dispatch
from flamepy._client.lanes import Lane
from flamepy._errors import FlameError, FlameErrorCode
from flamepy._failures import Outcome, task_error

T = TypeVar("T")
# Intercepting an outcome can add 7 ms to a wait.
_SHORTEST_TIMEOUT_TO_INTERCEPT = 1.0


class _Waiter:
    """A thread that waits for one future. It is woken the way `concurrent.futures.wait` is."""

    __slots__ = ("asleep",)

    def __init__(self) -> None:
        self.asleep = threading.Lock()
        self.asleep.acquire()

    def add_result(self, _: object) -> None:
        self.asleep.release()

    add_exception = add_result
    add_cancelled = add_result


class TaskFuture(futures.Future[T]):
    """It stays pending while its task runs, because a running task can be cancelled too.

    Its result is the task's output. A subclass can make something else of that in `_finished`.
    """

    _condition: Any
    _waiters: list[Any]
    _done_callbacks: list[Any]

    def __init__(self) -> None:
        self._condition = RLock()
        self._state = PENDING
        self._result: Any = None
        self._exception = None
        self._waiters = []
        self._done_callbacks = []
        self._lane: Lane | None = None
        self._ticket = 0

    def _submit(self, lane: Lane, data: bytes | None, affinity: list[bytes] | None = None) -> None:
        self._ticket = lane.submit(data, self, affinity)
        self._lane = lane
        # Another thread may have cancelled it before there was a task to stop.
        if self._state is CANCELLED_AND_NOTIFIED:
            self._stop()

    def result(self, timeout: float | None = None) -> T:
        if self._state is PENDING:
            self._wait(timeout)
        if self._state is FINISHED and self._exception is None:
            return self._result  # type: ignore[no-any-return]
        return super().result()

    def exception(self, timeout: float | None = None) -> BaseException | None:
        if self._state is PENDING:
            self._wait(timeout)
        return super().exception()

    def cancel(self) -> bool:
        """Stops the task, even if it is running. False if its outcome has already arrived."""
        with self._condition:
            if self._state is not PENDING:
                return self._state is CANCELLED_AND_NOTIFIED
            self._state = CANCELLED_AND_NOTIFIED
            for waiter in self._waiters:
                waiter.add_cancelled(self)
        self._stop()
        self._call_back()
        return True

    def set_result(self, result: T) -> None:
        """Does nothing if the future is done, since an outcome can cross with a cancellation."""
        with self._condition:
            if self._state is not PENDING:
                return
            self._result = result
            self._state = FINISHED
            for waiter in self._waiters:
                waiter.add_result(self)
        if self._done_callbacks:
            self._call_back()

    def set_exception(self, exception: BaseException | None) -> None:
        with self._condition:
            if self._state is not PENDING:
                return
            self._exception = exception
            self._state = FINISHED
            for waiter in self._waiters:
                waiter.add_exception(self)
        self._call_back()

    def _finished(self, ticket: int, outcome: Outcome) -> None:
        if type(outcome) is tuple:
            self.set_exception(task_error(outcome))
        else:
            self.set_result(outcome)  # type: ignore[arg-type]

    def _yielded(self, ticket: int, index: int, data: bytes) -> None:
        """The core API has no use for what a task yields."""

    def _forked(self) -> None:
        self._condition = RLock()
        self._waiters = []
        self._done_callbacks = []
        message = "this task's result goes to the process that submitted it, not to a forked child"
        self.set_exception(FlameError(FlameErrorCode.INVALID_STATE, message))

    def _stop(self) -> None:
        if self._lane:
            self._lane.cancel(self._ticket)

    def _call_back(self) -> None:
        if self._done_callbacks:
            call_outside_dispatch(self._invoke_callbacks)  # type: ignore[attr-defined]

    def _wait(self, timeout: float | None) -> None:
        before_blocking()
        if self._lane and (timeout is None or timeout >= _SHORTEST_TIMEOUT_TO_INTERCEPT):
            self._lane.intercept(self._ticket)
        waiter = _Waiter()
        with self._condition:
            if self._state is not PENDING:
                return
            self._waiters.append(waiter)
        try:
            if timeout is None:
                waiter.asleep.acquire()
            else:
                waiter.asleep.acquire(timeout=min(max(timeout, 0), threading.TIMEOUT_MAX))
        finally:
            with self._condition:
                self._waiters.remove(waiter)
        if self._state is PENDING:
            raise futures.TimeoutError
