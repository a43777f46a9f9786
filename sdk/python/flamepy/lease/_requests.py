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
from flamepy.lease._replies import Task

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
        path = Path(source)
        filename = filename or path.name
        source = path.read_bytes()
    content_type = content_type or mimetypes.guess_type(filename or "")[0]
    description = {"filename": filename, "content_type": content_type, "size": len(source)}
    return encode({"files": [description]}), source


def upload_route(created: Mapping[str, Any]) -> str:
    """Goes to the address that the client was given, whatever the cluster takes its own name to be."""
    return urlsplit(str(created["upload_url"])).path


def running(params: Mapping[str, Any], fields: Mapping[str, Any], wait: bool, stream: bool) -> dict[str, Any]:
    """The request of `run`. A task that is to be streamed is returned as soon as it is queued."""
    return {**params, **fields, "wait": wait and not stream}


def opening(app: str, function: str | None, input: object, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Naming `run` outright with no input tells the gateway that the app need not accept the call."""
    function = function or app.partition(":")[2] or "run"
    return {**fields, "app": app, "function": function, "input": input, "session": "new", "wait": True}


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
        input = function
        function = None
    pinned = re.sub(r"(@[^:]*)?(?=:|$)", f"@{first.app_version_id}", app, count=1)
    return {"app": pinned, "function": function, "input": input, "session": first.session_id}
