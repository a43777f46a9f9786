"""What the clients return: the API's JSON objects, readable by key or by attribute."""

import enum
from typing import Any


class TaskStatus(enum.IntEnum):
    QUEUED = 2
    RUNNING = 7
    CANCELLING = 8
    COMPLETED = 10
    FAILED = 11
    CANCELLED = 12


class _Reply(dict[str, Any]):
    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no field {name!r}") from None


class Task(_Reply):
    """One call. While it runs, `output` is what it last yielded."""

    id: str
    status: int
    app_id: str
    app_version_id: str
    function: str
    input: Any
    output: Any
    error: str | None
    session_id: str | None
    worker_id: str | None
    created_at: str
    updated_at: str

    @property
    def is_finished(self) -> bool:
        return self.status >= TaskStatus.COMPLETED


class SessionInfo(_Reply):
    """`status` is "active", "ended" or "expired". Times are RFC 3339, in UTC."""

    id: str
    status: str
    end_reason: str | None
    app_id: str
    app_version_id: str
    worker_id: str
    task_id: str
    call_count: int
    idle_timeout: int
    expires_at: str
    last_call_at: str
    ended_at: str | None
    created_at: str
    updated_at: str


class UploadedFile(_Reply):
    """`uri` goes in a call's input."""

    id: str
    uri: str
    filename: str
    content_type: str | None
    size: int
