"""An `Executor`'s futures, which keep the standard contract: a call that has started cannot be cancelled."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from concurrent import futures
from typing import Any

from flamepy._client.dispatch import before_blocking, dispatcher
from flamepy._failures import Failure, Outcome, details_of, pickle_among, task_error
from flamepy._native import NativeError
from flamepy._pickling.reader import loads
from flamepy.core.types import FlameError, TaskState
from flamepy.runner._caller.call_future import CallFuture, SharedByCalls
from flamepy.runner._executor_calls import InitializerFailed
from flamepy.runner._shared.encoding import take_result

_INITIALIZER_FAILED = f"{InitializerFailed.__module__}.{InitializerFailed.__name__}"


class ValueFuture(CallFuture):
    """`group` has the futures of one `map`. Nobody else sees those, so they are cancelled together.

    If a process could not be initialised, the error is put in `breakages`, before the future has it.
    """

    def __init__(
        self, shared: SharedByCalls, group: set[ValueFuture] | None, breakages: list[futures.BrokenExecutor]
    ) -> None:
        super().__init__(shared)
        self._group = group
        self._has_started = False
        self._breakages = breakages

    def running(self) -> bool:
        """It asks the cluster, which does not announce each start."""
        if self._lane and not (self.done() or self._has_started):
            with contextlib.suppress(FlameError, NativeError):
                state = self._lane.state_of(self._ticket)
                if state not in (None, TaskState.PENDING, TaskState.CANCELLED):
                    self._has_started = True
        return self._has_started and not self.done()

    def cancel(self) -> bool:
        if not self.done():
            cancel_unstarted(self._group.copy() if self._group else [self])
            if self._group:
                self._group.clear()
        return self.cancelled()

    def stop(self) -> None:
        """Cancels the call even if it is running."""
        super().cancel()

    def result(self, timeout: float | None = None) -> Any:
        try:
            return super().result(timeout)
        finally:
            self.mark_as_read()

    def exception(self, timeout: float | None = None) -> BaseException | None:
        error = super().exception(timeout)
        self.mark_as_read()
        return error

    def _finished(self, ticket: int, outcome: Outcome) -> None:
        is_cancelled = isinstance(outcome, tuple) and outcome[0] == "CANCELLED"
        if is_cancelled:
            dispatcher().call_soon(self.stop)
            return
        self._has_started = True
        # Decoding runs the user's code and may fetch from the cache, so it must not hold up other results.
        dispatcher().call_soon(lambda: self._resolve(outcome))

    def _resolve(self, outcome: Outcome) -> None:
        try:
            if isinstance(outcome, tuple):
                self.set_exception(self._exception_of(outcome))
            else:
                self.set_result(take_result(self._shared.store, outcome or b""))
        except Exception as error:
            self.set_exception(error)

    def _exception_of(self, failure: Failure) -> Exception:
        error = task_error(failure, may_unpickle=True)
        if error.remote_type == _INITIALIZER_FAILED:
            from concurrent.futures.process import BrokenProcessPool

            broken = BrokenProcessPool(error.message)
            broken.__cause__ = error.__cause__
            self._breakages[:] = [broken]
            return broken
        with contextlib.suppress(Exception):
            original = loads(pickle_among(details_of(failure), "pickled") or b"")
            if isinstance(original, Exception):
                original.__cause__ = error
                return original
        return error


def cancel_unstarted(asked: Iterable[ValueFuture]) -> None:
    before_blocking()
    by_lane: dict[Any, dict[int, ValueFuture]] = {}
    for future in asked:
        if future.done() or future._has_started:
            continue
        if future._lane is None:
            # It is still here, waiting for a future among its arguments.
            future.stop()
        else:
            by_lane.setdefault(future._lane, {})[future._ticket] = future
    for lane, by_ticket in by_lane.items():
        # Without the cluster's word, a call may have started.
        with contextlib.suppress(FlameError, NativeError):
            for ticket in lane.withdraw(by_ticket):
                by_ticket[ticket].stop()
