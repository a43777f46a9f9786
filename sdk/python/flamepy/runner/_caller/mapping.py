"""`map`: one task for each item, submitted and collected in batches, without a future for each."""

from __future__ import annotations

import contextlib
import itertools
import pickle
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from flamepy import _native
from flamepy._client.dispatch import RESULTS, before_blocking, dispatcher
from flamepy._failures import Outcome, attempting, task_error
from flamepy._pickling.reader import TOO_SHORT_FOR_CODE
from flamepy.core.cache import ObjectRef
from flamepy.core.types import FlameError, FlameErrorCode
from flamepy.runner._caller.call_future import CallFuture
from flamepy.runner._caller.calls import Submitter
from flamepy.runner._caller.results import ObjectFuture
from flamepy.runner._shared.encoding import (
    INLINE_LIMIT,
    PICKLE_START,
    SCALARS,
    are_plain,
    encode_call,
    encode_plain_call,
    size_of,
    take_result,
)
from flamepy.runner._shared.store import Store

# Tasks in flight. Each result widens the window by one, so a consumer that stops early wastes little.
_FIRST_WINDOW = 1024
_WIDEST_WINDOW = 16384
# Large items narrow the window to about this many bytes, but always leave a few to run side by side.
_WINDOW_BYTES = 256 << 20
_NARROWEST_WINDOW = 16
# Items are taken in batches that double while they are this quick, so a slow iterable holds none back.
_LARGEST_BATCH = 512
_QUICK_SECONDS = 0.005


class Map:
    """It has a lane and an inbox of its own, which the consumer's thread reads."""

    def __init__(self, submitter: Submitter) -> None:
        self._submitter = submitter
        self._store = submitter.shared.store
        self._inbox = _native.Inbox()
        self._lane = submitter.lane.open_bare(self._inbox)
        self._tickets = 0
        # Each unanswered item's ticket or, if it needs one, its future.
        self._in_flight: deque[int | ObjectFuture] = deque()
        self._arrived: dict[int | ObjectFuture, Outcome] = {}
        self._batch = 1
        self._batch_bytes = 0
        self._window_for_bytes = _WIDEST_WINDOW
        # Whether its service has closed.
        self.is_closed = False

    def results(self, iterable: Iterable[Any]) -> Generator[Any, None, None]:
        """Cancels what is still in flight when an item fails or the consumer stops."""
        if self.is_closed:
            message = "map is lazy, and its service was closed before it began; read it before closing"
            raise FlameError(FlameErrorCode.INVALID_STATE, message)
        in_flight = self._in_flight
        arrived = self._arrived
        items = iter(iterable)
        has_more = True
        window = _FIRST_WINDOW
        with attempting("map"):
            try:
                while has_more or in_flight:
                    room = min(window, _WIDEST_WINDOW, self._window_for_bytes) - len(in_flight)
                    may_submit = has_more and room > 0
                    if may_submit:
                        has_more = self._submit(items, min(room, self._batch))
                    self._collect(wait=not may_submit)
                    while in_flight and in_flight[0] in arrived:
                        output = arrived.pop(in_flight.popleft())
                        window += 1
                        # No reference is this short.
                        if type(output) is bytes and len(output) < TOO_SHORT_FOR_CODE:
                            yield pickle.loads(output)
                        else:
                            yield _value_of(self._store, output)
            finally:
                self._cancel()
                self._discard_unread()
                in_flight.clear()

    def count_unfinished(self) -> int:
        """Apart from the items that have a future of their own."""
        return sum(type(task) is int and task not in self._arrived for task in self._in_flight.copy())

    def _submit(self, items: Iterator[Any], count: int) -> bool:
        """Says whether there may be more items."""
        started = time.monotonic()
        self._batch_bytes = 0
        calls = [
            encode_plain_call((None, (item,), None)) if type(item) in SCALARS else self._encode(item)
            for item in itertools.islice(items, count)
        ]
        is_quick = time.monotonic() - started < _QUICK_SECONDS
        self._batch = min(2 * self._batch, _LARGEST_BATCH) if is_quick else max(self._batch // 2, 1)
        self._window_for_bytes = max(_WINDOW_BYTES * count // (self._batch_bytes + 1), _NARROWEST_WINDOW)
        for kind, run in itertools.groupby(calls, type):
            if kind is bytes:
                self._send(list(run))  # type: ignore[arg-type]
            else:
                self._in_flight.extend(run)  # type: ignore[arg-type]
        return len(calls) == count

    def _encode(self, item: Any) -> bytes | ObjectFuture:
        args = (item,)
        if are_plain(args):
            return encode_plain_call((None, args, None))
        if isinstance(item, ObjectFuture):
            return self._submitter.call(None, args, {})
        call = encode_call((None, args, None))
        size = size_of(call)
        self._batch_bytes += size
        if size <= INLINE_LIMIT:
            return b"".join(call)
        future = CallFuture(self._submitter.shared)
        self._submitter.send(future, call)
        return ObjectFuture(future)

    def _send(self, calls: list[bytes]) -> None:
        while True:
            taken = self._lane.submit_some(calls)
            self._in_flight.extend(range(self._tickets, self._tickets + taken))
            self._tickets += taken
            calls = calls[taken:]
            if not calls:
                return
            self._lane.wait_for_room()

    def _collect(self, wait: bool) -> None:
        first = self._in_flight[0] if self._in_flight else None
        if isinstance(first, ObjectFuture) and (wait or first.done()):
            first.wait()
            self._arrived[first] = first._future.result()
            wait = False
        if wait:
            before_blocking()
        self._receive(None if wait else 0)

    def _receive(self, timeout: float | None) -> None:
        for kind, _, ticket, outcomes in self._inbox.take(timeout):
            if kind == RESULTS:
                self._arrived.update(enumerate(outcomes, ticket))

    def _cancel(self) -> None:
        # Last first, so that stopping one task does not start the next.
        for task in reversed(self._in_flight):
            if isinstance(task, ObjectFuture):
                task.cancel()
                # Like the failures of the other items after the first, it was not asked for.
                with contextlib.suppress(Exception):
                    task.wait(0)
            elif task not in self._arrived:
                self._lane.cancel(task)

    def _discard_unread(self) -> None:
        """A result that crosses with its cancellation is missed, and goes when the Runner closes."""
        self._receive(0)
        for task in self._in_flight:
            if isinstance(task, ObjectFuture) and not (task._future.cancelled() or task._future.exception()):
                self._arrived[task] = task._future.result()
        outputs = (output for output in self._arrived.values() if isinstance(output, bytes))
        if stored := [output for output in outputs if not output.startswith(PICKLE_START)]:
            dispatcher().call_soon(lambda: _discard_all(self._store, stored))


def _value_of(store: Store, outcome: Outcome) -> Any:
    if isinstance(outcome, tuple):
        raise task_error(outcome, may_unpickle=True)
    return take_result(store, outcome or b"")


def _discard_all(store: Store, outputs: list[bytes]) -> None:
    for output in outputs:
        store.discard(ObjectRef.decode(output))
