"""The result of a call, as a program holds it."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Generator, Iterable, Iterator
from concurrent import futures
from queue import SimpleQueue
from typing import Any, NoReturn

from flamepy._client.dispatch import before_blocking
from flamepy._pickling.reader import TOO_SHORT_FOR_CODE
from flamepy.core.cache import ObjectRef
from flamepy.core.types import FlameError, FlameErrorCode
from flamepy.runner._caller.call_future import CallFuture
from flamepy.runner._caller.streams import StreamReader
from flamepy.runner._shared.encoding import (
    PICKLE_START,
    decode_result,
    deferred_result,
)
from flamepy.runner._shared.store import Store

# For futures that are made by hand.
_ANY_STORE = Store()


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
        if len(output) < TOO_SHORT_FOR_CODE and output.startswith(PICKLE_START):
            return pickle.loads(output)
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
        return self._future._shared.store if isinstance(self._future, CallFuture) else _ANY_STORE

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
