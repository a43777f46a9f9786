"""The lease clients with a list of managers, which are mocks on loopback."""

import asyncio
import contextlib
import inspect
import json

import pytest
from flamepy import lease
from flamepy.lease import _endpoint
from harness import free_ports
from lease.support import mock_server


def ready(handler):
    handler.reply(200)


def stands_by(handler):
    handler.reply(503, b'{"error": {"code": "unavailable", "message": "standing by"}}')


def dies(handler):
    """The connection closes with no reply."""


def answers(data):
    return lambda handler: handler.reply(200, json.dumps({"data": data}).encode())


def streams(status):
    return lambda handler: handler.reply(200, b'{"id": "t", "status": %d}\n' % status)


@pytest.fixture(params=[lease.Client, lease.AsyncClient])
def connect(request, monkeypatch):
    """Each manager gives its replies in turn, and then repeats the last. One more is down."""
    monkeypatch.setattr(_endpoint, "READY_SECONDS", 60)

    def start(replies):
        def answer(handler):
            if not handler.path.endswith("/readyz"):
                server.requests.append(f"{handler.command} {handler.path}")
            server.keys.add(handler.headers["Authorization"])
            handler.rfile.read(int(handler.headers["Content-Length"] or 0))
            (replies.pop(0) if replies[1:] else replies[0])(handler)

        server = servers.enter_context(mock_server(answer))
        server.requests, server.keys = [], set()
        return server

    def connect(*scripts):
        managers = [start(list(script)) for script in scripts]
        urls = [f"http://127.0.0.1:{free_ports(1)}", *(manager.url for manager in managers)]
        return request.param(base_url=", ".join(urls), api_key="key"), managers

    with contextlib.ExitStack() as servers:
        yield connect


def result(returned):
    return asyncio.run(returned) if inspect.iscoroutine(returned) else returned


def test_a_call_and_its_key_go_only_to_the_leader_once_there_is_one(connect):
    client, (standby, leader) = connect([stands_by], [stands_by, ready, answers({"id": "t", "status": 10})])
    assert result(client.run({"app": "a"})).id == "t"
    assert (standby.keys, leader.requests) == ({None}, ["POST /apps/run"])


@pytest.mark.parametrize("goes", [dies, stands_by])
def test_a_safe_request_is_sent_again_when_the_leader_goes(connect, goes):
    client, managers = connect([ready, goes], [ready, answers([])])
    assert result(client.sessions.list()) == []
    assert [manager.requests for manager in managers] == [["GET /sessions"]] * 2


@pytest.mark.parametrize(("goes", "error"), [(dies, lease.UnreachableError), (stands_by, lease.APIError)])
def test_a_call_is_never_sent_again(connect, goes, error):
    client, managers = connect([ready, goes], [ready])
    with pytest.raises(error):
        result(client.run({"app": "a"}))
    assert [manager.requests for manager in managers] == [["POST /apps/run"], []]


def test_a_task_is_followed_to_the_next_leader(connect):
    client, _ = connect([ready, streams(7), ready, stands_by], [ready, streams(10)])
    assert result(client.tasks.wait("t")).status == lease.TaskStatus.COMPLETED


def test_with_no_leader_every_manager_is_named(connect, monkeypatch):
    monkeypatch.setattr(_endpoint, "TAKEOVER_SECONDS", 0)
    client, [standby] = connect([stands_by])
    down = client.base_url.split(",")[0]
    with pytest.raises(lease.UnreachableError, match=f"{down}: .+; {standby.url}: HTTP 503"):
        result(client.sessions.list())


def test_a_configured_list_may_leave_out_schemes_and_ports(monkeypatch, tmp_path):
    # Making a client opens no connection.
    monkeypatch.setenv("FLAME_HOME", str(tmp_path))
    monkeypatch.setenv("FLAME_ENDPOINT", "localhost, http://[::1]:2/")
    monkeypatch.delenv("FLAME_API_KEY", raising=False)
    assert lease.Client(api_key="key").base_url == "http://localhost:8080,http://[::1]:2"
    (tmp_path / "api-key").write_text("local")
    with pytest.raises(lease.LeaseError, match="no API key"):
        lease.Client(base_url="http://localhost,http://cluster.invalid")
