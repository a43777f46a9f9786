"""Gives a program the pool that `$BACKEND` names: `processes`, `executor` or `runner`."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor


def pool(max_workers=2):
    """For a program that needs only `submit`, `map`, and a future's `result` and `exception`."""
    return RunnerPool(max_workers) if os.environ["BACKEND"] == "runner" else executor(max_workers)


def executor(max_workers=2, **options):
    """For one that needs more of `concurrent.futures`. A program that imports this is not run on a Runner."""
    if os.environ["BACKEND"] == "processes":
        return ProcessPoolExecutor(max_workers, multiprocessing.get_context("fork"), **options)
    import flamepy

    return flamepy.Executor(max_workers, **options)


def wait_until(check):
    give_up = time.monotonic() + 30
    while not check():
        assert time.monotonic() < give_up, f"still waiting for {check}"
        time.sleep(0.01)


def restart_with(*flags, **variables):
    """Runs the program again from its start, once, for settings that an interpreter reads only then."""
    if "RESTARTED" not in os.environ:
        command = [sys.executable, *flags, *sys.argv]
        os.execve(sys.executable, command, {**os.environ, **variables, "RESTARTED": "1"})


class RunnerPool:
    """Each function has a service, so two functions never share a process."""

    def __init__(self, max_workers):
        from flamepy.runner import Runner

        self._runner = Runner(f"differential-{os.getpid()}")
        self._max_workers = max_workers
        self._services = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._runner.close()

    def submit(self, function, /, *args, **kwargs):
        return RunnerFuture(self._service(function)(*args, **kwargs))

    def map(self, function, items):
        return self._service(function).map(items)

    def _service(self, function):
        if function not in self._services:
            self._services[function] = self._runner.service(
                function, autoscale=False, warmup=self._max_workers
            )
        return self._services[function]


class RunnerFuture:
    def __init__(self, future):
        self.result = future.get

    def exception(self):
        try:
            self.result()
        except Exception as error:
            return error
        return None
