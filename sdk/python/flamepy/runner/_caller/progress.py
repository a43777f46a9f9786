"""A progress bar for a terminal."""

import contextlib
import shutil
import time
from collections.abc import Generator
from typing import Any, TextIO

_REDRAW_SECONDS = 0.1
_BAR_WIDTH = 24


def with_progress(
    results: Generator[Any, None, None], label: str, total: int, terminal: TextIO
) -> Generator[Any, None, None]:
    """Passes the results on, and counts them. A `total` of 0 means that it is not known."""
    count = 0
    started = time.monotonic()

    def draw(end: str = "") -> float:
        now = time.monotonic()
        line = f"{label} {_status(count, total, now - started)}"[: shutil.get_terminal_size().columns - 1]
        print(f"\r{line}\x1b[K", end=end, file=terminal, flush=True)
        return now + _REDRAW_SECONDS

    redraw_at = draw()
    try:
        with contextlib.closing(results):
            for result in results:
                count += 1
                if time.monotonic() >= redraw_at:
                    redraw_at = draw()
                yield result
    finally:
        draw("\n")


def _status(count: int, total: int, seconds: float) -> str:
    rate = count / seconds if seconds else 0.0
    speed = f"{rate:,.{0 if rate >= 100 else 1}f}/s"
    if not total:
        return f"{count:,} {speed}"
    filled = min(count, total) * _BAR_WIDTH // total
    left = f", {(total - count) / rate:,.0f} s left" if 0 < count < total and rate else ""
    return f"[{'#' * filled:-<{_BAR_WIDTH}}] {count:,}/{total:,} {speed}{left}"
