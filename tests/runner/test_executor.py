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
    assert isinstance(fallback, flamepy.FlameError) and isinstance(fallback, ValueError)
    assert (fallback.remote_type, fallback.args) == ("ValueError", ("<lock>",))


def test_shutdown_waits_and_then_refuses():
    with flamepy.Executor(1, name="executor") as executor:
        pids = [executor.submit(os.getpid) for _ in range(50)]
    assert len({future.result(timeout=0) for future in pids}) == 1
    assert flamepy.get_application("executor") is None
    with pytest.raises(RuntimeError, match="after shutdown"):
        executor.submit(int)


def test_shutdown_cancels_the_calls_that_have_not_started_and_no_other(gate):
    executor = flamepy.Executor(1, name="executor")
    try:
        # After quick calls, the next are sent to the process ahead of their turn.
        list(executor.map(abs, range(100)))
        running, *waiting = [executor.submit(gate.wait) for _ in range(2000)]
        pid = gate.arrived()
        assert waiting[0].cancel() and not running.cancel()
        assert running.running() and not waiting[1].running()
        executor.shutdown(wait=False, cancel_futures=True)
        assert all(future.cancelled() for future in waiting)
    finally:
        gate.open()
    assert running.result() is None
    executor.shutdown()
    eventually(lambda: not is_alive(pid))


def test_a_second_shutdown_waits_for_the_first():
    executor = flamepy.Executor(1, name="executor")
    # The thread holds up its process's exit, and so the first shutdown.
    executor.submit(lambda: threading.Timer(1, int).start()).result()
    executor.shutdown(wait=False)
    eventually(lambda: not executor._runner._services)
    executor.shutdown()
    assert flamepy.get_application("executor") is None


def test_ctrl_c_in_the_block_stops_running_calls(gate):
    with pytest.raises(KeyboardInterrupt), flamepy.Executor(1, name="executor") as executor:
        running = executor.submit(gate.wait)
        gate.arrived()
        raise KeyboardInterrupt
    assert running.cancelled()


def test_a_reloaded_module_is_not_run_in_its_old_form(scripts):
    scripts.write("model.py", "def version(): return 1")
    done = scripts.run("""
        import importlib, os, pathlib, time, flamepy, model
        def hold():
            while not os.path.exists(OPENED):
                time.sleep(0.01)
            return model.version()
        OPENED = os.path.abspath("opened")
        with flamepy.Executor(1) as pool:
            print(pool.submit(model.version).result())
            earlier = pool.submit(hold)
            pathlib.Path("model.py").write_text("def version(): return 22")
            importlib.reload(model)
            later = pool.submit(lambda: (model.version(), os.path.exists(OPENED)))
            time.sleep(0.3)
            pathlib.Path("opened").touch()
            print(earlier.result(), *later.result())
            pathlib.Path("added.py").write_text("def version(): return 3")
            importlib.invalidate_caches()
            import added
            print(pool.submit(added.version).result())
    """)
    assert done.stdout == "1\n1 22 True\n3\n"


def test_a_failed_initializer_breaks_the_executor_and_says_why():
    with flamepy.Executor(1, initializer=open, initargs=["/no/weights"], name="executor") as executor:
        with pytest.raises(futures.BrokenExecutor, match=r"FileNotFoundError.*/no/weights"):
            executor.submit(int).result()
        with pytest.raises(futures.BrokenExecutor):
            executor.submit(int)


def test_calls_are_finished_before_the_interpreter_exits(local):
    local.run("import flamepy; flamepy.Executor().submit(lambda: open('written', 'w').close())")
    assert (local.directory / "written").exists()
