"""Leased sessions: the classes that an app is written with, and clients for the HTTP API."""

from typing import TYPE_CHECKING

from flamepy._lazy import lazy_attributes
from flamepy.lease._client import Client, Session
from flamepy.lease._errors import (
    APIError,
    LeaseError,
    SessionEndedError,
    SessionError,
    SessionExpiredError,
    SessionNotFoundError,
    TaskCancelledError,
    TaskError,
    TaskFailedError,
    UnreachableError,
    WorkerLostError,
)
from flamepy.lease._replies import SessionInfo, Task, TaskStatus, UploadedFile

# These need pydantic or httpx, which are slow to import.
if TYPE_CHECKING:
    from flamepy.lease._app import BaseApp, BaseAppInput, BaseAppOutput, BaseAppSetup, Metadata
    from flamepy.lease._async_client import AsyncClient, AsyncSession
    from flamepy.lease._file import File
else:
    __getattr__, __dir__ = lazy_attributes(
        __name__,
        [],
        {
            "flamepy.lease._app": ["BaseApp", "BaseAppInput", "BaseAppOutput", "BaseAppSetup", "Metadata"],
            "flamepy.lease._async_client": ["AsyncClient", "AsyncSession"],
            "flamepy.lease._file": ["File"],
        },
    )

__all__ = [
    "APIError",
    "AsyncClient",
    "AsyncSession",
    "BaseApp",
    "BaseAppInput",
    "BaseAppOutput",
    "BaseAppSetup",
    "Client",
    "File",
    "LeaseError",
    "Metadata",
    "Session",
    "SessionEndedError",
    "SessionError",
    "SessionExpiredError",
    "SessionInfo",
    "SessionNotFoundError",
    "Task",
    "TaskCancelledError",
    "TaskError",
    "TaskFailedError",
    "TaskStatus",
    "UnreachableError",
    "UploadedFile",
    "WorkerLostError",
]
