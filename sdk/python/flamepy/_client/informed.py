"""The future of a task that has a `TaskInformer`. Lanes carry only outcomes, so a thread watches it."""

import contextlib
import os
import threading
from collections.abc import Callable
from typing import Any, Protocol

from flamepy import _native
from flamepy._client.futures import TaskFuture
from flamepy._errors import FlameError
from flamepy._failures import attempting, task_error
from flamepy._log import log


class Informer(Protocol):
    def on_update(self, task: Any) -> None: ...

    def on_error(self, error: FlameError) -> None: ...


class InformedFuture(TaskFuture[bytes | None]):
    """The informer hears of the task's end before the future is done.

    `as_task` turns the engine's description of a task into what the informer is given.
    """

    def __init__(
        self,
        client: _native.Client,
        session_id: str,
        task_id: int,
        informer: Informer,
        as_task: Callable[[dict[str, Any]], object],
    ) -> None:
        super().__init__()
        self._client = client
        self._session_id = session_id
        self._task_id = task_id
        self._informer = informer
        self._as_task = as_task
        _unfinished.add(self)
        threading.Thread(target=self._follow, name="flame-informer", daemon=True).start()

    def _follow(self) -> None:
        try:
            self.set_result(self._watch())
        except FlameError as error:
            _tell(self._informer.on_error, error)
            self.set_exception(error)
        except BaseException as error:
            self.set_exception(error)
        finally:
            _unfinished.discard(self)

    def _watch(self) -> bytes | None:
        outcome = None
        with attempting("watch task"):
            updates = self._client.watch_task(self._session_id, self._task_id)
            while update := updates.next():
                _tell(self._informer.on_update, self._as_task(update))
                outcome = update["outcome"]
        if isinstance(outcome, tuple):
            raise task_error(outcome)
        return outcome

    def _stop(self) -> None:
        # A task that cannot be reached has ended, or is about to fail its watch.
        with contextlib.suppress(_native.NativeError):
            self._client.cancel_task(self._session_id, self._task_id)


def _tell(method: Callable[[Any], object], news: object) -> None:
    try:
        method(news)
    except Exception:
        log.exception("a task's informer raised")


_unfinished: set[InformedFuture] = set()


def unfinished(client: _native.Client) -> list[InformedFuture]:
    return [future for future in _unfinished.copy() if future._client is client]


def _abandon_after_fork() -> None:
    while _unfinished:
        _unfinished.pop()._forked()


os.register_at_fork(after_in_child=_abandon_after_fork)
