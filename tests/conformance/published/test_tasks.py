"""Tasks on services written with the published flamepy, and what their processes are given."""

import json
import os
import uuid
from pathlib import Path

import flamepy
import flamepy.service
import pytest
from conftest import SERVICE
from flamepy import FlameError, TaskState
from flamepy.proto import types_pb2
from harness import eventually, is_alive


def executors_of(session):
    return [executor for executor in flamepy.list_executors() if executor.status.session_id == session.id]


def test_register_run_watch_list_and_close(frontend, app, journal):
    session = flamepy.create_session(app, max_instances=1)
    outputs = [b"%d" % number for number in range(50)]
    futures = [session.run(b"echo " + output) for output in outputs]
    assert [future.result() for future in futures] == outputs
    assert (session.invoke(b"nothing"), session.invoke(b"echo")) == (None, b"")
    assert session.invoke(b"echo " + bytes(1 << 20)) == bytes(1 << 20)

    (watched,) = session.watch_task("1")
    assert watched == session.get_task("1")
    assert (watched.state, watched.input, watched.output) == (TaskState.SUCCEED, b"echo 0", b"0")
    assert watched.completion_time >= watched.creation_time
    assert [(event.code, event.message) for event in watched.events] == [
        (0, "Task was created with state <Pending>"),
        (1, "Task state was updated to <Running>"),
        (2, "Task was completed with state <Succeed>"),
    ]

    (executor,) = executors_of(session)
    assert str(uuid.UUID(executor.metadata.id, version=4)) == executor.metadata.name
    assert executor.status.state == types_pb2.ExecutorBound
    assert (executor.spec.node, executor.spec.resreq.cpu) == (flamepy.list_nodes()[0].metadata.name, 1)

    closed = flamepy.close_session(session.id)
    assert (closed.pending, closed.running, closed.succeed, closed.failed) == (0, 0, 53, 0)
    assert {task.output for task in session.list_tasks()} >= set(outputs)
    pid = journal()[0][1]
    eventually(lambda: not is_alive(pid) and not executors_of(session))
    assert journal() == [("enter", pid), ("leave", pid)]


def test_a_running_task_is_seen_and_holds_its_session_open(frontend, app, gate):
    session = flamepy.create_session(app, max_instances=1)
    first, second = session.create_task(b"wait_for " + bytes(gate)), session.create_task(b"pid")
    watch = session.watch_task(first.id)
    assert next(update for update in watch if update.state != TaskState.PENDING).state == TaskState.RUNNING
    frontend.WatchTask(session_id=session.id, task_id=second.id).cancel()

    code, text = frontend.refusal("CloseSession", session_id=session.id)
    assert code == "INTERNAL" and "Cannot close session with running tasks" in text
    now = flamepy.get_session(session.id)
    assert (now.state, now.pending, now.running) == (flamepy.SessionState.OPEN, 1, 1)

    gate.touch()
    assert [update.state for update in watch] == [TaskState.SUCCEED]
    assert list(session.watch_task(second.id))[-1].output == session.get_task(first.id).output


def test_a_failure_keeps_the_process_and_a_crash_costs_only_its_task(app):
    session = flamepy.create_session(app, max_instances=1)
    commands = [b"pid", b"fail bad input", b"pid", b"crash last words", b"pid"]
    first, failed, second, crashed, third = [session.run(command) for command in commands]

    assert failed.exception().message == "bad input"
    assert (session.get_task("2").events[-1].code, session.get_task("2").output) == (3, None)
    assert first.result() == second.result() != third.result()
    with pytest.raises(FlameError, match=r"(?s)SIGKILL.*last words"):
        crashed.result()
    now = flamepy.get_session(session.id)
    assert (now.succeed, now.failed) == (3, 2)


def test_what_an_instance_is_given(register, tmp_path):
    name = register(
        arguments=[SERVICE, "${MINE}-$UNKNOWN", "two words; no shell"],
        environments={"MINE": "$FLAME_HOME/x", "LITERAL": "$FLAME_HOME/$UNKNOWN", "FLAME_ENDPOINT": "lost"},
        working_directory=str(tmp_path / "made"),
        url="file://${FLAME_HOME}/never-fetched",
        image="passed:along",
    )
    session = flamepy.create_session(name, b"shared")
    given = json.loads(session.invoke(b"describe"))
    home, environment = os.environ["FLAME_HOME"], given["environment"]

    assert (given["task"], given["session"]) == ([session.id, "1"], [session.id, "shared"])
    assert given["application"] == {
        field: getattr(flamepy.get_application(name), field) for field in given["application"]
    }
    assert given["arguments"] == [f"{home}/x-$UNKNOWN", "two words; no shell"]
    assert given["directory"] == str(tmp_path / "made")
    assert (given["native"], given["group"] == os.getpgid(0)) == (False, False)
    assert environment["LITERAL"] == "$FLAME_HOME/$UNKNOWN"
    for variable in ("FLAME_HOME", "FLAME_ENDPOINT", "FLAME_CACHE_ENDPOINT"):
        assert environment[variable] == os.environ[variable]
    assert environment["FLAME_LOG"] == environment["RUST_LOG"]
    assert environment["TMPDIR"] == environment["TMP"] == environment["TEMP"]

    scratch, socket = Path(environment["TMPDIR"]), Path(environment["FLAME_INSTANCE_ENDPOINT"])
    assert scratch.is_dir() and socket.is_socket()
    session.close()
    eventually(lambda: not scratch.exists() and not socket.exists())
    assert (tmp_path / "made").is_dir()


def test_the_minimum_stays_warm_and_the_maximum_holds(register, journal, gate):
    session = flamepy.create_session(register(delay_release=0), min_instances=1, max_instances=2)
    eventually(journal, what="an instance to start with no task")
    futures = [session.run(b"wait_for " + bytes(gate)) for _ in range(6)]
    eventually(lambda: flamepy.get_session(session.id).running == 2)
    assert len(executors_of(session)) == 2
    gate.touch()
    pids = {future.result() for future in futures}
    eventually(lambda: len(executors_of(session)) == 1, what="the instance above the minimum to leave")
    assert len(pids) == 2 and session.invoke(b"pid") in pids


def test_an_object_level_service_shares_its_context_through_the_cache(register):
    name = register(arguments=[str(Path(SERVICE).with_name("object_service.py"))])
    with flamepy.service.Session(name, ctx={"total": 10}) as session:
        assert [session.invoke(1), session.invoke(2)] == [11, 13]
        assert session.context() == {"total": 13}
