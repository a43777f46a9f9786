"""What the manager has recorded of a kept object's calls, which alone decides what its state is."""

from __future__ import annotations

import _thread
import contextlib
import queue
from collections.abc import Iterator

from flamepy._native import Client, NativeError
from flamepy.core.client import ConnectionInstance
from flamepy.core.types import FlameError
from flamepy.runner._shared.encoding import detach, split_note
from flamepy.runner._shared.store import Store


class History:
    def __init__(self, store: Store, session_id: str) -> None:
        self._store = store
        self._session_id = session_id

    def has_committed(self, task: int, attachment: bytes) -> bool:
        """Whether that is the task's recorded outcome. False if the manager cannot say."""
        with contextlib.suppress(FlameError, NativeError):
            outcome = self._client().task(self._session_id, task)["outcome"]
            return isinstance(outcome, bytes) and detach(outcome)[1] == attachment
        return False

    def has_committed_within(self, seconds: float, task: int, attachment: bytes) -> bool:
        """For a call that is running, which must go on while the manager is away."""
        answers: queue.SimpleQueue[bool] = queue.SimpleQueue()
        _thread.start_new_thread(lambda: answers.put(self.has_committed(task, attachment)), ())
        try:
            return answers.get(timeout=seconds)
        except queue.Empty:
            return False

    def has_ended(self) -> bool:
        try:
            return bool(self._client().session(self._session_id)["ended"])
        except NativeError as error:
            if error.args[0] != "NOT_FOUND":
                raise
            return True

    def last_before(self, task: int) -> bytes | None:
        """The attachment of the last success, where tasks run in order. None if the context has its state."""
        for earlier in range(task - 1, 0, -1):
            try:
                outcome = self._client().task(self._session_id, earlier)["outcome"]
            except NativeError as error:
                if error.args[0] == "NOT_FOUND":
                    return None
                raise
            if isinstance(outcome, bytes):
                return detach(outcome)[1]
        return None

    def newest(self, than: int) -> bytes | None:
        """Where calls overlap, any of them may have been the last to end, so each numbers its snapshot."""
        newest = None
        newest_version = than
        for attachment in self._attachments():
            version = split_note(attachment)[1].get("version", 0)
            if version > newest_version:
                newest = attachment
                newest_version = version
        return newest

    def _attachments(self) -> Iterator[bytes]:
        if not self._client().session(self._session_id)["counts"]["succeeded"]:
            return
        tasks = self._client().tasks(self._session_id)
        while task := tasks.next():
            if isinstance(task["outcome"], bytes):
                _, attachment = detach(task["outcome"])
                if attachment:
                    yield attachment

    def _client(self) -> Client:
        with self._store.acting():
            return ConnectionInstance.instance()._client
