"""The Http shim."""

import json

import pytest
from harness import eventually, is_alive, is_listening
from shims.support import failure, program, shell


def requests(session):
    return json.loads(session.invoke(b"requests"))


def test_by_default_a_task_is_posted_to_the_root(start):
    (request,) = requests(start(program("web"), id="a b/é"))
    assert (request["line"], request["content-type"]) == ("POST /", "application/octet-stream")
    assert (request["flame-session-id"], request["flame-task-id"]) == ("a%20b%2F%C3%A9", "1")


def test_ready_enter_invoke_and_leave(start, wait_for_log):
    options = {"ready": "/health", "enter": "/enter", "path": "/run?v=1", "leave": "/leave"}
    session = start(program("web", content_type="text/plain", **options), common_data=b"shared")
    lines = [*["GET /health"] * 3, "POST /enter", "POST /run?v=1"]
    seen = requests(session)
    assert [request["line"] for request in seen] == lines
    assert (seen[-2]["body"], seen[-1]["content-type"]) == ("shared", "text/plain")

    failure(session, b"crash now")
    seen = requests(session)
    assert ([request["line"] for request in seen], seen[-2]["body"]) == (lines, "shared")

    pid = int(session.invoke(b"pid"))
    session.close()
    wait_for_log(session, "/leave was called")
    eventually(lambda: not is_alive(pid))


def test_the_status_decides_the_outcome_and_the_server_stays(start):
    session = start(program("web"))
    pid = session.invoke(b"pid")
    assert session.invoke(b"status 201") == b"the body"
    for status in (302, 404, 500):
        error = failure(session, b"status %d" % status)
        assert error.reason == "TASK_FAILED"
        assert str(status) in error.message and "the body" in error.message
    assert session.invoke(b"pid") == pid


def test_each_instance_gets_a_port_of_its_own(start):
    sessions = [start(program("web")) for _ in range(2)]
    ports = {int(json.loads(session.invoke(b"environment"))["PORT"]) for session in sessions}
    assert len(ports) == 2 and all(map(is_listening, ports))


def test_a_server_may_close_the_connection_after_each_reply(start):
    session = start({**program("web"), "environments": {"PROTOCOL": "HTTP/1.0"}})
    futures = [session.run(b"echo %d" % number) for number in range(30)]
    assert [int(future.result()) for future in futures] == list(range(30))


def test_tasks_do_not_go_through_the_applications_proxy(start, private):
    proxy = f"http://127.0.0.1:{int(private[1].split()[1])}"
    session = start({**program("web"), "environments": {"HTTP_PROXY": proxy, "ALL_PROXY": proxy}})
    assert session.run(b"echo direct").result(timeout=60) == b"direct"


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (shell("echo no such module >&2; exit 4", "Http"), ["status 4", "no such module"]),
        (program("web", enter="/enter"), ["500", "the model is missing"]),
    ],
    ids=["exits", "refuses"],
)
def test_a_server_that_cannot_start_fails_the_session(start, spec, words):
    error = failure(start(spec, common_data=b"refuse"), b"echo")
    assert error.reason == "SETUP_FAILED"
    assert all(word in error.message for word in words), error.message
