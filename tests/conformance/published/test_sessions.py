"""Sessions, and tasks that never start."""

import time

import flamepy
import pytest
from flamepy import FlameError, FlameErrorCode, ResourceRequirement, SessionAttributes, SessionState
from flamepy.proto import types_pb2
from flamepy.util import short_name


@pytest.fixture
def session(idle_app):
    return flamepy.create_session(idle_app, b"shared")


def test_a_new_session(frontend, idle_app, session):
    assert (session.application, session.state, session.completion_time) == (
        idle_app,
        SessionState.OPEN,
        None,
    )
    assert (session.pending, session.running, session.succeed, session.failed) == (0, 0, 0, 0)
    assert abs(session.creation_time.timestamp() - time.time()) < 600
    raw = frontend.GetSession(session_id=session.id)
    assert raw.metadata.id == raw.metadata.name == session.id
    assert raw.spec.resreq == types_pb2.ResourceRequirement(cpu=1, memory=1 << 30)
    assert (raw.spec.common_data, raw.spec.batch_size, raw.spec.HasField("max_instances")) == (
        b"shared",
        1,
        False,
    )
    assert raw in frontend.ListSession().sessions


def test_a_spec_is_kept_exactly(frontend, idle_app):
    spec = types_pb2.SessionSpec(
        application=idle_app,
        common_data=b"",
        min_instances=9,
        max_instances=2,
        batch_size=1,
        priority=7,
        resreq={},
    )
    session_id = short_name("../any id/é")
    assert frontend.CreateSession(session_id=session_id, session=spec).spec == spec
    assert frontend.GetSession(session_id=session_id).spec == spec


def test_any_batch_size_is_accepted(frontend, idle_app):
    session = flamepy.create_session(idle_app, min_instances=1, batch_size=4)
    assert frontend.GetSession(session_id=session.id).spec.batch_size == 1


def test_creation_is_refused(frontend, idle_app, session):
    def code(**request):
        return frontend.refusal("CreateSession", **request)[0]

    assert code(session_id="new") == "INVALID_ARGUMENT"
    assert code(session_id="", session={"application": idle_app}) == "INVALID_ARGUMENT"
    assert code(session_id="new", session={"application": "unknown"}) == "NOT_FOUND"
    assert code(session_id=session.id, session={"application": idle_app}) == "ALREADY_EXISTS"
    session.close()
    assert code(session_id=session.id, session={"application": idle_app}) == "ALREADY_EXISTS"


def test_opening_creates_then_joins_and_keeps_the_common_data(idle_app):
    session_id = short_name("opened")
    with pytest.raises(FlameError, match="not found") as missing:
        flamepy.open_session(session_id)
    assert missing.value.code == FlameErrorCode.NOT_FOUND

    default = ResourceRequirement(cpu=1, memory=1 << 30)
    specs = [
        SessionAttributes(idle_app, common_data=b"first"),
        SessionAttributes(idle_app, resreq=default),
        None,
    ]
    assert [flamepy.open_session(session_id, spec).common_data() for spec in specs] == [b"first"] * 3

    flamepy.close_session(session_id)
    for spec in specs:
        with pytest.raises(FlameError, match="is not open") as closed:
            flamepy.open_session(session_id, spec)
        assert closed.value.code == FlameErrorCode.INVALID_ARGUMENT


def test_opening_names_the_first_field_that_differs(frontend, idle_app, session):
    differences = {
        "application": "flmping",
        "resreq": {"cpu": 2},
        "min_instances": 1,
        "max_instances": 1,
        "priority": 1,
    }
    for field in list(differences):
        spec = {"application": idle_app, **differences}
        code, text = frontend.refusal("OpenSession", session_id=session.id, session=spec)
        assert code == "INVALID_ARGUMENT"
        assert text.startswith(f"session <{session.id}> spec mismatch: {field} differs (expected ")
        del differences[field]


def test_tasks_are_counted_from_1_and_keep_their_input(frontend, session):
    inputs = [b"first", b"", None]
    for number, data in enumerate(inputs, start=1):
        task = frontend.CreateTask(task={"session_id": session.id, "input": data, "output": b"ignored"})
        assert task.metadata.id == task.metadata.name == str(number)
        assert task.spec == types_pb2.TaskSpec(session_id=session.id, input=data)
        assert (task.status.state, task.status.HasField("completion_time")) == (types_pb2.Pending, False)
    assert [session.get_task(id).input for id in "123"] == inputs
    assert {task.id: task.input for task in session.list_tasks()} == dict(zip("123", inputs, strict=True))
    events = [(event.code, event.message) for event in session.get_task("1").events]
    assert events == [(0, "Task was created with state <Pending>")]
    assert flamepy.get_session(session.id).pending == 3


def test_closing_cancels_pending_tasks_and_tells_their_watchers(frontend, session):
    task = session.create_task(b"never run")
    watch = frontend.WatchTask(session_id=session.id, task_id=task.id)
    watch.initial_metadata()
    closed = flamepy.close_session(session.id)
    assert closed.state == SessionState.CLOSED and closed.completion_time >= closed.creation_time

    *_, last = watch
    assert last.status.state == types_pb2.Cancelled and last.status.completion_time
    assert [event.code for event in last.status.events] == [0]
    status = frontend.CloseSession(session_id=session.id).status
    assert (status.pending, status.cancelled) == (0, 1)
    refusal = frontend.refusal("CreateTask", task={"session_id": session.id})
    assert refusal == ("INVALID_ARGUMENT", "Cannot create task in closed session")


def test_only_a_closed_session_can_be_deleted(frontend, idle_app, session):
    session.create_task(b"")
    code, text = frontend.refusal("DeleteSession", session_id=session.id)
    assert code == "INTERNAL" and "Cannot delete open session" in text
    session.close()
    assert session.id in [listed.id for listed in flamepy.list_sessions()]
    assert frontend.DeleteSession(session_id=session.id).status.state == types_pb2.Closed
    assert session.id not in [listed.id for listed in flamepy.list_sessions()]
    assert list(flamepy.create_session(idle_app, session_id=session.id).list_tasks()) == []


def test_unknown_sessions_and_tasks(frontend, session):
    for method in ("GetSession", "CloseSession", "DeleteSession", "ListTask"):
        assert frontend.refusal(method, session_id="unknown")[0] == "NOT_FOUND"
    assert frontend.refusal("CreateTask", task={"session_id": "unknown"})[0] == "NOT_FOUND"
    assert frontend.refusal("CreateTask")[0] == "INVALID_ARGUMENT"
    for method in ("GetTask", "WatchTask"):
        assert frontend.refusal(method, session_id="unknown", task_id="1")[0] == "NOT_FOUND"
        for task_id in ("1", "0", "-1"):
            assert frontend.refusal(method, session_id=session.id, task_id=task_id)[0] == "NOT_FOUND"
        assert frontend.refusal(method, session_id=session.id, task_id="x") == (
            "INVALID_ARGUMENT",
            "invalid task id",
        )


def test_the_listing_fits_what_the_client_can_receive(idle_app):
    made = {flamepy.create_session(idle_app, bytes(1 << 20)).id for _ in range(5)}
    assert made <= {session.id for session in flamepy.list_sessions()}
