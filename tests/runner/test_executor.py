import asyncio
import os
import threading
from concurrent import futures

import flamepy
import numpy as np
import pytest
from harness import eventually, is_alive

pytestmark = pytest.mark.usefixtures("cluster", "project")


@pytest.fixture
def executor():
    with flamepy.Executor(name="executor") as executor:
        yield executor


def test_it_works_with_the_standard_library(executor):
    submitted = [executor.submit(pow, number, exp=2) for number in range(20)]
    assert sorted(future.result() for future in futures.as_completed(submitted)) == [n**2 for n in range(20)]
    assert list(executor.map(lambda left, right: left * right, "ab", [2, 200_000])) == ["aa", "b" * 200_000]

    async def main():
        return await asyncio.get_running_loop().run_in_executor(executor, os.getpid)

    assert asyncio.run(main()) != os.getpid()


def test_a_large_result_is_writable_and_leaves_the_cache(executor, stored):
    before = stored("executor")
    array = executor.submit(np.ones, 200_000).result()
    array += 1
    assert (array == 2).all()
    assert stored("executor") == before


def test_an_exception_is_raised_as_itself_if_it_can_be(executor):
    def awkward():
        raise ValueError(threading.Lock())

    error = executor.submit(open, "/no/such/file").exception()
    assert (type(error), error.filename) == (FileNotFoundError, "/no/such/file")
    assert error.__cause__.remote_type == "FileNotFoundError"
    fallback = executor.submit(awkward).exception()
    assert (type(fallback), fallback.remote_type) == (flamepy.FlameError, "ValueError")


def test_shutdown_waits_and_then_refuses():
    with flamepy.Executor(1, name="executor") as executor:
        pids = [executor.submit(os.getpid) for _ in range(50)]
    assert len({future.result(timeout=0) for future in pids}) == 1
    assert flamepy.get_application("executor") is None
    with pytest.raises(RuntimeError, match="after shutdown"):
        executor.submit(int)


def test_shutdown_can_cancel(executor, gate):
    running = executor.submit(gate.wait)
    pid = gate.arrived()
    executor.shutdown(cancel_futures=True)
    assert running.cancelled()
    eventually(lambda: not is_alive(pid))


def test_calls_are_finished_before_the_interpreter_exits(local):
    local.run("import flamepy; flamepy.Executor().submit(lambda: open('written', 'w').close())")
    assert (local.directory / "written").exists()
