import json
import os
import sys
import threading
import traceback
from unittest import mock

import flamepy
import grpc
import pytest
from flamepy import FlameError, FlameErrorCode
from flamepy._native import MAX_PAYLOAD
from flamepy.core import FlameInstanceServer
from flamepy.proto import shim_pb2, shim_pb2_grpc, types_pb2
from harness import eventually, is_alive
from python_services import command


@pytest.mark.parametrize("flags", [[], ["--grpc"]])
def test_a_service_enters_serves_and_leaves(register, tmp_path, flags):
    name, left = register("commands.py", *flags, image="picture"), tmp_path / "left"
    with flamepy.create_session(name, bytes(left), max_instances=1) as session:
        application = {
            "name": name,
            "image": "picture",
            "command": sys.executable,
            "working_directory": None,
            "url": None,
        }
        assert json.loads(session.invoke(command("contexts"))) == ["1", session.id, str(left), application]
        pid = int(session.invoke(command("pid")))
        assert session.run(command("fail", "plainly")).exception(30).message == "bad value"
        assert session.invoke(command("nothing")) is None
        assert session.invoke(command("meet", 1))
        assert session.invoke(bytes(5 << 20)) == bytes(5 << 20)
        assert int(session.invoke(command("pid"))) == pid
    eventually(lambda: left.exists() and not is_alive(pid))


@pytest.mark.parametrize("method", ["fail", "fail_async"])
def test_an_exception_arrives_with_its_type_and_traceback(session, method):
    pid = session.invoke(command("pid"))
    for how, kind, message in [
        ("plainly", "ValueError", "bad value"),
        ("stubbornly", "Stubborn", "will not travel"),
        ("unprintably", "Unprintable", "<unprintable Unprintable>"),
        ("silently", "ValueError", "Task failed without error message"),
        ("with a surrogate", "ValueError", "bad \\udc80"),
        ("by exiting", "SystemExit", "giving up"),
    ]:
        error = session.run(command(method, how)).exception(30)
        assert (error.code, error.reason) == (FlameErrorCode.INTERNAL, "TASK_FAILED")
        assert (error.remote_type, error.message) == (kind, message)
        printed = "".join(traceback.format_exception(error))
        assert "commands.py" in printed and ", in fail\n" in printed and "_instance" not in printed
    assert session.get_task("2").events[-1].message == "bad value"
    assert session.invoke(command("pid")) == pid


def test_a_bad_output_fails_only_its_task(session):
    assert "must return bytes or None, not str" in session.run(command("text")).exception(30).message
    assert "the task's output" in session.run(command("zeros", MAX_PAYLOAD + 1)).exception(30).message
    assert session.invoke(command("zeros", 2)) == b"\0\0"


def test_a_crash_fails_only_its_task(session):
    crashed, following = session.run(command("crash")), session.run(b"x")
    assert (crashed.exception(30).reason, following.result(30)) == ("CRASHED", b"x")


def test_a_failure_to_enter_shows_its_traceback(app):
    error = flamepy.create_session(app, b"refuse").run(b"x").exception(60)
    assert error.reason == "SETUP_FAILED"
    assert "no model here" in error.message and "in on_session_enter" in error.message


@pytest.mark.parametrize("concurrency", [1, 3])
@pytest.mark.parametrize("how", ["hold", "hold_async", "hold_the_loop"])
def test_cancel_interrupts_a_task_and_keeps_its_process(app, gate, how, concurrency):
    session = flamepy.create_session(app, max_instances=1, concurrency=concurrency)
    pid = session.invoke(command("pid"))
    future = session.run(gate.task(how))
    gate.wait_for("started")
    future.cancel()
    gate.wait_for("interrupted")
    assert session.invoke(command("pid")) == pid


def test_a_timeout_stops_each_attempt(app, gate):
    session = flamepy.create_session(app, timeout=1, retries=1)
    assert session.run(gate.task()).exception(30).reason == "TIMED_OUT"
    gate.wait_for("interrupted")


def test_an_interrupt_never_reaches_another_task(session):
    pairs = []
    for number in range(200):
        pairs.append((session.run(b"cancelled"), session.run(b"%d" % number)))
        pairs[-1][0].cancel()
        if number % 4 == 0:
            pairs[-1][1].result(30)
    assert [kept.result(30) for _, kept in pairs] == [b"%d" % number for number in range(200)]


def test_async_tasks_run_at_once_on_one_loop(app):
    session = flamepy.create_session(app, max_instances=1, concurrency=20)
    futures = [session.run(command("meet", 20)) for _ in range(50)]
    assert len({future.result(30) for future in futures}) == 1


def test_cancelling_some_async_tasks_spares_the_others(app, new_gate):
    session = flamepy.create_session(app, max_instances=1, concurrency=4)
    gates = [new_gate() for _ in range(4)]
    futures = [session.run(gate.task("hold_async")) for gate in gates]
    for gate in gates:
        gate.wait_for("started")
    assert futures[0].cancel() and futures[1].cancel()
    for gate in gates[:2]:
        gate.wait_for("interrupted")
    gates[2].open()
    assert futures[2].result(30) == b"passed" and not gates[3].saw("interrupted")
    session.close(force=True)
    gates[3].wait_for("interrupted")


def test_nested_tasks_go_deeper_than_there_are_cpus(app):
    assert flamepy.create_session(app).invoke(command("nest", 3)) == b"bottom"


def test_a_services_children_are_not_the_instance(session):
    pid = session.invoke(command("pid"))
    assert b"was started by a Flame service" in session.invoke(command("spawn_service"))
    assert session.invoke(command("fork_and_exit")) == b"5"
    assert session.invoke(command("pid")) == pid


def test_run_needs_an_endpoint(monkeypatch):
    monkeypatch.delenv("FLAME_INSTANCE_ENDPOINT", raising=False)
    with pytest.raises(
        FlameError, match="Failed to start gRPC instance server: FLAME_INSTANCE_ENDPOINT not found"
    ):
        flamepy.run(flamepy.FlameService())


def test_the_grpc_server_serves_until_it_is_stopped(tmp_path):
    path = tmp_path / "s"
    server = FlameInstanceServer(flamepy.FlameService())
    with mock.patch.dict(os.environ, FLAME_INSTANCE_ENDPOINT=str(path)):
        thread = threading.Thread(target=server.start, daemon=True)
        thread.start()
        eventually(path.exists)
        with grpc.insecure_channel(f"unix:{path}") as channel:
            stub = shim_pb2_grpc.InstanceStub(channel)
            assert stub.OnSessionEnter(shim_pb2.SessionContext(), wait_for_ready=True).return_code == 0
            assert not stub.OnTaskInvoke(shim_pb2.TaskContext()).HasField("output")
            assert stub.OnSessionLeave(types_pb2.EmptyRequest()).return_code == 0
        server.stop()
        thread.join(30)
    assert not thread.is_alive()
