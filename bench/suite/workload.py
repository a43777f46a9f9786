"""What a workload is, and what they all measure and check with."""

import math
import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Every system gets this many.
CPUS = len(os.sched_getaffinity(0))
ONLY_SERIES = "value"
ROUNDS = 3

# Takes a size, such as a number of tasks, and gives one value or several named ones.
Round = Callable[[int], float | dict[str, float]]


@dataclass(frozen=True)
class Workload:
    prepare: Callable[[], AbstractContextManager[Round]]
    full_size: int
    smoke_size: int
    rounds: int


def workload(
    *, full: int, smoke: int, rounds: int = ROUNDS
) -> Callable[[Callable[[], Iterator[Round]]], Workload]:
    """For a generator that sets up, yields the function that measures one round, and cleans up."""
    return lambda generator: Workload(contextmanager(generator), full, smoke, rounds)


def check(actual: object, expected: object) -> None:
    if actual != expected:
        raise AssertionError(f"wrong result: {actual!r:.200} in place of {expected!r:.200}")


class Stopwatch:
    """Times each `with` block."""

    def __init__(self) -> None:
        self._laps: list[float] = []

    def __enter__(self) -> None:
        self._began = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._laps.append(time.perf_counter() - self._began)

    def median(self) -> float:
        return statistics.median(self._laps)

    def percentile(self, percent: int) -> float:
        return sorted(self._laps)[math.ceil(len(self._laps) * percent / 100) - 1]
