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
        """This is a forked child, where no outcome will come and any lock may be held for ever."""


class Lane:
    """Tasks start in the order of their tickets. It costs nothing until used, and works after a fork.

    Set `on_log` before the first task to hear what the session's instances print.
    """

    def __init__(self, client: Callable[[], _native.Client], session_key: int, session_id: str) -> None:
        self.session_key = session_key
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
                self._rest_if_idle()
            raise call_error("create task", *error.args) from None

    def beside(self, inbox: _native.Inbox) -> _native.Lane:
        """A bare lane into the same session, for a thread that collects its own results in bulk."""
        try:
            with self._lock:
                if self._refusal:
                    raise _native.NativeError(*self._refusal)
                # What the instances print still comes through this one.
                if self._native is None:
                    self._open()
            return self._client().lane(self.session_key, self.session_id, inbox, 0, False)
        except _native.NativeError as error:
            raise call_error("create task", *error.args) from None

    def claim(self, ticket: int) -> None:
        """For a thread that is about to wait for that task. It pays only if there is no other."""
        if len(self._receivers) == 1:
            dispatcher().claim(self._tag, ticket)

    def cancel(self, ticket: int) -> None:
        """Stops the task. Its receiver still gets an outcome."""
        if native := self._native:
            native.cancel(ticket)

    def state_of(self, ticket: int) -> int | None:
        """The task's `TaskState`, or None if the cluster has not accepted it or its outcome has arrived."""
        self._wait_until_accepted()
        native = self._native
        task = native.task_of(ticket) if native else None
        return None if task is None else int(self._client().task(self.session_id, task)["state"])

    def withdraw(self, tickets: Iterable[int]) -> list[int]:
        """Cancels those of the tasks that have not started, and returns their tickets."""
        unasked, withdrawn = set(tickets), list[int]()
        while unasked and (native := self._native):
            are_all_accepted = self._wait_until_accepted()
            known = {task: ticket for ticket in unasked if (task := native.task_of(ticket)) is not None}
            withdrawn += (known[task] for task in self._client().withdraw_tasks(self.session_id, list(known)))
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
            self._rest_if_idle()

    def drain(self) -> None:
        """Waits until no task is unfinished."""
        before_blocking()
        with self._lock:
            if not self._receivers:
                return
            self._drainers.append(idle := threading.Event())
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
                if (receiver := receivers.get(ticket)) is not None:
                    receiver._yielded(ticket, *value)
                return
            for finished, outcome in enumerate(value, ticket):
                if (receiver := receivers.get(finished)) is not None:
                    try:
                        receiver._finished(finished, outcome)
                    except Exception:
                        log.exception("a task's outcome could not be delivered")
                    del receivers[finished]
            self._rest_if_idle()

    def _wait_until_accepted(self) -> bool:
        try:
            self._client().flush(self.session_key, _ACCEPT_PATIENCE)
        except TimeoutError:
            return False
        return True

    def _rest_if_idle(self) -> None:
        if not self._receivers:
            _busy.discard(self)
            if self._refusal:
                self._native = None
            while self._drainers:
                self._drainers.pop().set()

    def _open(self) -> _native.Lane:
        events, logs = dispatcher(), self.on_log is not None
        tag = self._tag = events.listen(self)
        self._native = self._client().lane(self.session_key, self.session_id, events.inbox, tag, logs)
        return self._native

    def _reset_after_fork(self) -> None:
        receivers = self._receivers
        self._native, self._lock, self._receivers, self._drainers = None, threading.RLock(), {}, []
        for receiver in receivers.values():
            receiver._forked()


_lanes: weakref.WeakSet[Lane] = weakref.WeakSet()
# A lane with unfinished tasks must outlive its users, whose callbacks are still to run.
_busy: set[Lane] = set()


def _reset_after_fork() -> None:
    _busy.clear()
    for lane in list(_lanes):
        lane._reset_after_fork()


os.register_at_fork(after_in_child=_reset_after_fork)
