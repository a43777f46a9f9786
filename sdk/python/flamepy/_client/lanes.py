"""The fast path into a session: tasks go in without waiting, and each outcome goes to its receiver."""

import os
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from flamepy import _native
from flamepy._client.dispatch import PRINTED, YIELDED, before_blocking, dispatcher
from flamepy._failures import Outcome, call_error
from flamepy._log import log

# Takes an instance's id, whether the text is from stderr, and the text.
LogHandler = Callable[[str, bool, str], object]


# Seconds for which a question about a task waits for the cluster to accept that task.
_ACCEPT_PATIENCE = 5.0


class Receiver(Protocol):
    """Hears of one task or of many. It is called while events are delivered, so it must not block."""

    def _finished(self, ticket: int, outcome: Outcome) -> None: ...

    def _yielded(self, ticket: int, index: int, data: bytes) -> None: ...

    def done(self) -> bool: ...

    def _forked(self) -> None:
        """This is a forked child, where no outcome will come and any lock may stay locked for ever."""


class Lane:
    """Tasks start in the order of their tickets. It costs nothing until used, and works after a fork.

    Set `on_log` before the first task to hear what the session's instances print.
    """

    def __init__(self, client: Callable[[], _native.Client], session_number: int, session_id: str) -> None:
        self.session_number = session_number
        self.on_log: LogHandler | None = None
        self._client = client
        self.session_id = session_id
        self._refusal: tuple[str, str] | None = None
        self._native: _native.Lane | None = None
        self._tag = 0
        self._lock = threading.RLock()
        self._receivers: dict[int, Receiver] = {}
        self._drainers: list[threading.Event] = []
        _lanes.add(self)

    def submit(self, data: bytes | None, receiver: Receiver, affinity: list[bytes] | None = None) -> int:
        """The task's ticket. It waits only while the cluster is too far behind."""
        try:
            while True:
                # The lock keeps the outcome from arriving before its receiver is known.
                with self._lock:
                    if self._refusal:
                        raise _native.NativeError(*self._refusal)
                    native = self._native or self._open()
                    if not self._receivers:
                        _busy.add(self)
                    ticket = native.try_submit_near(data, affinity) if affinity else native.try_submit(data)
                    if ticket is not None:
                        self._receivers[ticket] = receiver
                        return ticket
                native.wait_for_room()
        except _native.NativeError as error:
            with self._lock:
                self._release_if_idle()
            raise call_error("create task", *error.args) from None

    def open_bare(self, inbox: _native.Inbox) -> _native.Lane:
        """A bare lane into the same session, for a thread that collects its own results in bulk."""
        try:
            with self._lock:
                if self._refusal:
                    raise _native.NativeError(*self._refusal)
                # What the instances print still comes through this one.
                if self._native is None:
                    self._open()
            return self._client().lane(self.session_number, self.session_id, inbox, 0, False)
        except _native.NativeError as error:
            raise call_error("create task", *error.args) from None

    def intercept(self, ticket: int) -> None:
        """For a thread that is about to wait for that task. It pays only if there is no other."""
        if len(self._receivers) == 1:
            dispatcher().intercept(self._tag, ticket)

    def cancel(self, ticket: int) -> None:
        """Stops the task. Its receiver still gets an outcome."""
        if native := self._native:
            native.cancel(ticket)

    def state_of(self, ticket: int) -> int | None:
        """The task's `TaskState`, or None if the cluster has not accepted it or its outcome has arrived."""
        self._wait_until_accepted()
        native = self._native
        task = native.task_of(ticket) if native else None
        if task is None:
            return None
        return int(self._client().task(self.session_id, task)["state"])

    def withdraw(self, tickets: Iterable[int]) -> list[int]:
        """Cancels those of the tasks that have not started, and returns their tickets."""
        unasked = set(tickets)
        withdrawn: list[int] = []
        while unasked:
            native = self._native
            if native is None:
                break
            are_all_accepted = self._wait_until_accepted()
            known = _tickets_by_task(native, unasked)
            for task in self._client().withdraw_tasks(self.session_id, list(known)):
                withdrawn.append(known[task])
            unasked.difference_update(known.values())
            # Otherwise the session was full, and now has room for more of them.
            if are_all_accepted or not known:
                break
        return withdrawn

    def count_unfinished(self) -> int:
        with self._lock:
            return sum(not receiver.done() for receiver in self._receivers.values())

    def refuse(self, reason: str, message: str) -> None:
        """Makes later submissions fail at once. Tasks already submitted are not affected."""
        with self._lock:
            self._refusal = reason, message
            self._release_if_idle()

    def drain(self) -> None:
        """Waits until no task is unfinished."""
        before_blocking()
        with self._lock:
            if not self._receivers:
                return
            idle = threading.Event()
            self._drainers.append(idle)
        idle.wait()

    def hear(self, kind: int, ticket: int, value: Any) -> None:
        if kind == PRINTED:
            if self.on_log:
                self.on_log(*value)
            return
        # A ticket has no receiver if Ctrl-C arrived just as it was submitted.
        with self._lock:
            receivers = self._receivers
            if kind == YIELDED:
                receiver = receivers.get(ticket)
                if receiver is not None:
                    receiver._yielded(ticket, *value)
                return
            for finished, outcome in enumerate(value, ticket):
                receiver = receivers.get(finished)
                if receiver is not None:
                    try:
                        receiver._finished(finished, outcome)
                    except Exception:
                        log.exception("a task's outcome could not be delivered")
                    del receivers[finished]
            self._release_if_idle()

    def _wait_until_accepted(self) -> bool:
        try:
            self._client().flush(self.session_number, _ACCEPT_PATIENCE)
        except TimeoutError:
            return False
        return True

    def _release_if_idle(self) -> None:
        if not self._receivers:
            _busy.discard(self)
            if self._refusal:
                self._native = None
            while self._drainers:
                self._drainers.pop().set()

    def _open(self) -> _native.Lane:
        events = dispatcher()
        wants_logs = self.on_log is not None
        self._tag = events.listen(self)
        client = self._client()
        self._native = client.lane(self.session_number, self.session_id, events.inbox, self._tag, wants_logs)
        return self._native

    def _reset_after_fork(self) -> None:
        receivers = self._receivers
        self._native = None
        self._lock = threading.RLock()
        self._receivers = {}
        self._drainers = []
        for receiver in receivers.values():
            receiver._forked()


def _tickets_by_task(native: _native.Lane, tickets: Iterable[int]) -> dict[int, int]:
    """Of those that the cluster has accepted, and whose outcomes have not arrived."""
    by_task = {}
    for ticket in tickets:
        task = native.task_of(ticket)
        if task is not None:
            by_task[task] = ticket
    return by_task


_lanes: weakref.WeakSet[Lane] = weakref.WeakSet()
# A lane with unfinished tasks must outlive its users, whose callbacks are still to run.
_busy: set[Lane] = set()


def _reset_after_fork() -> None:
    _busy.clear()
    for lane in list(_lanes):
        lane._reset_after_fork()


os.register_at_fork(after_in_child=_reset_after_fork)
