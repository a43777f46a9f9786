"""The timed loops. Every system goes through the same ones, and supplies only its own calls."""

import itertools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from suite.tasks import double
from suite.workload import Round, Stopwatch, check

ARRAY_BYTES = 100 << 20
# Lets the last process or object go away before the next is timed.
PAUSE_SECONDS = 0.1
PAYLOADS = {"1k": 1 << 10, "64k": 64 << 10, "1m": 1 << 20}
PAYLOAD_BYTES_IN_ALL = 128 << 20

Handle = TypeVar("Handle")


def task_rate(double_all: Callable[[range], Iterable[int]]) -> Round:
    """Tasks a second, from the first submission until the last value is in hand."""

    def measure(count: int) -> float:
        watch = Stopwatch()
        with watch:
            values = list(double_all(range(count)))
        check(values, [double(number) for number in range(count)])
        return count / watch.median()

    return measure


def payloads(echo_all: Callable[[list[bytes]], Iterable[bytes]]) -> Round:
    def rate(size: int, count: int) -> float:
        # Each is different, so that none can be sent as a reference to another.
        sent = [os.urandom(size) for _ in range(min(count, PAYLOAD_BYTES_IN_ALL // size))]
        watch = Stopwatch()
        with watch:
            received = list(echo_all(sent))
        check(received == sent, True)
        return len(sent) / watch.median()

    return lambda count: {name: rate(size, count) for name, size in PAYLOADS.items()}


def in_turns(**sides: Callable[[int], float]) -> Round:
    """Measures each side in every round, in an order that flips, so that a drift favours neither."""
    names = list(sides)

    def measure(size: int) -> dict[str, float]:
        names.reverse()
        return {name: sides[name](size) for name in names}

    return measure


def round_trip(double_one: Callable[[int], int]) -> Round:
    def measure(count: int) -> float:
        watch = Stopwatch()
        for number in range(count):
            with watch:
                value = double_one(number)
            check(value, double(number))
        return watch.median()

    return measure


def flooded_round_trip(flood: Callable[[int], object], double_one: Callable[[int], int]) -> Round:
    """The 99th percentile of the calls made while `flood` has another process run that many tasks."""

    def measure(count: int) -> float:
        watch = Stopwatch()
        with ThreadPoolExecutor(1) as thread:
            flooding = thread.submit(flood, count)
            for number in itertools.count():
                with watch:
                    value = double_one(number)
                check(value, double(number))
                if flooding.done():
                    break
            flooding.result()
        return watch.percentile(99)

    return measure


def stateful_call(add: Callable[[int], int]) -> Round:
    totals = itertools.count(1)

    def measure(count: int) -> float:
        watch = Stopwatch()
        for _ in range(count):
            with watch:
                total = add(1)
            check(total, next(totals))
        return watch.median()

    return measure


def new_instance(
    create: Callable[[], Handle], add: Callable[[Handle, int], int], end: Callable[[Handle], object]
) -> Round:
    def measure(count: int) -> float:
        watch = Stopwatch()
        for _ in range(count):
            with watch:
                counter = create()
                total = add(counter, 1)
            check(total, 1)
            end(counter)
            time.sleep(PAUSE_SECONDS)
        return watch.median()

    return measure


def put_get(
    put: Callable[[Any], Handle], get: Callable[[Handle], Any], free: Callable[[Handle], object] | None = None
) -> Round:
    """Without `free`, dropping the handle frees the object."""
    import numpy

    random = numpy.random.default_rng()

    def measure(count: int) -> float:
        watch = Stopwatch()
        for _ in range(count):
            # New contents each time, so that nothing can be served from an earlier copy.
            array = random.random(ARRAY_BYTES // 8)
            with watch:
                handle = put(array)
                fetched = get(handle)
            check(fetched is not array and numpy.array_equal(fetched, array), True)
            if free:
                free(handle)
            del handle, fetched
            time.sleep(PAUSE_SECONDS)
        return watch.median()

    return measure


def import_time(module: str) -> Round:
    """In a new interpreter, not counting its own start."""
    program = f"from time import perf_counter as now; began = now(); import {module}; print(now() - began)"
    command = [sys.executable, "-c", program]
    return lambda count: statistics.median(float(subprocess.check_output(command)) for _ in range(count))


def cold_start(script: str, reset: Callable[[], object] | None = None) -> Round:
    """From starting one of `suite.scripts` until it prints its result. Its shutdown is not counted."""
    command = [sys.executable, "-u", "-m", f"suite.scripts.{script}"]

    def measure(count: int) -> float:
        watch = Stopwatch()
        for _ in range(count):
            with watch:
                process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
                first_line = next(process.stdout or iter(()), "")
            process.communicate()
            check((first_line, process.returncode), ("42\n", 0))
            if reset:
                reset()
        return watch.median()

    return measure


def training(script: Path, reset: Callable[[], object] | None = None) -> Round:
    """A whole program that prints `iteration N: mean reward R` as it learns."""

    def measure(iterations: int) -> dict[str, float]:
        iterations = max(iterations, 2)
        command = [sys.executable, "-u", str(script), f"--iterations={iterations}"]
        watch = Stopwatch()
        with watch, subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            lines = [(time.perf_counter(), line) for line in process.stdout or () if "mean reward" in line]
        check((len(lines), process.returncode), (iterations, 0))
        began, first = lines[0]
        ended, last = lines[-1]
        check(float(last.split()[-1]) > float(first.split()[-1]), True)
        if reset:
            reset()
        return {"whole": watch.median(), "loop": ended - began}

    return measure
