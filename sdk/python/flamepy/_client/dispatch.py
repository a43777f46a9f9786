"""The thread that takes events from the engine, and runs the callbacks of futures.

Callbacks are a user's code, and may block. They run on the dispatching thread, right after their
future is done. If one blocks, a new thread takes over the dispatching and the old one ends with it.
"""

import itertools
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from flamepy import _native
from flamepy._log import log

# Seconds for which callbacks may hold up results.
CALLBACK_PATIENCE = 0.01

# The kinds of event that `_native.Inbox` gives.
RESULTS = 0
YIELDED = 1
PRINTED = 2


class Listener(Protocol):
    def hear(self, kind: int, ticket: int, value: Any) -> None:
        """Takes an event of `_native.Inbox`, on whichever thread delivers it. It must not block."""


class Dispatcher:
    def __init__(self) -> None:
        self.inbox = _native.Inbox()
        self._listeners: weakref.WeakValueDictionary[int, Listener] = weakref.WeakValueDictionary()
        self._numbers = itertools.count(1)
        self._due: deque[Callable[[], object]] = deque()
        # The dispatching thread, with a number for the callback that it is in. Whoever removes the
        # entry decides, in one atomic step, whether that thread goes on dispatching.
        self._calling: dict[int, int] = {}
        self._unfinished: set[int] = set()
        # Threads that are delivering an outcome which they intercepted.
        self._intercepting: set[int] = set()
        self._has_called = threading.Event()
        self._thread: threading.Thread
        self._start_thread()
        threading.Thread(target=self._watch, name="flame-watchdog", daemon=True).start()

    def listen(self, listener: Listener) -> int:
        """The tag whose events go to the listener, for as long as something else keeps it alive."""
        tag = next(self._numbers)
        self._listeners[tag] = listener
        return tag

    def call_soon(self, callback: Callable[[], object]) -> None:
        """Runs code that may block. Any thread may ask."""
        self._due.append(callback)
        if not self.is_current_thread():
            self.inbox.wake()

    def intercept(self, tag: int, ticket: int) -> None:
        """Delivers that outcome on this thread if it is the next event and comes soon, to save a wake-up."""
        outcomes: list[Any] = []

        def deliver() -> None:
            if outcomes:
                try:
                    self._intercepting.add(threading.get_ident())
                    self._deliver([(RESULTS, tag, ticket, outcomes)])
                finally:
                    self._intercepting.discard(threading.get_ident())

        try:
            self.inbox.intercept(tag, ticket, outcomes)
            deliver()
        except BaseException:
            # After Ctrl-C, nobody else has the outcome. To deliver it twice does no harm.
            self.call_soon(deliver)
            raise

    def is_delivering(self) -> bool:
        if threading.get_ident() in self._intercepting:
            return True
        return self.is_current_thread() and not self._calling

    def is_current_thread(self) -> bool:
        return self._thread is threading.current_thread()

    def hand_over(self, thread: int) -> None:
        """Hands the dispatching to a new thread, if this one has it and is in a callback."""
        if self._calling.pop(thread, None):
            self._start_thread()

    def finish_callbacks(self, deadline: float) -> None:
        while (self._due or self._unfinished) and time.monotonic() < deadline:
            time.sleep(0.002)

    def _start_thread(self) -> None:
        self._thread = threading.Thread(target=self._dispatch, name="flame-dispatch", daemon=True)
        self._thread.start()

    def _dispatch(self) -> None:
        while True:
            self._deliver(self.inbox.take(0 if self._due else None))
            if self._due and not self._run_callbacks():
                return

    def _deliver(self, events: list[tuple[int, int, int, Any]]) -> None:
        for kind, tag, ticket, value in events:
            listener = self._listeners.get(tag)
            if listener is not None:
                try:
                    listener.hear(kind, ticket, value)
                except Exception:
                    log.exception("an event from the cluster could not be handled")

    def _run_callbacks(self) -> bool:
        """Says whether this thread is still the dispatching one."""
        thread = threading.get_ident()
        pause_at = time.monotonic() + CALLBACK_PATIENCE
        while self._due and time.monotonic() < pause_at:
            self._unfinished.add(thread)
            callback = self._due.popleft()
            self._calling[thread] = next(self._numbers)
            if not self._has_called.is_set():
                self._has_called.set()
            try:
                callback()
            except BaseException:
                log.exception("a callback raised")
            self._unfinished.discard(thread)
            if not self._calling.pop(thread, None):
                return False
        return True

    def _watch(self) -> None:
        while self._has_called.wait():
            seen = self._calling.copy()
            time.sleep(CALLBACK_PATIENCE)
            for thread, number in seen.items():
                if self._calling.get(thread) == number:
                    self.hand_over(thread)
            self._has_called.clear()
            if self._calling:
                self._has_called.set()


_current: Dispatcher | None = None
_starting = threading.Lock()


def dispatcher() -> Dispatcher:
    """This process's dispatcher, started on first use."""
    global _current
    with _starting:
        if _current is None:
            _current = Dispatcher()
        return _current


def call_outside_dispatch(callback: Callable[[], object]) -> None:
    """Calls it now, unless that would hold up the events being delivered."""
    if _current and _current.is_delivering():
        _current.call_soon(callback)
    else:
        callback()


def before_blocking() -> None:
    """A callback that is about to wait for a result hands over the dispatching, ahead of the watchdog."""
    if _current:
        _current.hand_over(threading.get_ident())


def finish_callbacks(deadline: float) -> None:
    if _current:
        _current.finish_callbacks(deadline)


def _forget_after_fork() -> None:
    global _current, _starting
    _current = None
    _starting = threading.Lock()


os.register_at_fork(after_in_child=_forget_after_fork)
