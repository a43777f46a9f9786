"""The ways in which a value can travel, and the check that it arrives as a pickled copy would."""

import contextlib
import functools
import os
import random
import shutil
import signal
from unittest import mock

import flamepy
import numpy as np
import polars as pl
import pytest
import sample_values
from flamepy.runner import Runner
from sample_values import copied, describe, differences, rows_for

KIB = 1024
# From these sizes on, text is not plain, state is not carried, a value is not inline, and it is mapped.
THRESHOLDS = PLAIN, CARRIED, INLINE, MAPPED = KIB, 32 * KIB, 128 * KIB, 256 * KIB
# The cache writes a larger value on several threads.
SHARED = 4096 * KIB
ROUTES = ["argument", "result", "future", "reference", "cache", "map", "executor", "stream"]


def around(name, *thresholds):
    """A size on each side of each."""
    rng = random.Random(name)
    return [int(size * (1 + side * rng.uniform(0.05, 0.25))) for size in thresholds for side in (-1, 1)]


def echo(value):
    return value


def call(function, *args):
    return function(*args)


def each_made(make, name, lengths):
    for rows in lengths:
        yield make(name, rows)


class Variable:
    def keep(self, value):
        self.value = value

    def call(self, function):
        return function(self.value)

    def die(self):
        os.kill(os.getpid(), signal.SIGKILL)


@contextlib.contextmanager
def open_routes(cluster, directory, samples):
    """`samples` is the module whose `make` gives the values. It is packed for the tasks to import."""
    for file in (__file__, sample_values.__file__, samples.__file__):
        shutil.copy(file, directory)
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, cluster.variables))
        stack.enter_context(pytest.MonkeyPatch.context()).chdir(directory)
        runner = stack.enter_context(Runner("values", fail_if_exists=True))
        yield Routes(runner, stack.enter_context(flamepy.Executor(1)), samples)


class Routes:
    """Each `by_` method sends a value of each length, and describes it where it arrives."""

    def __init__(self, runner, executor, samples):
        self.runner, self.executor = runner, executor
        self.make, self.describe = samples.make, samples.describe
        # One process each, since a new one would import every library again.
        self.call, self.echo, self.each_made = (
            runner.service(function, autoscale=False) for function in (call, echo, each_made)
        )
        self.expected = functools.cache(lambda name, rows: describe(copied(self.make(name, rows))))

    def check(self, route, name, sizes):
        expected = self.promised_by_the_cache if route == "cache" else self.expected
        lengths = [rows_for(name, size) for size in sizes]
        for size, rows, arrived in zip(
            sizes, lengths, getattr(self, f"by_{route}")(name, lengths), strict=True
        ):
            found = differences(arrived, expected(name, rows))
            assert not found, "\n".join([f"{name} of about {size} bytes, by {route}:", *found[:20]])

    def promised_by_the_cache(self, name, rows):
        """`flamepy.put_object` was released with these conversions, and with read-only arrays."""
        value = copied(self.make(name, rows))
        if isinstance(value, pl.LazyFrame):
            return describe(value.collect())
        if isinstance(value, sample_values.Scores):
            return describe(value.to_arrow())
        if type(value) is np.ndarray:
            return {**self.expected(name, rows), "value writable": False}
        return self.expected(name, rows)

    def by_argument(self, name, lengths):
        return self.runner.get([self.call(self.describe, self.make(name, rows)) for rows in lengths])

    def by_result(self, name, lengths):
        return [describe(future.get()) for future in [self.call(self.make, name, rows) for rows in lengths]]

    def by_future(self, name, lengths):
        return self.runner.get(
            [self.call(self.describe, self.call(self.make, name, rows)) for rows in lengths]
        )

    def by_reference(self, name, lengths):
        refs = [self.runner.put_object(self.make(name, rows)) for rows in lengths]
        return self.runner.get([self.call(self.describe, ref) for ref in refs])

    def by_cache(self, name, lengths):
        refs = [flamepy.put_object("values/cache", self.make(name, rows)) for rows in lengths]
        return [describe(flamepy.get_object(ref)) for ref in refs]

    def by_map(self, name, lengths):
        return [describe(value) for value in self.echo.map(each_made(self.make, name, lengths))]

    def by_executor(self, name, lengths):
        return [describe(value) for value in self.executor.map(echo, each_made(self.make, name, lengths))]

    def by_stream(self, name, lengths):
        return [describe(value) for value in self.each_made(self.make, name, lengths).stream()]

    def by_state(self, name, lengths):
        variable, arrived = self.runner.service(Variable()), []
        for rows in lengths:
            variable.keep(self.make(name, rows)).wait()
            with pytest.raises(flamepy.FlameError, match="SIGKILL"):
                variable.die().get()
            arrived.append(variable.call(self.describe).get())
        variable.close()
        return arrived
