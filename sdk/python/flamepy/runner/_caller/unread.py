"""Reporting the failures that nobody reads, once their futures are gone or the program ends."""

from __future__ import annotations

import atexit
import os
import weakref

from flamepy._notices import tell

# For each service. A thousand calls often fail for one cause, so the rest are only counted.
_SHOWN = 3


class UnreadFailures:
    """Those of one service."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._count = 0

    def report(self, method: str | None, error: BaseException) -> None:
        self._count += 1
        if self._count > _SHOWN:
            _with_more.add(self)
            return
        name = f"{self._label}.{method}" if method else self._label
        cause = error.__cause__ or error
        where = getattr(error, "remote_traceback", None) or getattr(cause, "remote_traceback", None)
        shown = f"\n{where.rstrip()}" if where and self._count == 1 else ""
        text = str(error) if hasattr(error, "remote_type") else f"{type(error).__name__}: {error}"
        tell(f"a call to {name} failed, and nobody read its result: {text}{shown}")

    def report_the_rest(self) -> None:
        tell(f"{self._count - _SHOWN} more calls to {self._label} failed, and nobody read their results")


class Unread:
    """Kept by a failed future. It reports the failure when it goes, unless it was told of a reader."""

    def __init__(self, failures: UnreadFailures, method: str | None, error: BaseException) -> None:
        self._pending: tuple[UnreadFailures, str | None, BaseException] | None = failures, method, error
        _alive.add(self)

    def dismiss(self) -> None:
        self._pending = None

    def report(self) -> None:
        if pending := self._pending:
            self._pending = None
            failures, method, error = pending
            failures.report(method, error)

    __del__ = report


_alive: weakref.WeakSet[Unread] = weakref.WeakSet()
_with_more: set[UnreadFailures] = set()


def _report_all() -> None:
    for unread in list(_alive):
        unread.report()
    while _with_more:
        _with_more.pop().report_the_rest()


def _leave_to_the_parent() -> None:
    for unread in list(_alive):
        unread.dismiss()
    _with_more.clear()


atexit.register(_report_all)
os.register_at_fork(after_in_child=_leave_to_the_parent)
