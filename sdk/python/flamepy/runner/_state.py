"""Keeping a stateful service's object through failed calls and lost processes."""

from __future__ import annotations

import _thread
import contextlib
import copy
import copyreg
import io
import pickle
import threading
from typing import Any, Protocol

from flamepy._native import Client, NativeError
from flamepy.core._cache.errors import CacheError
from flamepy.core.cache import ObjectRef, get_object, update_object
from flamepy.core.client import ConnectionInstance
from flamepy.core.types import FlameError
from flamepy.runner._encoding import PROTOCOL, Deferred, Pickler, are_plain, attach, detach, dumps
from flamepy.runner.types import RunnerContext

# State up to this size travels with every result.
_CARRY_LIMIT = 32 << 10
# Seconds by which the cache's copy of such state may lag.
_CACHE_LAG = 1.0
# Around a pickled state less its STOP, these opcodes make a snapshot of an object in that state.
_OBJECT_START, _OBJECT_END = b"cflamepy.runner._state\n_ServiceClass\n)R)\x81", b"b."


class State(Protocol):
    def begin(self, task: int) -> Any:
        """The object that the task is to call."""

    def commit(self, output: bytes, may_carry: bool) -> bytes:
        """Keeps the task's changes, and gives its final output."""

    def undo(self, task: int) -> None:
        """Drops the latest task's changes, even after `commit`."""

    def close(self) -> None: ...


class CachedState:
    """As flamepy 0.6 does it: every call reads the context from the cache, and writes it back."""

    def __init__(self, ref: ObjectRef, context: RunnerContext) -> None:
        self._ref = ref
        self._context = context

    def begin(self, task: int) -> Any:
        self._context = pickle.loads(get_object(self._ref))
        return self._context.execution_object

    def commit(self, output: bytes, may_carry: bool) -> bytes:
        update_object(self._ref, dumps(self._context))
        return output

    def undo(self, task: int) -> None:
        """The next call reads the cache anew."""

    def close(self) -> None:
        """The cache is never behind."""


class CarriedState:
    """The object stays in memory, and a snapshot of it is attached to each call's output.

    Result and state are then durable in one commit, and a replacement instance starts from the last
    task that succeeded. Where that task has no snapshot, because it was too large, the cache has it.
    """

    def __init__(
        self, ref: ObjectRef, context: RunnerContext, workspace: bytes, session_id: str, is_concurrent: bool
    ) -> None:
        self._ref = ref
        self._context = context
        self._workspace = workspace
        self._session_id = session_id
        # Calls that overlap have no order to restore by, and no state of their own to go back to.
        self._is_concurrent = is_concurrent
        self._object = context.execution_object
        self._class = type(self._object)
        self._snapshot = self._before = self._take_snapshot()
        self._cached: bytes | None = self._snapshot
        self._task = 0
        self._is_spoiled = False
        self._writing = threading.Lock()
        self._will_catch_up = False
        self._closed = threading.Event()

    def begin(self, task: int) -> Any:
        if not self._task and task > 1 and not self._is_concurrent:
            self._recover(task)
        if self._is_spoiled:
            self._object, self._is_spoiled = _restore(self._class, self._snapshot), False
        self._before, self._task = self._snapshot, task
        return self._object

    def commit(self, output: bytes, may_carry: bool) -> bytes:
        try:
            self._snapshot = self._take_snapshot()
        except Exception as error:
            raise pickle.PicklingError(
                f"the service's state cannot be saved after this call: {error}. "
                "To keep such things in an instance, make the service from the class instead"
            ) from error
        if not may_carry or self._is_concurrent or len(self._snapshot) > _CARRY_LIMIT:
            self._write()
            return output
        if not self._will_catch_up and self._snapshot != self._cached:
            # Finished tasks are not kept for ever, so the cache must catch up.
            self._will_catch_up = True
            # A `threading.Timer` would hold up this result until its thread had started.
            _thread.start_new_thread(self._catch_up_later, ())
        return attach(output, self._snapshot)

    def undo(self, task: int) -> None:
        if task != self._task or self._is_concurrent:
            return
        was_committed = self._snapshot is not self._before
        self._snapshot, self._is_spoiled = self._before, True
        if was_committed:
            self._catch_up()

    def close(self) -> None:
        # The context is gone if the Runner has closed, and writing would bring it back.
        self._closed.set()
        with contextlib.suppress(FlameError, NativeError):
            if self._snapshot != self._cached and not _client().session(self._session_id)["ended"]:
                self._catch_up()

    def _catch_up_later(self) -> None:
        if not self._closed.wait(_CACHE_LAG):
            self._will_catch_up = False
            self._catch_up()

    def _catch_up(self) -> None:
        with contextlib.suppress(CacheError):
            self._write()

    def _write(self) -> None:
        with self._writing:
            if (snapshot := self._snapshot) == self._cached:
                return
            context = copy.copy(self._context)
            context.execution_object = Deferred(_restore, self._class, snapshot)
            # If the write is cut short, what the cache holds is unknown.
            self._cached = None
            update_object(self._ref, attach(dumps(context), self._workspace))
            self._cached = snapshot

    def _recover(self, first_task: int) -> None:
        """Tasks run in order, so all before this instance's first have ended."""
        for earlier in range(first_task - 1, 0, -1):
            try:
                outcome = _client().task(self._session_id, earlier)["outcome"]
            except NativeError as error:
                if error.args[0] == "NOT_FOUND":
                    return
                raise
            if isinstance(outcome, bytes):
                if snapshot := detach(outcome)[1]:
                    self._snapshot, self._is_spoiled = snapshot, True
                return

    def _take_snapshot(self) -> bytes:
        if state := _plain_state(self._object, self._class):
            return _OBJECT_START + pickle.dumps(state, PROTOCOL)[:-1] + _OBJECT_END
        file = io.BytesIO()
        _SnapshotPickler(file, self._class).dump(self._object)
        return file.getvalue()


def _plain_state(value: Any, kind: type) -> object:
    """What pickle would save of it, if that is only a few attributes which need no cloudpickle."""
    if not are_plain([getattr(value, "__dict__", ...)]) or kind in Pickler.dispatch_table:
        return None
    match value.__reduce_ex__(PROTOCOL):
        case (copyreg.__newobj__, (made,), state, None, None) if made is kind and are_plain([state]):  # type: ignore[attr-defined]
            return state
    return None


class _SnapshotPickler(Pickler):
    """Leaves out the service's class: one from a script is pickled with its code, which is slow."""

    def __init__(self, file: io.BytesIO, kind: type) -> None:
        super().__init__(file, PROTOCOL)
        self._kind = kind

    def reducer_override(self, value: Any) -> Any:
        if value is self._kind:
            return _ServiceClass, ()
        return super().reducer_override(value)


class _ServiceClass:
    """Stands for the service's class in a snapshot."""


def _restore(kind: type, snapshot: bytes) -> Any:
    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            return (lambda: kind) if found is _ServiceClass else found

    return Unpickler(io.BytesIO(snapshot)).load()


def _client() -> Client:
    return ConnectionInstance.instance()._client
