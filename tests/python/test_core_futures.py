import asyncio
import gc
import queue
import threading
from concurrent import futures

import flamepy
import pytest
from flamepy import FlameError, FlameErrorCode, SessionState, TaskState
from flamepy._native import MAX_PAYLOAD
from harness import eventually
from python_services import command


def test_outputs_keep_their_form(session):
    assert session.invoke(b"") == b""
    assert session.invoke(command("nothing")) is None
    assert session.invoke(bytes(5 << 20)) == bytes(5 << 20)


def test_each_of_many_threads_gets_its_own_results(app):
    session = flamepy.create_session(app)

    def submit(thread):
        inputs = [b"%d %d" % (thread, number) for number in range(8000)]
        return [future.result(60) for future in list(map(session.run, inputs))] == inputs

    with futures.ThreadPoolExecutor(4) as pool:
        assert all(pool.map(submit, range(4)))


def test_a_future_works_with_the_standard_library(app, gate):
    session = flamepy.create_session(app)
    slow, fast = session.run(gate.task()), session.run(b"fast")
    assert isinstance(slow, futures.Future) and "pending" in repr(slow)
    assert next(futures.as_completed([slow, fast], 30)) is fast
    for wait in (slow.result, slow.exception):
        with pytest.raises(futures.TimeoutError):
            wait(0.01)

    async def awaited():
        asyncio.get_running_loop().call_soon(gate.open)
        return await asyncio.wrap_future(slow)

    assert asyncio.run(awaited()) == b"passed"
    assert futures.wait([slow, fast]).done == {slow, fast}
    assert not slow.cancel()


def test_errors_that_are_known_at_once_raise_at_once(session):
    with pytest.raises(FlameError, match="input_data must be bytes in core API"):
        session.run("text")
    with pytest.raises(FlameError, match=r"failed to create task.*cache") as caught:
        session.run(bytes(MAX_PAYLOAD + 1))
    assert caught.value.reason == "TOO_LARGE"
    assert session.invoke(b"x") == b"x"

    flamepy.close_session(session.id)
    with pytest.raises(FlameError, match="Cannot create task in closed session") as caught:
        session.run(b"x")
    assert (caught.value.code, caught.value.reason) == (FlameErrorCode.INTERNAL, "SESSION_CLOSED")


def test_a_close_by_another_client_fails_the_future(cluster, session):
    flamepy.connect(cluster.endpoint).close_session(session.id)
    assert session.run(b"x").exception(30).reason == "SESSION_CLOSED"


def test_cancel_stops_a_running_task_and_a_queued_one(session, gate, tmp_path):
    pid = session.invoke(command("pid"))
    running, queued = session.run(gate.task()), session.run(command("touch", tmp_path / "ran"))
    called = []
    running.add_done_callback(called.append)
    gate.wait_for("started")
    assert queued.cancel()
    assert list(session.watch_task("3"))[-1].state == TaskState.CANCELLED
    assert running.cancel() and running.cancel() and called == [running]
    assert futures.wait([running, queued], 0).done == {running, queued}
    with pytest.raises(futures.CancelledError):
        running.result()
    assert session.invoke(command("pid")) == pid
    assert gate.saw("interrupted") and not (tmp_path / "ran").exists()


def test_a_callback_may_wait_for_another_future(session, gate):
    results = queue.SimpleQueue()
    session.run(gate.task()).add_done_callback(lambda _: results.put(session.invoke(b"nested")))
    gate.open()
    assert results.get(timeout=30) == b"nested"


def test_callbacks_may_wait_for_each_other(session, gate):
    barrier, passed = threading.Barrier(5), queue.SimpleQueue()
    for _ in range(5):
        session.run(gate.task()).add_done_callback(lambda _: passed.put(barrier.wait(30)))
    gate.open()
    assert {passed.get(timeout=30) for _ in range(5)} == set(range(5))
    eventually(lambda: [thread.name for thread in threading.enumerate()].count("flame-dispatch") == 1)


def test_a_callback_that_raises_harms_nothing(session, gate, caplog):
    for error in (ValueError, SystemExit):

        def callback(_, error=error):
            raise error

        session.run(gate.task()).add_done_callback(callback)
    gate.open()
    eventually(lambda: len(caplog.records) == 2)
    assert session.invoke(b"x") == b"x"


def test_a_callback_runs_after_its_session_object_is_gone(app, gate):
    called = threading.Event()
    flamepy.create_session(app).run(gate.task()).add_done_callback(lambda _: called.set())
    gc.collect()
    gate.open()
    assert called.wait(30)


def test_an_informer_hears_before_the_result(session):
    class Informer(flamepy.TaskInformer):
        def on_update(self, task):
            self.task = task

        def on_error(self, error):
            self.error = error

    informer = Informer()
    assert session.invoke(b"x", informer) == b"x"
    assert (informer.task.id, informer.task.state, informer.task.output) == ("1", TaskState.SUCCEED, b"x")
    error = session.run(command("fail", "plainly"), informer=informer).exception(30)
    assert informer.task.is_failed() and informer.error is error and error.remote_type == "ValueError"


def test_a_future_with_an_informer_cancels_its_task(session, gate):
    future = session.run(gate.task(), flamepy.TaskInformer())
    gate.wait_for("started")
    assert future.cancel()
    gate.wait_for("interrupted")


def test_retries_give_a_task_another_attempt(app, tmp_path):
    session = flamepy.create_session(app, retries=1)
    assert session.invoke(command("fail_once", tmp_path / "tried")) == b"second attempt"


def test_an_idle_timeout_ends_the_session(app):
    session = flamepy.create_session(app, idle_timeout=0.05)
    eventually(lambda: flamepy.get_session(session.id).state == SessionState.CLOSED)


def test_a_lane_passes_on_what_instances_print(session):
    printed = []
    session._lane.on_log = lambda instance, is_stderr, text: printed.append(text)
    session.invoke(command("say", "hello"))
    eventually(lambda: "".join(printed) == "hello\n")


def test_full_sessions_hold_up_no_other_and_can_be_closed(app, session):
    too_large = flamepy.ResourceRequirement(cpu=1000)
    full = [flamepy.create_session(app, resreq=too_large) for _ in range(3)]
    # Five of these fill a session, so the sixth is never accepted.
    waiting = [stuck.run(bytes(15 << 20)) for stuck in full for _ in range(6)]
    assert session.run(b"a").result(60) == b"a"
    session.close()
    with futures.ThreadPoolExecutor() as pool:
        list(pool.map(lambda stuck: stuck.close(force=True), full))
    assert {future.exception(60).reason for future in waiting} == {"CANCELLED", "SESSION_CLOSED"}
