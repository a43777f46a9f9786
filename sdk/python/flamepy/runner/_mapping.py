"""`map`: one task for each item, without a future for each."""

from __future__ import annotations

import pickle
from collections import deque
from collections.abc import Generator, Iterable
from queue import SimpleQueue
from typing import Any

from flamepy._dispatch import before_blocking
from flamepy._failures import Outcome, task_error
from flamepy.core.cache import ObjectRef
from flamepy.runner._calls import Caller, are_plain
from flamepy.runner._encoding import (
    INLINE_LIMIT,
    PICKLE_START,
    discard,
    encode_call,
    encode_plain_call,
    fetch_once,
    size_of,
)
from flamepy.runner._results import CallFuture, ObjectFuture

# Tasks in flight. Each result widens the window by one, so a consumer that stops early wastes little.
_FIRST_WINDOW, _WIDEST_WINDOW = 1024, 16384
# An item counts as one more task for each of these in its size, so the window bounds bytes too,
_BYTES_PER_PLACE = 16 << 10
# but huge items still run side by side.
_MOST_PLACES = _FIRST_WINDOW // 16


class _Outcomes:
    """Holds outcomes until their turn."""

    def __init__(self) -> None:
        self.arrived: dict[int, Outcome] = {}
        self._wanted = -1
        self._bell: SimpleQueue[None] = SimpleQueue()
        self._is_forked = False

    def wait_for(self, ticket: int) -> None:
        before_blocking()
        self._wanted = ticket
        while ticket not in self.arrived:
            if self._is_forked:
                self.arrived[ticket] = "INVALID_STATE", "a map cannot go on in a forked child", None
            else:
                self._bell.get()

    def _finished(self, ticket: int, outcome: Outcome) -> None:
        self.arrived[ticket] = outcome
        if ticket == self._wanted:
            self._bell.put(None)

    def _yielded(self, ticket: int, index: int, data: bytes) -> None:
        """A generator's items also come with its result."""

    def _forked(self) -> None:
        self._is_forked = True


def mapped(caller: Caller, items: Iterable[Any]) -> Generator[Any, None, None]:
    """Cancels what is still in flight when an item fails or the consumer stops."""
    outcomes = _Outcomes()
    arrived, submit = outcomes.arrived, caller.lane.submit
    # A ticket or, for an item that needs one, a future; and the places that it takes.
    flying: deque[tuple[Any, int]] = deque()
    room = window = _FIRST_WINDOW

    def start(item: Any) -> tuple[int | ObjectFuture, int]:
        if caller.line or isinstance(item, ObjectFuture):
            return caller.call(None, (item,), {}), 1
        call = encode_call((None, (item,), None))
        size = size_of(call)
        places = min(1 + size // _BYTES_PER_PLACE, _MOST_PLACES)
        if size <= INLINE_LIMIT:
            return submit(b"".join(call), outcomes), places
        caller.send(future := CallFuture(), call)
        return ObjectFuture(future), places

    def result(task: int | ObjectFuture) -> Any:
        if isinstance(task, int):
            if task not in arrived:
                outcomes.wait_for(task)
            output = arrived.pop(task)
        else:
            task.wait()
            output = task._future.result()
        if not isinstance(output, bytes):
            raise task_error(output or ("INTERNAL", "the task gave no output", None))
        return pickle.loads(output) if output.startswith(PICKLE_START) else _take_stored(output)

    try:
        for item in items:
            args = (item,)
            if are_plain(args) and not caller.line:
                flying.append((submit(encode_plain_call((None, args, None)), outcomes), 1))
            else:
                flying.append(start(item))
            room -= flying[-1][1]
            while flying and (room <= 0 or flying[0][0] in arrived):
                task, places = flying[0]
                value = result(task)
                flying.popleft()
                room += places
                if window < _WIDEST_WINDOW:
                    window, room = window + 1, room + 1
                yield value
        while flying:
            value = result(flying[0][0])
            flying.popleft()
            yield value
    finally:
        # Last first, so that stopping one task does not start the next.
        for task, _ in reversed(flying):
            if not isinstance(task, int):
                task.cancel()
            elif task not in arrived:
                caller.lane.cancel(task)


def _take_stored(output: bytes) -> Any:
    """Nobody else has this reference, so the object can go as soon as it is read."""
    ref = ObjectRef.decode(output)
    value = fetch_once(ref)
    discard(ref)
    return value
