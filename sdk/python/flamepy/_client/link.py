"""A connection's native client and lanes, through forks and up to the interpreter's exit."""

import atexit
import contextlib
import os
import sys
import threading
import time
import weakref
from concurrent import futures

from flamepy import _native
from flamepy._client import informed
from flamepy._client.dispatch import before_blocking, finish_callbacks
from flamepy._client.lanes import Lane
from flamepy._errors import FlameError, FlameErrorCode
from flamepy._log import log
from flamepy._paths import EXECUTABLE

# Seconds for which a read, a close or an exiting process waits for earlier tasks to be accepted.
FLUSH_PATIENCE = 5.0


class Link:
    """With no endpoint it uses the configured one, else the local cluster, which it starts if need be."""

    def __init__(self, settings: _native.Settings, endpoint: str | None, ca_file: str | None) -> None:
        self.is_closed = False
        self._settings = settings
        self._endpoint = endpoint
        # A forked child connects anew, perhaps from another directory.
        self._ca_file = os.path.abspath(ca_file) if ca_file else None
        self._native: _native.Client | None = None
        self._lock = threading.RLock()
        self._lanes: weakref.WeakValueDictionary[int, Lane] = weakref.WeakValueDictionary()
        _links.add(self)

    def client(self) -> _native.Client:
        """This process's own, made on first use."""
        if client := self._native:
            return client
        with self._lock:
            if self.is_closed:
                raise FlameError(FlameErrorCode.INVALID_STATE, "the connection is closed")
            if self._native is None:
                self._native = self._connect()
            return self._native

    def flushed(self, session_id: str | None = None) -> _native.Client:
        """The client, once the cluster knows of every task submitted so far, to one session or to any."""
        client = self.client()
        with self._lock:
            numbers = [number for number, lane in self._lanes.items() if lane.session_id == session_id]
        # A full session may never accept them, and must still be readable and closable.
        with contextlib.suppress(TimeoutError):
            if session_id is None:
                client.flush(None, FLUSH_PATIENCE)
            for number in numbers:
                client.flush(number, FLUSH_PATIENCE)
        return client

    def lane(self, session_number: int, session_id: str) -> Lane:
        """The one lane that all snapshots of a session share."""
        with self._lock:
            lane = self._lanes.get(session_number)
            if lane is None:
                lane = Lane(self.client, session_number, session_id)
                self._lanes[session_number] = lane
            return lane

    def close(self) -> None:
        """Waits for unfinished tasks first."""
        before_blocking()
        with self._lock:
            lanes = list(self._lanes.values())
        for lane in lanes:
            lane.drain()
        if self._native:
            futures.wait(informed.unfinished(self._native))
        for lane in lanes:
            lane.refuse("INVALID_STATE", "the connection is closed")
        self.is_closed = True
        self._native = None

    def _connect(self) -> _native.Client:
        try:
            client = _native.Client(self._settings, self._endpoint, EXECUTABLE, sys.executable, self._ca_file)
        except _native.NativeError as error:
            reason, message = error.args
            if self._endpoint and reason == "UNAVAILABLE":
                message = f"timeout connecting to {self._endpoint}: {message}"
            elif self._endpoint:
                message = f"failed to connect to {self._endpoint}: {message}"
            raise FlameError(FlameErrorCode.INVALID_CONFIG, message, reason) from None
        # A child of `multiprocessing` runs its finalizers, but no `atexit` handlers.
        multiprocessing = sys.modules.get("multiprocessing")
        if multiprocessing and multiprocessing.parent_process():
            multiprocessing.util.Finalize(None, _flush_at_exit, exitpriority=0)
        return client


_links: weakref.WeakSet[Link] = weakref.WeakSet()


def _flush_at_exit() -> None:
    deadline = time.monotonic() + FLUSH_PATIENCE
    with contextlib.suppress(KeyboardInterrupt):
        finish_callbacks(deadline - FLUSH_PATIENCE / 2)
        for client in [link._native for link in _links if link._native]:
            try:
                client.flush(timeout=deadline - time.monotonic())
            except TimeoutError:
                log.warning(
                    "flame: %s has not confirmed the last tasks, which may never run", client.endpoint()
                )


def _disconnect_after_fork() -> None:
    for link in _links:
        link._native = None
        link._lock = threading.RLock()


atexit.register(_flush_at_exit)
os.register_at_fork(after_in_child=_disconnect_after_fork)
