"""What the 0.7 dialect promises and the published client does not show, over raw gRPC."""

import queue

import pytest
from conformance.support import refusal
from flamepy import SessionAttributes
from flamepy.proto import frontend_pb2 as calls
from flamepy.proto import types_pb2 as types
from flamepy.util import short_name


class Watch:
    """One WatchTasks stream."""

    def __init__(self, frontend):
        self.requests = queue.SimpleQueue()
        self.replies = frontend.WatchTasks(iter(self.requests.get, None), timeout=120)

    def add(self, session, task_id):
        self.requests.put(calls.WatchTaskRequest(session_id=session.id, task_id=task_id))

    def next(self):
        task = next(self.replies)
        return task.metadata.id, types.TaskState.Name(task.status.state)

    def next_ended(self):
        return next(task for task in self.replies if task.status.state not in (types.Pending, types.Running))


@pytest.fixture
def new_watch(frontend_07):
    made = []
    yield lambda: made.append(Watch(frontend_07)) or made[-1]
    for watch in made:
        watch.replies.cancel()
        watch.requests.put(None)


@pytest.fixture
def session(connection, service_07):
    return connection.create_session(SessionAttributes(service_07, max_instances=1))


@pytest.fixture
def suspended(frontend_07, session):
    frontend_07.SuspendSession(calls.SuspendSessionRequest(session_id=session.id))
    return session


def test_every_request_is_answered_and_the_stream_outlives_its_watches(frontend_07, suspended, new_watch):
    watch, id = new_watch(), suspended.create_task(b"echo hi").id
    for _ in range(2):
        watch.add(suspended, id)
        assert watch.next() == (id, "Pending")
    frontend_07.ResumeSession(calls.ResumeSessionRequest(session_id=suspended.id))
    ended = watch.next_ended()
    assert (ended.spec.output, [event.code for event in ended.status.events]) == (b"hi", [0, 1, 2])

    failing = suspended.create_task(b"fly").id
    watch.add(suspended, failing)
    while (ended := watch.next_ended()).metadata.id != failing:
        pass
    assert (ended.status.state, ended.status.events[-1].message) == (types.Failed, "cannot fly")
    watch.add(suspended, id)
    assert watch.next() == (id, "Succeed")


def test_a_running_task_is_reported_and_holds_back_no_other(connection, service_07, new_watch, tmp_path):
    session = connection.create_session(SessionAttributes(service_07))
    watch = new_watch()
    watch.add(session, session.create_task(b"meet " + bytes(tmp_path)).id)
    while watch.next() != ("1", "Running"):
        pass
    watch.add(session, session.create_task(b"echo").id)
    assert watch.next_ended().metadata.id == "2"
    (tmp_path / "test").touch()
    assert watch.next_ended().metadata.id == "1"


def test_closing_a_suspended_session_tells_the_watchers(suspended, new_watch):
    watch = new_watch()
    watch.add(suspended, suspended.create_task(b"echo").id)
    assert watch.next() == ("1", "Pending")
    suspended.close()
    assert watch.next() == ("1", "Cancelled")


def test_a_client_that_half_closes_still_gets_its_outcomes(session, new_watch):
    watch = new_watch()
    watch.add(session, session.create_task(b"echo hi").id)
    watch.requests.put(None)
    assert watch.next_ended().spec.output == b"hi"


@pytest.mark.parametrize(("id", "code"), [("7", "NOT_FOUND"), ("0", "NOT_FOUND"), ("x", "INVALID_ARGUMENT")])
def test_watching_an_unknown_task_ends_the_stream(session, new_watch, id, code):
    watch = new_watch()
    watch.add(session, id)
    assert refusal(watch.next) == code


def test_only_an_open_session_can_be_suspended_or_resumed(frontend_07, session):
    session.close()
    for id, code in [(session.id, "INVALID_ARGUMENT"), ("unknown", "NOT_FOUND")]:
        assert refusal(frontend_07.SuspendSession, calls.SuspendSessionRequest(session_id=id)) == code
        assert refusal(frontend_07.ResumeSession, calls.ResumeSessionRequest(session_id=id)) == code


def test_the_06_listing_shows_a_suspended_session_as_open_to_anyone(frontend_07, suspended):
    def state_in(listing):
        return next(it.status.state for it in listing.sessions if it.metadata.id == suspended.id)

    assert state_in(frontend_07.ListSession(calls.ListSessionRequest())) == types.Open
    assert state_in(frontend_07.ListSessions(calls.ListSessionsRequest())) == types.Suspended


def test_tokens_reach_the_service_and_no_reply_or_log(
    conformance_cluster, frontend_07, connection, service_07
):
    id, spec = short_name("tokens"), {"application": service_07, "tokens": {"store": "sesame"}}
    replies = [
        frontend_07.OpenSession(calls.OpenSessionRequest(session_id=id, session=spec)),
        frontend_07.GetSession(calls.GetSessionRequest(session_id=id)),
        frontend_07.ListSessions(calls.ListSessionsRequest()),
    ]
    assert connection.open_session(id).invoke(b"token store") == b"sesame"
    replies.append(frontend_07.CloseSession(calls.CloseSessionRequest(session_id=id)))
    assert "sesame" not in f"{replies} {conformance_cluster.listing('-s')} {conformance_cluster.log()}"


def test_applications_are_filtered_by_state(frontend_07, service_07):
    def names(**filter):
        listing = frontend_07.ListApplications(calls.ListApplicationsRequest(**filter))
        return {application.metadata.name for application in listing.applications}

    assert service_07 in names() == names(state=types.Enabled)
    assert names(state=types.Disabled) == set()


def test_affinity_keys_are_limited(frontend_07, suspended):
    def create(keys):
        request = calls.CreateTaskRequest(task={"session_id": suspended.id, "affinity": keys})
        return frontend_07.CreateTask(request)

    def keys(count, size):
        return [number.to_bytes(size, "big") for number in range(count)]

    for allowed in (keys(1024, 64), keys(1, 256)):
        assert sorted(create(allowed).spec.affinity) == allowed
    for refused in ([b""], keys(1, 257), keys(1025, 2), keys(1024, 65)):
        assert refusal(create, refused) == "INVALID_ARGUMENT"
