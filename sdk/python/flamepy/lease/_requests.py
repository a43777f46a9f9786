"""What the two clients send."""

import json
import mimetypes
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from flamepy.lease._errors import LeaseError, TaskFailedError, checked
from flamepy.lease._records import Task

# For how long a task's stream is tried again after it breaks, as it does when the manager restarts.
RECONNECT_SECONDS = 30.0
RECONNECT_PAUSE = 0.2

FileSource = str | os.PathLike[str] | bytes


def route(*segments: str) -> str:
    if not all(segments):
        raise LeaseError("an id cannot be empty")
    return "".join(f"/{quote(segment, safe='')}" for segment in segments)


def encode(value: object, upload: Callable[[Path], str] | None = None) -> bytes:
    """A path object stands for a file to upload. A string is never taken for one."""

    def convert(item: object) -> object:
        if upload and isinstance(item, os.PathLike):
            return upload(Path(item))
        if isinstance(item, Mapping):
            return dict(item)
        if dump := getattr(item, "model_dump", None):
            return dump(mode="json", by_alias=True)
        raise TypeError(f"{type(item).__name__} cannot be sent as JSON")

    return json.dumps(value, default=convert, allow_nan=False, separators=(",", ":")).encode()


def new_file(source: FileSource, filename: str | None, content_type: str | None) -> tuple[bytes, bytes]:
    """The request that makes room for a file, and the file's bytes."""
    if not isinstance(source, bytes):
        filename, source = filename or Path(source).name, Path(source).read_bytes()
    content_type = content_type or mimetypes.guess_type(filename or "")[0]
    return encode(
        {"files": [{"filename": filename, "content_type": content_type, "size": len(source)}]}
    ), source


def upload_route(record: Mapping[str, Any]) -> str:
    """Goes to the address that the client was given, whatever the cluster takes its own name to be."""
    return urlsplit(str(record["upload_url"])).path


def opening(app: str, function: str | None, input: object, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Naming `run` outright with no input tells the gateway that the app need not accept the call."""
    function = function or app.partition(":")[2] or "run"
    return {**fields, "app": app, "function": function, "input": input, "session": "new"}


def check_opening(first: Task, app: str, function: str | None, input: object) -> None:
    """If the caller asked for no call, the session is what matters, and it outlives a failed one."""
    try:
        checked(first)
    except TaskFailedError:
        if function or input is not None or ":" in app:
            raise


def continuing(app: str, first: Task, function: object, input: object) -> dict[str, Any]:
    """Pinned to the session's version, so that a redeploy does not disturb it."""
    if not isinstance(function, str | None):
        if input is not None:
            raise TypeError("call takes a function's name and an input, or an input alone")
        function, input = None, function
    pinned = re.sub(r"(@[^:]*)?(?=:|$)", f"@{first.app_version_id}", app, count=1)
    return {"app": pinned, "function": function, "input": input, "session": first.session_id}
