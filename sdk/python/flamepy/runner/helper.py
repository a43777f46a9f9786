"""Reading the recorded input or output of a Runner's task."""

from __future__ import annotations

import contextlib
from enum import Enum
from typing import Any

from flamepy._pickling.reader import loads
from flamepy.core.cache import ObjectRef, get_object
from flamepy.runner._shared.encoding import as_ref, detach
from flamepy.runner.types import RunnerRequest

_MAX_DEPTH = 10
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


class ErrorType(Enum):
    DECODE_ERROR = "decode_error"
    CACHE_RETRIEVAL_ERROR = "cache_retrieval_error"
    DATA_FORMAT_ERROR = "data_format_error"


class RunnerError(Exception):
    def __init__(
        self,
        error_type: ErrorType,
        message: str,
        cause: Exception | None = None,
        key: str | None = None,
        data_type: str | None = None,
    ) -> None:
        super().__init__(error_type, message)
        self.error_type = error_type
        self.cause = cause
        self.key = key
        self.data_type = data_type

    def __str__(self) -> str:
        return f"[{self.error_type.value}] {self.args[1]}"


def get_data(data: bytes) -> dict[str, Any]:
    """Describes a task's `input` or `output`. It unpickles, so give it only what you trust."""
    try:
        data = detach(data)[0]
        is_pickle = data.startswith(_PICKLE_STARTS) and not as_ref(data)
        ref = None if is_pickle else ObjectRef.decode(data)
        value = loads(data) if is_pickle else None
    except Exception as error:
        raise RunnerError(ErrorType.DECODE_ERROR, f"Failed to decode data: {error}", error) from error
    metadata = {}
    if ref:
        metadata["object_ref_key"] = ref.key
        value = _fetch(ref)
        if isinstance(value, bytes):
            with contextlib.suppress(Exception):
                value = loads(value)
    if not isinstance(value, RunnerRequest):
        return {"type": "output", "result": value, "metadata": metadata}
    return {
        "type": "input",
        "method": value.method,
        "args": None if value.args is None else tuple(_resolved(item, 0) for item in value.args),
        "kwargs": _resolved(value.kwargs, -1),
        "metadata": metadata,
    }


def _resolved(value: Any, depth: int) -> Any:
    if depth > _MAX_DEPTH:
        return value
    if ref := as_ref(value):
        return _fetch(ref)
    if type(value) in (list, tuple):
        return type(value)(_resolved(item, depth + 1) for item in value)
    if type(value) is dict:
        return {key: _resolved(item, depth + 1) for key, item in value.items()}
    return value


def _fetch(ref: ObjectRef) -> Any:
    try:
        return get_object(ref)
    except Exception as error:
        message = f"Failed to retrieve object from cache: {error}"
        raise RunnerError(ErrorType.CACHE_RETRIEVAL_ERROR, message, error, ref.key) from error
