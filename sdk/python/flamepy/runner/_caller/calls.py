"""Turning calls into tasks, at once or when the futures among their arguments have ended."""

from __future__ import annotations

import os
import pickle
import threading
from collections import deque
from collections.abc import Iterable
from typing import Any

from flamepy._client.dispatch import dispatcher
from flamepy._client.lanes import Lane
from flamepy._pickling.special import Deferred
from flamepy._pickling.writer import Pickler, Pieces, pickled
from flamepy._task_errors import retold
from flamepy.core.types import FlameError
from flamepy.runner._caller.call_future import CallFuture, SharedByCalls
from flamepy.runner._caller.results import ObjectFuture
from flamepy.runner._shared.encoding import (
    INLINE_LIMIT,
    SCALARS,
    are_plain,
    encode_call,
    encode_plain_call,
    size_of,
)

_INPUT_FAILED = "an input of this call failed: "


class Submitter:
    """Submits the calls of one service. If `is_ordered`, none overtakes one that waits for its inputs."""

    def __init__(self, lane: Lane, shared: SharedByCalls, is_ordered: bool) -> None:
        self.lane = lane
        self.shared = shared
        self._is_ordered = is_ordered
        # A call leaves this only once it is submitted, so an empty queue means there is none to wait for.
        self.queue: deque[_PendingCall] = deque()
        self._advancing = threading.RLock()

    def call(self, method: str | None, args: tuple[Any, ...], kwargs: dict[str, Any]) -> ObjectFuture:
        future = CallFuture(self.shared, method)
        self.submit(future, method, args, kwargs)
        return ObjectFuture(future)

    def submit(
        self,
        future: CallFuture,
        method: str | None,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        generators: list[object] | None = None,
    ) -> None:
        """The random generators that the call copies are added to `generators`."""
        values = (*args, *kwargs.values()) if kwargs else args
        if not self.queue and are_plain(values):
            future._submit(self.lane, encode_plain_call((method, args or None, kwargs or None)))
        elif self.queue or any(isinstance(value, ObjectFuture) for value in values):
            self._defer(_PendingCall(self, future, method, args, kwargs))
        else:
            self.send(future, encode_call((method, args or None, kwargs or None), generators))

    def send(self, future: CallFuture, call: Pieces) -> None:
        if size_of(call) <= INLINE_LIMIT:
            future._submit(self.lane, b"".join(call))
            return
        store = self.shared.store
        stored = store.put_pickle(call)
        try:
            future._submit(self.lane, stored.encode())
        except FlameError:
            store.discard(stored)
            raise
        future.add_done_callback(lambda _: store.discard(stored))

    def release(self, call: _PendingCall) -> None:
        """The call no longer waits for anything but the calls ahead of it."""
        if not self._is_ordered:
            call.send()
            _pending.discard(call)
            return
        with self._advancing:
            while self.queue:
                first = self.queue[0]
                if not first.is_ready():
                    break
                first.send()
                # If that failed, a callback may have come through here in the meantime.
                if self.queue and self.queue[0] is first:
                    self.queue.popleft()
                    _pending.discard(first)

    def count_pending(self) -> int:
        """The calls that still wait for a future among their arguments."""
        return sum(call._submitter is self and not call._future.done() for call in _pending.copy())

    def forget_queue(self) -> None:
        """In a forked child, where the calls in it are the parent's to send."""
        self.queue = deque()
        self._advancing = threading.RLock()

    def _defer(self, call: _PendingCall) -> None:
        if self._is_ordered:
            self.queue.append(call)
        call.watch()


class _PendingCall:
    def __init__(
        self,
        submitter: Submitter,
        future: CallFuture,
        method: str | None,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> None:
        self._submitter = submitter
        self._future = future
        self._method = method
        self._args = [_frozen(f"args[{at}]", value) for at, value in enumerate(args)]
        self._kwargs = {name: _frozen(name, value) for name, value in kwargs.items()}
        self._inputs = [value for value in (*args, *kwargs.values()) if isinstance(value, ObjectFuture)]
        self._awaited = {value._future for value in self._inputs if not value.done()}
        self._unsent = threading.Lock()
        _pending.add(self)

    def watch(self) -> None:
        self._fail_with_any(value for value in self._inputs if value.done())
        if self.is_ready():
            self._submitter.release(self)
            return
        for awaited in (self._future, *self._awaited):
            awaited.add_done_callback(self._hear_soon)

    def is_ready(self) -> bool:
        return not self._awaited or self._future.done()

    def send(self) -> None:
        if not self._unsent.acquire(blocking=False):
            return
        try:
            if not self._future.done():
                args = tuple(map(_argument, self._args))
                kwargs = {name: _argument(value) for name, value in self._kwargs.items()}
                self._submitter.send(self._future, encode_call((self._method, args or None, kwargs or None)))
        except Exception as error:
            self._future.set_exception(error)
        # Otherwise the last future of a chain would keep every result before it alive.
        self._args = []
        self._kwargs = {}
        self._inputs = []

    def abandon(self) -> None:
        """In a forked child, where its inputs never arrive."""
        self._submitter.forget_queue()
        self._future._forked()

    def _hear_soon(self, ended: Any) -> None:
        """Going through the dispatcher keeps a failure from recursing down a long chain of calls."""
        dispatcher().call_soon(lambda: self._hear(ended))

    def _hear(self, ended: Any) -> None:
        if ended is not self._future:
            self._fail_with_any([ObjectFuture(ended)])
            self._awaited.discard(ended)
        if self.is_ready():
            self._submitter.release(self)

    def _fail_with_any(self, ended: Iterable[ObjectFuture]) -> None:
        try:
            for value in ended:
                value.wait()
        except Exception as cause:
            self._future.set_exception(_input_failure(cause))


_pending: set[_PendingCall] = set()


def _abandon_after_fork() -> None:
    while _pending:
        _pending.pop().abandon()


os.register_at_fork(after_in_child=_abandon_after_fork)


def _frozen(name: str, value: Any) -> Any:
    """An argument as it is now, since the caller may change it before the call is sent."""
    if isinstance(value, ObjectFuture | str | bytes) or type(value) in SCALARS:
        return value
    return Deferred(pickle.loads, b"".join(pickled(value, Pickler, lambda: {name: value})))


def _argument(value: Any) -> Any:
    return value._as_argument() if isinstance(value, ObjectFuture) else value


def _input_failure(cause: Exception) -> Exception:
    if not isinstance(cause, FlameError) or cause.message.startswith(_INPUT_FAILED):
        return cause.with_traceback(None)
    error = retold(cause, _INPUT_FAILED + cause.message)
    error.__cause__ = cause.with_traceback(None)
    return error
