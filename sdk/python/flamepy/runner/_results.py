"""The future of a call."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from concurrent import futures
from queue import SimpleQueue
from typing import Any, NoReturn

from flamepy._dispatch import before_blocking
from flamepy._failures import Outcome, task_error
from flamepy._futures import TaskFuture
from flamepy.core.cache import ObjectRef, get_object
from flamepy.core.types import FlameError, FlameErrorCode
from flamepy.runner._encoding import PICKLE_START, decode_result, deferred_result, detach, store_pickle


class CallFuture(TaskFuture[Any]):
    """Its result is the task's output, not yet decoded."""

    # Few tasks yield, so these are made on first use.
    _yields: dict[int, bytes] | None = None
    _readers: tuple[SimpleQueue[object], ...] = ()

    def _finished(self, ticket: int, outcome: Outcome) -> None:
        if isinstance(outcome, tuple):
            self.set_exception(task_error(outcome))
        else:
            self.set_result(detach(outcome or b"")[0])
            self._yields = None

    def _yielded(self, ticket: int, index: int, data: bytes) -> None:
        if self._yields is None:
            self._yields = {}
        self._yields[index] = data
        for reader in self._readers:
            reader.put(None)

    def yields(self) -> Iterator[bytes]:
        """What the task yields while it runs, up to the first that was missed. It ends with the task."""
        news: SimpleQueue[object] = SimpleQueue()
        with self._condition:
            self._readers += (news,)
        self.add_done_callback(news.put)
        index = 0
        while True:
            was_done = self.done()
            while (data := (self._yields or {}).get(index)) is not None:
                yield data
                index += 1
            if was_done:
                return
            before_blocking()
            news.get()


class ObjectFuture:
    """The result of a call, now or later. It can be awaited, or given to another call as an argument."""

    __slots__ = ("__weakref__", "_future", "_prefix", "_ref")

    def __init__(self, future: futures.Future[Any], _prefix: str = "") -> None:
        """`future` gives an `ObjectRef`, or an encoded one."""
        self._future = future
        self._prefix = _prefix
        self._ref: ObjectRef | None = None

    def get(self, timeout: float | None = None) -> Any:
        """The value. After `timeout` seconds it raises `TimeoutError`, and the task carries on."""
        output = self._output(timeout)
        return get_object(output) if isinstance(output, ObjectRef) else decode_result(output)

    def ref(self) -> ObjectRef:
        """The value's place in the cache, which any client can read until the Runner closes."""
        output = self._output(None)
        if isinstance(output, ObjectRef):
            return output
        if not output.startswith(PICKLE_START):
            return ObjectRef.decode(output)
        stored = store_pickle(self._prefix, [output])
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
        count = 0
        if isinstance(self._future, CallFuture):
            for data in self._future.yields():
                yield decode_result(data)
                count += 1
        items = self.get()
        if not isinstance(items, list):
            raise TypeError(f"stream() needs a generator task, and this one returned {type(items).__name__}")
        yield from items[count:]

    def __await__(self) -> Generator[Any, None, Any]:
        import asyncio

        if not self.done():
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

    def _output(self, timeout: float | None) -> bytes | ObjectRef:
        try:
            return self._ref or self._future.result(timeout)
        except FlameError as error:
            # The frames of the waiting say nothing about the failure.
            raise error.with_traceback(None) from error.__cause__
        except futures.CancelledError:
            raise FlameError(FlameErrorCode.INTERNAL, "the task was cancelled", "CANCELLED") from None
        except futures.TimeoutError:
            # Before Python 3.11 this is not the built-in class.
            raise TimeoutError(f"the task has not ended after {timeout} seconds, and carries on") from None

    def _inline(self) -> bytes | None:
        output = self._output(None)
        return output if isinstance(output, bytes) and output.startswith(PICKLE_START) else None

    def _as_argument(self) -> object:
        output = self._inline()
        # A value that is itself a reference must reach the task as one, and not be fetched in its turn.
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
