"""Showing what instances print, on the caller's standard error."""

import sys
import threading
import time

from flamepy._notices import write

_BURST_LINES = 1000
_LINES_PER_SECOND = 100
# A line is shown unfinished once it is this long.
_MAX_LINE = 8192
# Seconds between showings of an unfinished line. Off a terminal each takes a line, so they slow down.
_TERMINAL_PAUSE = 0.1
_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 5.0
_CLEAR_LINE = "\r\x1b[K"

# An instance's id, and whether it is its standard error.
_Stream = tuple[str, bool]


class Echo:
    """Labels each line of one service, and leaves lines out rather than flood the terminal."""

    def __init__(self, label: str, session_id: str) -> None:
        self._label = label
        self._session_id = session_id
        self._unfinished: dict[_Stream, str] = {}
        # What was last shown of each unfinished line, such as a progress bar.
        self._previewed: dict[_Stream, str] = {}
        self._preview_timer: threading.Timer | None = None
        self._pause = _FIRST_PAUSE
        self._has_open_line = False
        self._allowance = float(_BURST_LINES)
        self._updated = time.monotonic()
        self._skipped = 0
        self._is_closed = False
        self._lock = threading.RLock()

    def hear(self, instance: str, is_stderr: bool, text: str) -> None:
        stream = instance, is_stderr
        with self._lock:
            *lines, rest = (self._unfinished.pop(stream, "") + text).split("\n")
            # Earlier states of a line that redraws itself are not kept.
            rest = rest[rest.rstrip("\r").rfind("\r") + 1 :]
            if len(rest) >= _MAX_LINE or (rest and self._is_closed):
                lines.append(rest)
            elif rest:
                self._unfinished[stream] = rest
                self._preview_soon()
            self._finish(stream, lines)

    def close(self) -> None:
        """Holds nothing back from now on."""
        with self._lock:
            self._is_closed = True
            while self._unfinished:
                stream, line = self._unfinished.popitem()
                self._finish(stream, [line])
            self._write(self._gap())

    def _finish(self, stream: _Stream, lines: list[str]) -> None:
        if lines:
            previewed = self._previewed.pop(stream, None)
            # Off a terminal the preview stays in view, and need not be repeated.
            if previewed == _last_state(lines[0]) and not _is_terminal():
                del lines[0]
        self._show(stream[0], lines)

    def _preview_soon(self) -> None:
        if self._preview_timer is None:
            pause = _TERMINAL_PAUSE if _is_terminal() else self._pause
            self._preview_timer = threading.Timer(pause, self._preview)
            self._preview_timer.daemon = True
            self._preview_timer.start()

    def _preview(self) -> None:
        with self._lock:
            self._preview_timer = None
            self._pause = min(self._pause * 1.5, _LONGEST_PAUSE) if self._unfinished else _FIRST_PAUSE
            for stream, line in self._unfinished.items():
                state = _last_state(line)
                if state.strip() and state != self._previewed.get(stream):
                    self._previewed[stream] = state
                    self._show_unfinished(stream[0], state)

    def _show_unfinished(self, instance: str, state: str) -> None:
        if not _is_terminal():
            self._show(instance, [state])
            return
        import shutil

        # A line that wrapped could not be drawn over.
        self._write(self._labelled(instance, state)[: shutil.get_terminal_size().columns - 1])
        self._has_open_line = True

    def _write(self, text: str) -> None:
        if text:
            write(_CLEAR_LINE + text if self._has_open_line else text)
            self._has_open_line = False

    def _labelled(self, instance: str, line: str) -> str:
        return f"[{self._label} {instance[:8]}] {_last_state(line)}"

    def _show(self, instance: str, lines: list[str]) -> None:
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._updated) * _LINES_PER_SECOND, _BURST_LINES)
        self._updated = now
        # After a gap it waits for a second's worth, so that a flood shows few gaps.
        allowed = 0 if self._skipped and self._allowance < _LINES_PER_SECOND else int(self._allowance)
        if shown := lines[:allowed]:
            self._allowance -= len(shown)
            self._write(self._gap() + "".join(self._labelled(instance, line) + "\n" for line in shown))
        self._skipped += len(lines) - len(shown)

    def _gap(self) -> str:
        skipped = self._skipped
        self._skipped = 0
        note = f"[{self._label}] {skipped} lines not shown; see `flame logs {self._session_id}`\n"
        return note if skipped else ""


def _last_state(line: str) -> str:
    """Of a line that redraws itself. A bar below another ends by moving the cursor up, which is dropped."""
    return line.rstrip("\r").rpartition("\r")[2].replace("\x1b[A", "")


def _is_terminal() -> bool:
    try:
        return bool(sys.stderr and sys.stderr.isatty())
    except (AttributeError, ValueError):
        return False
