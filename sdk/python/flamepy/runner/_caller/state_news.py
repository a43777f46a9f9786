"""Telling a caller that a service's state was restored or lost. Instances say so beside their outcomes."""

from __future__ import annotations

import contextlib

from flamepy._native import NativeError
from flamepy._notices import tell
from flamepy.core.client import Session
from flamepy.core.types import FlameError
from flamepy.runner._shared.encoding import Note


class StateNews:
    """`processes` is the service's fixed number of them, or None if it scales."""

    def __init__(self, label: str, session: Session, processes: int | None) -> None:
        self._label = label
        self._session = session
        self._processes = processes
        self._last_restore: object = None
        # The processes of a class that have answered.
        self._seen: set[str] = set()
        self._has_state = False
        self._has_told_of_loss = False

    def hear(self, note: Note) -> bool:
        """A note may come several times. Says whether `ask_the_cluster` is due, which may block."""
        if "process" not in note:
            return False
        if "restored" in note:
            self._hear_of_restore(note)
            return False
        if note["process"] in self._seen:
            return False
        self._seen.add(note["process"])
        self._has_state |= note["has_state"]
        if self._processes is None:
            return self._has_state and len(self._seen) > 1 and not self._has_told_of_loss
        if len(self._seen) > self._processes:
            self._tell_of_loss()
        return False

    def ask_the_cluster(self) -> None:
        """A new process of a service that scales is a replacement only if an earlier one has gone."""
        answered = len(self._seen)
        with contextlib.suppress(FlameError, NativeError):
            instances = self._session.connection._client.instances()
            alive = [it for it in instances if it["session"] == self._session.id and it["state"] == "Bound"]
            if 0 < len(alive) < answered and not self._has_told_of_loss:
                self._tell_of_loss()

    def _hear_of_restore(self, note: Note) -> None:
        restore = note["process"], note["restored"]
        if restore != self._last_restore:
            self._last_restore = restore
            tell(
                f"the state of {self._label} was restored from its last snapshot, because {note['why']}; "
                "what pickling does not keep, such as gradients and views, is lost"
            )

    def _tell_of_loss(self) -> None:
        self._has_told_of_loss = True
        tell(
            f"a process of {self._label} was replaced, and its state is lost: the new one built "
            f"{self._label}() afresh. To keep state, make the service from an instance"
        )
