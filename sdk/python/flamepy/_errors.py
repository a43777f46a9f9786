"""The error that every layer raises. Programs import it from `flamepy.core.types`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from enum import IntEnum
from typing import Any

from flamepy._native import NativeError


class FlameErrorCode(IntEnum):
    INVALID_CONFIG = 0
    INVALID_STATE = 1
    INVALID_ARGUMENT = 2
    INTERNAL = 3
    ALREADY_EXISTS = 4
    NOT_FOUND = 5


class RemoteTraceback(Exception):
    """The cause of a failed task's error, so that printing the error shows where the task failed."""


class FlameError(Exception):
    """`code` is the coarse code of flamepy 0.6, and `reason` the engine's own, such as "TIMED_OUT".

    If a task raised, `remote_type` and `remote_traceback` describe its exception, and the error is also
    an instance of that type where it can be. From a Runner, `remote_error` is a copy of the exception.
    """

    remote_error: Exception | None = None

    def __init__(
        self,
        code: FlameErrorCode,
        message: str,
        reason: str | None = None,
        remote_type: str | None = None,
        remote_traceback: str | None = None,
    ) -> None:
        super().__init__(f"{message} (code: {int(code)})")
        self.code = code
        self.message = message
        self.reason: str = reason or getattr(code, "name", "INTERNAL")
        self.remote_type = remote_type
        self.remote_traceback = remote_traceback
        if remote_traceback:
            self.__cause__ = RemoteTraceback(f"the task raised {remote_type}\n{remote_traceback.rstrip()}")

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.code, self.message, self.reason, self.remote_type, self.remote_traceback
        return _restore_error, (type(self), *arguments), {**self.__dict__, "args": self.args}


def _restore_error(kind: type[FlameError], *arguments: Any) -> FlameError:
    """Goes around the constructor of a subclass, which may take other arguments."""
    error = kind.__new__(kind)
    FlameError.__init__(error, *arguments)
    return error


# Pickles and tracebacks name these by their public module.
for _public in (FlameErrorCode, RemoteTraceback, FlameError, _restore_error):
    _public.__module__ = "flamepy.core.types"


def invalid_argument(message: str) -> FlameError:
    return FlameError(FlameErrorCode.INVALID_ARGUMENT, message)


@contextlib.contextmanager
def reading_configuration() -> Iterator[None]:
    try:
        yield
    except NativeError as error:
        reason, message = error.args
        raise FlameError(FlameErrorCode.INVALID_CONFIG, message, reason) from None
