"""The future of a call's task, with what the task has yielded. An `ObjectFuture` decodes its result."""

from __future__ import annotations

from collections.abc import Iterator
from queue import SimpleQueue
from typing import Any, NamedTuple

from flamepy._client.dispatch import before_blocking, dispatcher
from flamepy._client.futures import TaskFuture
from flamepy._failures import Failure, Outcome, details_of, task_error
from flamepy.core.types import FlameError
from flamepy.runner._caller.state_news import StateNews
from flamepy.runner._caller.unread import Unread, UnreadFailures
from flamepy.runner._shared.encoding import (
    HAS_ATTACHMENT,
    Note,
    detach,
    split_note,
)
from flamepy.runner._shared.store import Store


class SharedByCalls(NamedTuple):
    """What the calls of one service share."""

    store: Store
    unread: UnreadFailures
    news: StateNews


class CallFuture(TaskFuture[Any]):
    """Its result is the task's output, not yet decoded."""

    # Few tasks yield or fail, so these are made on first use.
    _yields: dict[int, bytes] | None = None
    _readers: tuple[SimpleQueue[object], ...] = ()
    _unread: Unread | None = None
    _failure: Failure | None = None

    def __init__(self, shared: SharedByCalls, method: str | None = None) -> None:
        TaskFuture.__init__(self)
        self._shared = shared
        self._method = method

    def set_exception(self, exception: BaseException | None) -> None:
        is_cancellation = getattr(exception, "reason", None) == "CANCELLED"
        with self._condition:
            if exception is not None and not is_cancellation and not self.done():
                self._unread = Unread(self._shared.unread, self._method, exception)
        super().set_exception(exception)

    def mark_as_read(self) -> None:
        if self._unread and self.done():
            self._unread.dismiss()

    def read_error(self, error: FlameError) -> FlameError:
        """With the task's own type. That takes unpickling, which must not hold up other results."""
        if failure := self._failure:
            self._exception = task_error(failure, may_unpickle=True)
            self._failure = None
        return self._exception if isinstance(self._exception, FlameError) else error

    def _finished(self, ticket: int, outcome: Outcome) -> None:
        if type(outcome) is bytes and not outcome.endswith(HAS_ATTACHMENT):
            self.set_result(outcome)
            self._yields = None
        elif isinstance(outcome, tuple):
            self._failure = outcome
            self._resolve_after(details_of(outcome).get("note"), None)
        else:
            output, attachment = detach(outcome or b"")
            _, note = split_note(attachment or b"")
            self._resolve_after(note, output)

    def _resolve_after(self, note: Note | None, output: bytes | None) -> None:
        """The caller hears of lost state before it can read an answer from fresh state."""
        news = self._shared.news
        must_ask = news.hear(note) if note else False
        if not must_ask:
            self._resolve_as(output)
            return

        def ask_and_resolve() -> None:
            try:
                news.ask_the_cluster()
            finally:
                self._resolve_as(output)

        dispatcher().call_soon(ask_and_resolve)

    def _resolve_as(self, output: bytes | None) -> None:
        if self._failure:
            self.set_exception(task_error(self._failure))
        else:
            self.set_result(output)
            self._yields = None

    def _forked(self) -> None:
        super()._forked()
        self.mark_as_read()

    def _yielded(self, ticket: int, index: int, data: bytes) -> None:
        # Each attempt counts from 0, and gets a dictionary of its own.
        if not self._yields or index <= next(reversed(self._yields)):
            self._yields = {}
        self._yields[index] = data
        for reader in self._readers:
            reader.put(None)

    def yields(self) -> Iterator[tuple[int, bytes]]:
        """What each attempt yields while it runs, up to the first that was missed. It ends with the task."""
        news: SimpleQueue[object] = SimpleQueue()
        with self._condition:
            self._readers += (news,)
        self.add_done_callback(news.put)
        attempt = None
        index = 0
        while True:
            was_done = self.done()
            if self._yields is not attempt:
                attempt = self._yields
                index = 0
            if attempt and index in attempt:
                yield index, attempt[index]
                index += 1
            elif was_done:
                return
            else:
                before_blocking()
                news.get()
