"""How a process finds its worker, and what the worker asks of it."""

import os

from flamepy._errors import FlameError, FlameErrorCode

# The kinds of request that `_native.Instance.next` gives.
TASK = 0
ENTER = 1
INTERRUPT = 2
LEAVE = 3

NATIVE_SOCKET = "FLAME_NATIVE_SOCKET"
GRPC_SOCKET = "FLAME_INSTANCE_ENDPOINT"
# `<pid>:<endpoint>` of the process that serves the instance, for its descendants to see.
_TAKEN = "_FLAME_INSTANCE_TAKEN"


def check_not_taken() -> None:
    """A process that a service starts inherits its variables, but is not the instance."""
    pid, _, endpoint = os.environ.get(_TAKEN, "").partition(":")
    if endpoint and endpoint == os.environ.get(GRPC_SOCKET) and pid != str(os.getpid()):
        message = "this process was started by a Flame service, so it cannot serve that service's session"
        raise FlameError(FlameErrorCode.INVALID_STATE, message)


def mark_taken() -> None:
    os.environ.pop(NATIVE_SOCKET, None)
    os.environ[_TAKEN] = f"{os.getpid()}:{os.environ.get(GRPC_SOCKET, '')}"
