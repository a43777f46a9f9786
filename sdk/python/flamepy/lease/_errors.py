"""What the clients raise."""

from __future__ import annotations

import json
from typing import Any

from flamepy.lease._replies import Task, TaskStatus


class LeaseError(RuntimeError):
    """The base of every error here."""


class UnreachableError(LeaseError, ConnectionError):
    """No answer came. A call that was already sent may still run, so it is never sent again."""


class APIError(LeaseError):
    """The cluster refused a request. `code` is stable, such as "SESSION_EXPIRED" or "not_found"."""

    def __init__(self, status_code: int, code: str, message: str) -> None:
        super().__init__(status_code, code, message)
        self.status_code = status_code
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class SessionError(APIError):
    """The session cannot be used, and never will be again."""


class SessionNotFoundError(SessionError):
    pass


class SessionExpiredError(SessionError):
    pass


class SessionEndedError(SessionError):
    pass


class WorkerLostError(SessionError):
    """The process is gone, and its state with it. Also raised by the call during which it died."""


class TaskError(LeaseError):
    """A call did not complete. Its session is still usable."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.task = task

    def __str__(self) -> str:
        return self.task.error or "task cancelled"


class TaskFailedError(TaskError):
    """The app raised, or refused the input."""


class TaskCancelledError(TaskError):
    pass


_CLASSES = {
    "SESSION_NOT_FOUND": SessionNotFoundError,
    "SESSION_EXPIRED": SessionExpiredError,
    "SESSION_ENDED": SessionEndedError,
    "WORKER_LOST": WorkerLostError,
}


def data_of(status: int, body: bytes) -> Any:
    """A reply's `data`, unless it is a refusal."""
    try:
        if 200 <= status < 300:
            return json.loads(body)["data"] if body else None
        cause = json.loads(body)["error"]
        code = str(cause["code"])
        message = str(cause["message"])
    except (ValueError, KeyError, TypeError):
        code = "unexpected_reply"
        message = f"HTTP {status}: {body[:200].decode(errors='replace')}"
    error_class = _CLASSES.get(code, APIError)
    raise error_class(status, code, message)


def checked(task: Task) -> Task:
    """The task, unless it has failed or was cancelled."""
    if task.status == TaskStatus.CANCELLED:
        raise TaskCancelledError(task)
    if task.status == TaskStatus.FAILED:
        code, _, cause = (task.error or "").partition(": ")
        if code == "WORKER_LOST":
            raise WorkerLostError(500, code, cause)
        raise TaskFailedError(task)
    return task
