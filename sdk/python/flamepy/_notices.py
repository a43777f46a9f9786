"""What Flame tells the person who runs a program, on standard error."""

import contextlib
import sys


def tell(text: str) -> None:
    write(f"flame: {text}\n")


def write(text: str) -> None:
    """It never fails, since the stream may be closed, or gone as the interpreter exits."""
    if text and sys.stderr:
        with contextlib.suppress(OSError, ValueError, RuntimeError):
            sys.stderr.write(text)
            sys.stderr.flush()
