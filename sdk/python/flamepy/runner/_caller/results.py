"""The future of a call."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterable, Iterator
from concurrent import futures
from queue import SimpleQueue
from typing import Any, NamedTuple, NoReturn

from flamepy._client.dispatch import before_blocking, dispatcher
from flamepy._client.futures import TaskFuture
from flamepy._failures import Failure, Outcome, details_of, task_error
from flamepy.core.cache import ObjectRef
from flamepy.core.types import FlameError, FlameErrorCode
from flamepy.runner._caller.state_news import StateNews
from flamepy.runner._caller.streams import StreamReader
from flamepy.runner._caller.unread import Unread, UnreadFailures
from flamepy.runner._shared.encoding import (
    PICKLE_START,
    Note,
    decode_result,
    deferred_result,
    detach,
    split_note,
)
from flamepy.runner._shared.store import Store

# For futures that are made by hand.
_ANY_STORE = Store()


class Origin(NamedTuple):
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

    def __init__(self, origin: Origin, method: str | None = None) -> None:
        TaskFuture.__init__(self)
        self._origin = origin
        self._method = method

    def set_exception(self, exception: BaseException | None) -> None:
        is_cancellation = getattr(exception, "reason", None) == "CANCELLED"
        with self._condition:
            if exception is not None and not is_cancellation and not self.done():
                self._unread = Unread(self._origin.unread, self._method, exception)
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
        if isinstance(outcome, tuple):
            self._failure = outcome
            self._resolve_after(details_of(outcome).get("note"), None)
            return
        output, attachment = detach(outcome or b"")
        if attachment is None:
            self.set_result(output)
            self._yields = None
        else:
            self._resolve_after(split_note(attachment)[1], output)

    def _resolve_after(self, note: Note | None, output: bytes | None) -> None:
        """The caller hears of lost state before it can read an answer from fresh state."""
        news = self._origin.news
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


class ObjectFuture:
    """The result of a call, now or later. It can be awaited, or given to another call as an argument."""

    __slots__ = ("__weakref__", "_future", "_ref")

    def __init__(self, future: futures.Future[Any]) -> None:
        """`future` gives an `ObjectRef`, or an encoded one."""
        self._future = future
        self._ref: ObjectRef | None = None

    def get(self, timeout: float | None = None) -> Any:
        """The value. After `timeout` seconds it raises `TimeoutError`, and the task carries on."""
        output = self._output(timeout)
        if isinstance(output, ObjectRef):
            return self._store.fetch(output)
        return decode_result(self._store, output)

    def ref(self) -> ObjectRef:
        """The value's location in the cache, which any client can read until the Runner closes."""
        output = self._output(None)
        if isinstance(output, ObjectRef):
            return output
        if not output.startswith(PICKLE_START):
            return ObjectRef.decode(output)
        stored = self._store.put_pickle([output])
        # Of two threads that ask at once, both get the first's.
        self._ref = self._ref or stored
        return self._ref

    def wait(self, timeout: float | None = None) -> None:
        """Like `get`, without fetching the value."""
        self._output(timeout)

    def done(self) -> bool:
        return self._future.done()

    def cancel(self) -> bool:
        """Stops the task, even if it is running. False if it has already ended."""
        return self._future.cancel()

    def stream(self) -> Iterator[Any]:
        """What a generator task yields, as it is yielded. `get` gives the same items as a list."""
        reader = StreamReader(self._store)
        if isinstance(self._future, CallFuture):
            yield from reader.new_items(self._future.yields())
        if reader.has_read_any():
            self.wait()
            yield from reader.rest(self._future.result())
            return
        items = self.get()
        if not isinstance(items, list):
            raise TypeError(f"stream() needs a generator task, and this one returned {type(items).__name__}")
        yield from items

    def __await__(self) -> Generator[Any, None, Any]:
        import asyncio

        if not self.done():
            # A failure is raised below, with the task's own type.
            with contextlib.suppress(Exception):
                yield from asyncio.wrap_future(self._future).__await__()
        if self._inline():
            return self.get()
        return (yield from asyncio.to_thread(self.get).__await__())

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "an ObjectFuture cannot be pickled: pass it as an argument by itself, not inside a container, "
            "or use its ref() or get()"
        )

    def __repr__(self) -> str:
        return f"<ObjectFuture {'done' if self.done() else 'pending'}>"

    @property
    def _store(self) -> Store:
        return self._future._origin.store if isinstance(self._future, CallFuture) else _ANY_STORE

    def _output(self, timeout: float | None) -> bytes | ObjectRef:
        try:
            return self._ref or self._future.result(timeout)
        except Exception as error:
            raised = self._error_to_raise(error, timeout)
        # The frames of the waiting say nothing about the failure.
        raise raised.with_traceback(None) from raised.__cause__

    def _error_to_raise(self, error: Exception, timeout: float | None) -> BaseException:
        future = self._future
        if isinstance(error, FlameError):
            error = future.read_error(error) if isinstance(future, CallFuture) else error
        elif isinstance(error, futures.CancelledError):
            return FlameError(FlameErrorCode.INTERNAL, "the task was cancelled", "CANCELLED")
        elif isinstance(error, futures.TimeoutError):
            # Before Python 3.11 this is not the built-in class.
            return TimeoutError(f"the task has not ended after {timeout} seconds, and carries on")
        if isinstance(future, CallFuture):
            future.mark_as_read()
        return error

    def _inline(self) -> bytes | None:
        output = self._output(None)
        return output if isinstance(output, bytes) and output.startswith(PICKLE_START) else None

    def _as_argument(self) -> object:
        output = self._inline()
        # A value that is itself a reference must reach the task as one, and not be fetched itself.
        return deferred_result(output) if output and b"endpoint" not in output else self.ref()


class ObjectFutureIterator:
    """Yields each future once, as it ends, whether or not it succeeded."""

    def __init__(self, futures: Iterable[ObjectFuture]) -> None:
        self._futures = {future._future: future for future in futures}

    def __iter__(self) -> Iterator[ObjectFuture]:
        ended: SimpleQueue[futures.Future[Any]] = SimpleQueue()
        for future in self._futures:
            future.add_done_callback(ended.put)
        for _ in self._futures:
            before_blocking()
            yield self._futures[ended.get()]
