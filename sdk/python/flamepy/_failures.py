"""How failures travel: from a task's exception to the wire, and from the engine to a `FlameError`."""

import contextlib
import json
import linecache
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any

from flamepy._errors import FlameError, FlameErrorCode
from flamepy._native import NativeError
from flamepy._task_errors import builtin_names, naming_its_type, typed

# The engine's code, the message, and the details that `describe` made, if any.
Failure = tuple[str, str, bytes | None]
Outcome = bytes | Failure | None

# Characters. The end of a traceback says the most, so that is what is kept.
MAX_TRACEBACK = 32 << 10
# The attribute in which an exception may hold its own pickle, for a client that wants to raise it again.
PICKLED_ERROR = "_flame_pickled"
NO_DEBUGGER = (
    "the task stopped at a breakpoint(), but has no terminal for the debugger; "
    "call the function directly to debug it"
)


def message_of(error: BaseException) -> str:
    """`str(error)`, in a form that can always be sent."""
    try:
        return _encodable(str(error))
    except Exception:
        return f"<unprintable {type(error).__name__}>"


def traceback_of(error: BaseException) -> str:
    """The traceback from the service's own code on, without the frames of flamepy that called it."""
    frames = error.__traceback__
    while frames and frames.tb_next and _is_ours(frames.tb_frame):
        frames = frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, frames))
    return _encodable(text[-MAX_TRACEBACK:])


def summary_of(error: BaseException) -> str:
    """A failed task's message. Some exceptions say nothing by themselves, and are put into words."""
    if isinstance(error, SystemExit) and not isinstance(error.code, str):
        code = "" if error.code is None else repr(error.code)
        return _encodable(f"the task called sys.exit({code}), which ends only the task, with no result")
    if isinstance(error, StopIteration | StopAsyncIteration):
        return f"the task raised {type(error).__name__}, as next() does when an iterator has no more items"
    if type(error).__module__ == "bdb":
        return NO_DEBUGGER
    return message_of(error)


def describe(error: BaseException, more: Mapping[str, object] | None = None) -> bytes:
    """A failure's details. They are JSON, so neither side has to pickle or rebuild the exception."""
    kind = type(error)
    module = "" if kind.__module__ in ("builtins", "__main__") else f"{kind.__module__}."
    details = {
        "type": module + kind.__qualname__,
        "traceback": traceback_of(error),
        "builtins": builtin_names(error),
        **(more or {}),
    }
    if pickled := vars(error).get(PICKLED_ERROR):
        details["pickled"] = pickled.hex()
    return json.dumps(details).encode()


def details_of(failure: Failure) -> dict[str, Any]:
    """A service in another language may send details of its own kind, which read as none."""
    try:
        details = json.loads(failure[2] or b"{}")
    except (ValueError, RecursionError):
        return {}
    if isinstance(details, dict) and "type" in details and "traceback" in details:
        return details
    return {}


def pickle_among(details: Mapping[str, Any], name: str) -> bytes | None:
    try:
        return bytes.fromhex(details[name])
    except (ValueError, KeyError, TypeError):
        return None


def task_error(failure: Failure, may_unpickle: bool = False) -> FlameError:
    """Without `may_unpickle`, the error has only the built-in types of the task's exception."""
    reason, message, _ = failure
    message = message or "Task failed without error message"
    details = details_of(failure)
    if not details:
        return FlameError(FlameErrorCode.INTERNAL, message, reason)
    remote_traceback = _with_sources(str(details["traceback"]))
    plain = FlameError(FlameErrorCode.INTERNAL, message, reason, str(details["type"]), remote_traceback)
    names = details.get("builtins")
    names = [str(name) for name in names] if isinstance(names, list) else []
    pickled = pickle_among(details, "exception") if may_unpickle else None
    return typed(naming_its_type(plain), names, pickled)


def call_error(action: str, reason: str, message: str) -> FlameError:
    return FlameError(FlameErrorCode.INTERNAL, f"failed to {action}: {message}", reason)


@contextlib.contextmanager
def attempting(action: str, codes: Mapping[str, FlameErrorCode] | None = None) -> Iterator[None]:
    """Raises the engine's errors as "failed to <action>: ...", with code INTERNAL unless `codes` has one."""
    try:
        yield
    except NativeError as native:
        reason, message = native.args
        code = (codes or {}).get(reason, FlameErrorCode.INTERNAL)
        raise FlameError(code, f"failed to {action}: {message}", reason) from None


def _with_sources(remote_traceback: str) -> str:
    """Adds the lines of this program's script or notebook cells, which a worker has no file for."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)

    def completed(frame: re.Match[str]) -> str:
        is_ours = frame[1] == script or frame[1] in linecache.cache
        line = linecache.getline(frame[1], int(frame[2])).strip() if is_ours else ""
        return f"{frame[0]}    {line}\n" if line else frame[0]

    return re.sub(r'(?m)^  File "(.+)", line (\d+), in .+\n(?!    )', completed, remote_traceback)


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__package__")).startswith("flamepy")


def _encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
