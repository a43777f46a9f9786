"""Showing what instances print, on the caller's standard error."""

import contextlib
import sys
import threading
import time

_BURST_LINES = 1000
_LINES_PER_SECOND = 100
# A line is shown unfinished once it is this long.
_MAX_LINE = 8192


class Echo:
    """Labels each line of one service, and leaves lines out rather than flood the terminal."""

    def __init__(self, label: str, session_id: str) -> None:
        self._label = label
        self._session_id = session_id
        self._unfinished: dict[tuple[str, bool], str] = {}
        self._allowance = float(_BURST_LINES)
        self._updated = time.monotonic()
        self._skipped = 0
        self._is_closed = False
        self._lock = threading.RLock()

    def hear(self, instance: str, is_stderr: bool, text: str) -> None:
        with self._lock:
            *lines, rest = (self._unfinished.pop((instance, is_stderr), "") + text).split("\n")
            if len(rest) >= _MAX_LINE or (rest and self._is_closed):
                lines.append(rest)
            elif rest:
                self._unfinished[instance, is_stderr] = rest
            self._show(instance, lines)

    def close(self) -> None:
        """Holds nothing back from now on."""
        with self._lock:
            self._is_closed = True
            while self._unfinished:
                (instance, _), line = self._unfinished.popitem()
                self._show(instance, [line])
            _write(self._gap())

    def _show(self, instance: str, lines: list[str]) -> None:
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._updated) * _LINES_PER_SECOND, _BURST_LINES)
        self._updated = now
        # After a gap it waits for a second's worth, so that a flood shows few gaps.
        allowed = 0 if self._skipped and self._allowance < _LINES_PER_SECOND else int(self._allowance)
        if shown := lines[:allowed]:
            self._allowance -= len(shown)
            # Of a line that redraws itself, only its last state is shown.
            states = (line.rstrip("\r").rpartition("\r")[2] for line in shown)
            _write(self._gap() + "".join(f"[{self._label} {instance[:8]}] {line}\n" for line in states))
        self._skipped += len(lines) - len(shown)

    def _gap(self) -> str:
        skipped, self._skipped = self._skipped, 0
        note = f"[{self._label}] {skipped} lines not shown; see `flame logs {self._session_id}`\n"
        return note if skipped else ""


def _write(text: str) -> None:
    if text and sys.stderr:
        with contextlib.suppress(OSError, ValueError):
            sys.stderr.write(text)
            sys.stderr.flush()
