"""Keeping a stateful service's object through failed calls and lost processes."""

from __future__ import annotations

import _thread
import contextlib
import copy
import dataclasses
import pickle
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from flamepy._native import NativeError
from flamepy._pickling.reader import loads
from flamepy._pickling.special import Deferred
from flamepy._pickling.writer import dumps
from flamepy.core._cache.errors import CacheError
from flamepy.core.cache import ObjectRef, get_object, update_object
from flamepy.core.types import FlameError
from flamepy.runner._shared.encoding import Note, attach, join_note, split_note
from flamepy.runner._shared.store import Store
from flamepy.runner._task import snapshots
from flamepy.runner._task.history import History
from flamepy.runner._task.large_snapshots import LargeSnapshots
from flamepy.runner.types import RunnerContext

# State up to this size travels with every result.
_CARRY_LIMIT = 32 << 10
# Seconds by which the context's copy may lag. Large state lags more, so that writing it takes little.
_CACHE_LAG = 1.0
_CATCH_UP_BYTES_PER_SECOND = 16 << 20
# The attribute of a stored context that numbers its snapshot.
_VERSION = "_state_version"


class State(Protocol):
    def begin(self, task: int) -> Any:
        """The object that the task is to call."""

    def commit(self, task: int, note: Note | None) -> bytes | None:
        """Keeps the task's changes, and gives its output's attachment. With no `note`, it can have none."""

    def undo(self, task: int) -> None:
        """Drops the latest task's changes, even after `commit`."""

    def close(self) -> None: ...


class CachedState:
    """As flamepy 0.6 does it: every call reads the context from the cache, and writes it back."""

    def __init__(self, ref: ObjectRef, context: RunnerContext) -> None:
        self._ref = ref
        self._context = context

    def begin(self, task: int) -> Any:
        self._context = loads(get_object(self._ref))
        return self._context.execution_object

    def commit(self, task: int, note: Note | None) -> None:
        update_object(self._ref, dumps(self._context))

    def undo(self, task: int) -> None:
        """The next call reads the cache anew."""

    def close(self) -> None:
        """The cache is never behind."""


class _Saved(NamedTuple):
    snapshot: bytes
    version: int = 0
    # The task whose output has it, and the attachment in which it does. 0 if it needs no commit to count.
    task: int = 0
    attachment: bytes = b""
    # Where it is in the cache, if it is large.
    ref: ObjectRef | None = None


