"""The timed loops. Every system goes through the same ones, and supplies only its own calls."""

import itertools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from suite.tasks import double
from suite.workload import Round, Stopwatch, check

ARRAY_BYTES = 100 << 20
# Lets the last process or object go away before the next is timed.
SETTLE_SECONDS = 0.1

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


def round_trip(double_one: Callable[[int], int]) -> Round:
    def measure(count: int) -> float:
        watch = Stopwatch()
        for number in range(count):
            with watch:
                value = double_one(number)
            check(value, double(number))
        return watch.median()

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
            time.sleep(SETTLE_SECONDS)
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
            time.sleep(SETTLE_SECONDS)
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
