"""What an instance runs. A core service, a Runner's service and a lease's app each have a handler."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from flamepy._failures import summary_of

CancelHook = Callable[[], Coroutine[Any, Any, None]]


class Handler:
    """`enter`, `invoke` and `leave` may each return a coroutine, and all of those share one event loop."""

    # Whether a session with a concurrency above 1 may have several tasks running at once.
    can_overlap_tasks = True
    # Whether another process can take over between two tasks, unless the session is a lease.
    is_replaceable = True
    # What `enter` may raise to fail the session. Anything else ends the process.
    enter_failures: tuple[type[BaseException], ...] = (Exception, SystemExit)

    def enter(self, session: dict[str, Any]) -> object:
        """`session` is the `SessionContext` of crates/sdk/src/service."""
        raise NotImplementedError

    def invoke(self, task: int, data: bytes | None) -> bytes | Coroutine[Any, Any, bytes | None] | None:
        raise NotImplementedError

    def leave(self) -> object:
        """Also called after `enter` has failed."""
        raise NotImplementedError

    def cancel_hook(self) -> CancelHook | None:
        """What to run when a task is stopped: before its coroutine is cancelled, else after it has raised.

        A handler that has one must pass its coroutines to `Instance.complete`, and not return them.
        """
        return None

    def on_interrupt(self, task: int) -> None:
        """The task was cancelled or timed out, which may be just after it has answered."""

    def on_failure(self, task: int, error: BaseException) -> Mapping[str, object] | None:
        """The task has failed. Gives what to add to the failure's details."""
        return None

    def summarize(self, error: BaseException) -> str:
        """The message of a failure."""
        return summary_of(error)


def as_output(value: object) -> bytes | None:
    if value is None or isinstance(value, bytes):
        return value
    if isinstance(value, bytearray | memoryview):
        return bytes(value)
    raise TypeError(f"a task must return bytes or None, not {type(value).__name__}")
