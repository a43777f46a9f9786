"""What holds for every shim that runs a program: Stdio in both modes, and Http."""

import json
import shutil

import pytest
from flamepy.util import short_name
from harness import eventually, is_alive
from shims.support import KINDS, PROGRAM, failure, program

pytestmark = pytest.mark.parametrize("kind", KINDS)


def hanging(path):
    eventually(path.exists, what="the task to start")
    return [int(pid) for pid in path.read_text().split()]


def wait_until_gone(pids):
    eventually(lambda: not any(map(is_alive, pids)), what="the program and its child to be killed")


def test_bytes_go_in_and_come_back(start, kind):
    session = start(program(kind))
    binary = bytes(range(256)).translate(None, b"\r\n")
    outputs = [b"one", b"", binary, binary * 20_000, b" padded ", b"last"]
    futures = [session.run(b"echo " + output) for output in outputs]
    assert [future.result() for future in futures] == outputs
    assert (session.invoke(b"pid") == session.invoke(b"pid")) == (kind != "task")


def test_stderr_goes_to_the_log_and_never_blocks_the_program(start, wait_for_log, kind):
    session = start(program(kind))
    assert session.invoke(b"say a remark") == b"said"
    wait_for_log(session, "a remark")
    assert session.invoke(b"chatter 500000") == b"said"


def test_a_death_fails_its_task_alone_and_quotes_stderr(start, kind):
    session = start(program(kind))
    tasks = [b"echo before", b"crash last words", b"echo between", b"quit bad input", b"echo after"]
    before, crashed, between, exited, after = [session.run(task) for task in tasks]
    assert [future.result() for future in (before, between, after)] == [b"before", b"between", b"after"]
    assert "SIGKILL" in crashed.exception().message and "last words" in crashed.exception().message
    assert "status 3" in exited.exception().message and "bad input" in exited.exception().message
    assert "last words" not in exited.exception().message


def test_cancelling_kills_the_program_and_its_children(start, tmp_path, kind):
    session = start(program(kind))
    future, queued = session.run(b"hang " + bytes(tmp_path / "pids")), session.run(b"echo next")
    pids = hanging(tmp_path / "pids")
    assert future.cancel()
    assert queued.result() == b"next"
    wait_until_gone(pids)


def test_a_timeout_stops_the_task_and_the_next_one_runs(start, kind):
    session = start(program(kind), timeout=2)
    assert failure(session, b"wait").reason == "TIMED_OUT"
    assert session.invoke(b"echo next") == b"next"


def test_closing_by_force_leaves_no_process(start, tmp_path, kind):
    session = start(program(kind))
    session.run(b"hang " + bytes(tmp_path / "pids"))
    pids = hanging(tmp_path / "pids")
    session.close(force=True)
    wait_until_gone(pids)


def test_an_output_over_the_limit_fails_its_task_alone(start, kind):
    session = start(program(kind))
    assert "16 MiB" in failure(session, b"fill 20000000").message
    assert session.invoke(b"echo next") == b"next"


def test_a_missing_command_is_named(start, kind):
    session = start({**program(kind), "command": "no-such-program"})
    assert "no-such-program" in failure(session, b"echo").message


def test_a_sandbox_hides_the_workers_files_ports_and_variables(
    shim_cluster, start, wait_for_log, private, tmp_path, kind
):
    exposed = start(program(kind))
    assert [exposed.invoke(task) for task in private] == [b"contents", b"connected"]
    assert "WORKER_ONLY" in json.loads(exposed.invoke(b"environment"))

    name, spec = short_name("boxed"), program(kind, "${FLAME_APP_DIR}/program.py")
    (tmp_path / "package").mkdir()
    shutil.copy(PROGRAM, tmp_path / "package")
    shim_cluster.run(
        *("flmctl", "deploy", "--name", name, "--application", tmp_path / "package"),
        *("--isolation", "sandbox", "--shim", spec["shim"], "--command", spec["command"]),
        *(f"--argument={word}" for word in spec["arguments"]),
        *(f"--shim-option={key}={value}" for key, value in spec["shim_options"].items()),
    )
    boxed = start(name)
    assert [boxed.invoke(task) for task in private] == [b"refused", b"refused"]
    assert "WORKER_ONLY" not in json.loads(boxed.invoke(b"environment"))

    assert "last words" in failure(boxed, b"crash last words").message
    future = boxed.run(b"wait")
    wait_for_log(boxed, "waiting")
    assert future.cancel()
    assert boxed.invoke(b"echo next") == b"next"


def test_a_lease_does_not_outlive_the_process_that_held_its_state(start, kind):
    lease = start(program(kind), idle_timeout=600)
    failure(lease, b"crash now")
    assert (lease.run(b"echo next").exception() is None) == (kind == "task")
