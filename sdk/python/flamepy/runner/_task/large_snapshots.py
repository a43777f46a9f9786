"""Snapshots that are too large to travel with a call's result.

Each is written to the cache first, under a key that no committed result needs, and the result then names
it. So a snapshot counts only once its result is committed. Keys are used again, which saves a delete.
"""

from __future__ import annotations

import itertools
import os

from flamepy.core.cache import ObjectRef
from flamepy.runner._shared.store import Store
from flamepy.runner._task.history import History

# More keys make for fewer questions to the manager, and take more of the cache.
_FEWEST_KEYS = 2
_MOST_KEYS = 32
_TOTAL_BYTES = 32 << 20
# Seconds to wait for the answer to such a question. Without one, the snapshot takes a new key.
_PATIENCE = 1.0


class _Entry:
    def __init__(self, ref: ObjectRef, task: int = 0, attachment: bytes = b"") -> None:
        self.ref = ref
        # The latest result that names it.
        self.task = task
        self.attachment = attachment


class LargeSnapshots:
    def __init__(self, store: Store, history: History) -> None:
        self._store = store
        self._history = history
        # Each process has its own, since one that was given up for lost may still be writing.
        self._prefix = f"{store.prefix}-state-{os.urandom(4).hex()}"
        self._numbers = itertools.count()
        # The oldest first.
        self._entries: list[_Entry] = []
        self._free: list[ObjectRef] = []
        self._inherited: ObjectRef | None = None
        self._ask_at = 0

    def put(self, snapshot: bytes) -> ObjectRef:
        wanted = min(max(_TOTAL_BYTES // len(snapshot), _FEWEST_KEYS), _MOST_KEYS)
        if not self._free and len(self._entries) >= max(wanted, self._ask_at):
            self._free_superseded()
        key = self._free.pop().key if self._free else f"{self._prefix}/{next(self._numbers)}"
        ref = self._store.put_bytes(key, [snapshot])
        self._entries.append(_Entry(ref))
        return ref

    def note_use(self, ref: ObjectRef, task: int, attachment: bytes) -> None:
        if self._entries and self._entries[-1].ref is ref:
            self._entries[-1] = _Entry(ref, task, attachment)

    def inherit(self, ref: ObjectRef) -> bytes | None:
        """Reads an earlier process's snapshot. None if the cache has lost it, as in a power cut."""
        self._inherited = ref
        try:
            part = self._store.read(ref)
        except KeyError:
            return None
        return bytes(part.data) if part.version == ref.version else None

    def clear(self) -> None:
        """The session has ended, so no process will need these."""
        if self._entries:
            self._discard_beside(self._entries[0].ref)
        self._discard_inherited()

    def is_used(self) -> bool:
        return bool(self._entries or self._inherited)

    def _free_superseded(self) -> None:
        """The manager sends an instance only so many tasks ahead, so one of these is usually committed."""
        for at in dict.fromkeys((len(self._entries) - 1, len(self._entries) // 2)):
            entry = self._entries[at]
            if entry.task and self._history.has_committed_within(_PATIENCE, entry.task, entry.attachment):
                superseded = [older.ref for older in self._entries[:at]]
                # In this order, an interrupt can lose a key, but never have one used twice.
                del self._entries[:at]
                self._free = superseded
                self._ask_at = 0
                self._discard_inherited()
                return
        self._ask_at = len(self._entries) * 3 // 2

    def _discard_inherited(self) -> None:
        if self._inherited:
            self._discard_beside(self._inherited)
        self._inherited = None

    def _discard_beside(self, ref: ObjectRef) -> None:
        self._store.discard(ObjectRef(ref.endpoint, ref.key.rpartition("/")[0]))