class CarriedState:
    """The object stays in memory, and each call's output carries its snapshot, or names one in the cache.

    Result and state are then durable in one commit, and a replacement instance starts from the last
    task that succeeded. `on_restore` hears why, whenever the object is made again from a snapshot.
    """

    def __init__(
        self,
        store: Store,
        ref: ObjectRef,
        context: RunnerContext,
        workspace: bytes,
        session: dict[str, Any],
        on_restore: Callable[[str], None],
    ) -> None:
        self._store = store
        self._ref = ref
        self._context = context
        self._workspace = workspace
        self._on_restore = on_restore
        # Calls that overlap have no order to restore by, and no state of their own to go back to.
        self._is_concurrent = session["concurrency"] > 1
        self._history = History(store, session["session_id"])
        self._large_snapshots = LargeSnapshots(store, self._history)
        self._object = context.execution_object
        self._class = type(self._object)
        self._saved = _Saved(self._take_snapshot(), getattr(context, _VERSION, 0))
        # What `undo` goes back to.
        self._before = self._saved
        self._last_version = self._saved.version
        # What the context in the cache holds, or None if that is unknown.
        self._cached: _Saved | None = self._saved
        self._task = 0
        # The object may hold changes of a call that does not count.
        self._is_suspect = False
        self._writing = threading.Lock()
        self._will_catch_up = False
        self._closed = threading.Event()

    def begin(self, task: int) -> Any:
        if not self._task:
            self._recover(task)
        self._drop_changes()
        self._before = self._saved
        self._task = task
        return self._object

    def commit(self, task: int, note: Note | None) -> bytes | None:
        try:
            snapshot = self._take_snapshot()
        except Exception as error:
            raise pickle.PicklingError(
                f"the service's state cannot be saved after this call: {error}. "
                "To keep such things in an instance, make the service from the class instead"
            ) from error
        self._last_version += 1
        if note is None:
            self._saved = _Saved(snapshot, self._last_version)
            self._write(self._saved)
            return None
        if self._is_concurrent:
            note = note | {"version": self._last_version}
        ref = None
        if len(snapshot) <= _CARRY_LIMIT:
            attachment = join_note(snapshot, note)
        else:
            if snapshot == self._saved.snapshot:
                ref = self._saved.ref
            if ref is None:
                ref = self._large_snapshots.put(snapshot)
            attachment = join_note(b"", note | {"snapshot": dataclasses.astuple(ref)})
            self._large_snapshots.note_use(ref, task, attachment)
        self._saved = _Saved(snapshot, self._last_version, task, attachment, ref)
        if not self._will_catch_up and self._is_context_behind():
            # Finished tasks are not kept for ever, so the context must catch up.
            self._will_catch_up = True
            # A `threading.Timer` would hold up this result until its thread had started.
            _thread.start_new_thread(self._keep_context_up_to_date, ())
        return attachment

    def undo(self, task: int) -> None:
        if task != self._task or self._is_concurrent:
            return
        undone = self._saved
        self._is_suspect = True
        self._saved = self._before
        if undone is not self._before and not undone.task:
            # It was written straight to the context.
            self._last_version += 1
            with contextlib.suppress(CacheError):
                self._write(self._saved._replace(version=self._last_version))
        # If this fails, the next call tries again, and fails with the cause.
        with contextlib.suppress(Exception):
            self._drop_changes()

    def close(self) -> None:
        self._closed.set()
        if not (self._is_context_behind() or self._large_snapshots.is_used()):
            return
        with contextlib.suppress(FlameError, NativeError):
            # The context is gone if the Runner has closed, and writing would bring it back.
            if self._history.has_ended():
                self._large_snapshots.clear()
            elif self._is_committed(self._saved):
                self._catch_up(self._saved)

    def _drop_changes(self) -> None:
        """The live object stays if it can, since a pickle lacks its gradients, views and handles."""
        if not self._is_suspect:
            return
        try:
            is_unchanged = self._take_snapshot() == self._saved.snapshot
        except Exception:
            is_unchanged = False
        if not is_unchanged:
            self._restore(self._saved)
            self._on_restore("a call changed it and then failed, or was stopped")
        self._is_suspect = False

    def _restore(self, saved: _Saved) -> None:
        self._object = snapshots.restore(self._class, saved.snapshot)
        # An equal object need not pickle to the same bytes, and later checks compare bytes.
        self._saved = saved._replace(snapshot=self._take_snapshot())
        self._before = self._saved

    def _recover(self, first_task: int) -> None:
        """Starts from what the last committed call left, which may be newer than the context."""
        if self._is_concurrent:
            attachment = self._history.newest(than=self._saved.version)
        else:
            attachment = self._history.last_before(first_task)
        why = "its process was lost or replaced"
        if attachment:
            snapshot: bytes | None
            snapshot, note = split_note(attachment)
            if "snapshot" in note:
                snapshot = self._large_snapshots.inherit(ObjectRef(*note["snapshot"]))
            self._last_version = max(self._last_version, note.get("version", 0))
            if snapshot:
                self._restore(_Saved(snapshot, self._last_version))
            else:
                why += ", and the cache has lost the latest snapshot, so the last calls' changes are gone"
        if attachment or self._last_version:
            self._on_restore(why)

    def _is_context_behind(self) -> bool:
        cached = self._cached
        return cached is None or cached.snapshot != self._saved.snapshot

    def _keep_context_up_to_date(self) -> None:
        while True:
            # The wait also gives the manager time to commit it.
            saved = self._saved
            lag = max(_CACHE_LAG / 2, len(saved.snapshot) / _CATCH_UP_BYTES_PER_SECOND)
            if self._closed.wait(lag):
                return
            if self._is_committed(saved) and not self._closed.is_set():
                self._catch_up(saved)
            # Cleared first, so that a commit after the check starts a new thread.
            self._will_catch_up = False
            if not self._is_context_behind() or self._will_catch_up:
                return
            self._will_catch_up = True

    def _is_committed(self, saved: _Saved) -> bool:
        """Only such state may go into the context, or a call that ran again would take effect twice."""
        return not saved.task or self._history.has_committed(saved.task, saved.attachment)

    def _catch_up(self, saved: _Saved) -> None:
        with contextlib.suppress(CacheError):
            self._write(saved)

    def _write(self, saved: _Saved) -> None:
        with self._writing:
            cached = self._cached
            if cached and (cached.snapshot == saved.snapshot or cached.version > saved.version):
                return
            context = copy.copy(self._context)
            context.execution_object = Deferred(snapshots.restore, self._class, saved.snapshot)
            setattr(context, _VERSION, saved.version)
            # If the write is cut short, what the cache holds is unknown.
            self._cached = None
            with self._store.acting():
                update_object(self._ref, attach(dumps(context), self._workspace))
            self._cached = saved

    def _take_snapshot(self) -> bytes:
        return snapshots.take(self._object, self._class)
