"""The gateway, as any HTTP client sees it."""

import http.client
import json
import sys
import textwrap

import flamepy
import pytest
import requests
from flamepy.lease import TaskFailedError
from harness import API_KEY, eventually
from lease.support import begin, refusal, request

ROUTES = {
    *("GET /apps", "POST /apps/run", "GET /apps/{name}", "GET /apps/{namespace}/{name}"),
    *("GET /tasks/{id}", "GET /tasks/{id}/status", "GET /tasks/{id}/stream", "POST /tasks/{id}/cancel"),
    *("GET /sessions", "GET /sessions/{id}", "DELETE /sessions/{id}", "POST /sessions/{id}/keepalive"),
    *("POST /files", "PUT /uploads/{token}", "GET /files/{id}/{name}"),
}
KEYLESS = {"PUT /uploads/{token}", "GET /files/{id}/{name}"}


def run(cluster, **body):
    return request(cluster, "POST", "/apps/run", json={"app": "lease-demo", **body})


def new_file(cluster, **record):
    return request(cluster, "POST", "/files", json={"files": [record]})


def test_the_openapi_document_lists_every_route(apps):
    paths = request(apps, "GET", "/openapi.json").json()["paths"]
    assert {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods} == ROUTES


@pytest.mark.parametrize("route", sorted(ROUTES - KEYLESS))
def test_a_key_is_required(apps, route):
    for header in (None, "Bearer wrong", API_KEY):
        assert refusal(request(apps, *route.split(), {"Authorization": header})) == (401, "unauthorized")


def test_every_session_error(apps, client):
    active, ended, lost = (client.session("lease-demo") for _ in range(3))
    expired = client.session("lease-demo", session_timeout=1)
    ended.end()
    lost.call("crash", wait=False)
    eventually(lambda: lost.info().ended_at and expired.info().ended_at)
    for body, expected in [
        ({"session": "sess_missing", "app": "missing"}, (404, "SESSION_NOT_FOUND")),
        ({"session": expired.session_id, "app": "missing"}, (410, "SESSION_EXPIRED")),
        ({"session": ended.session_id}, (410, "SESSION_ENDED")),
        ({"session": lost.session_id}, (500, "WORKER_LOST")),
        ({"session": active.session_id, "app": "native"}, (400, "APP_MISMATCH")),
        ({"session": active.session_id, "app": "lease-demo@0:missing"}, (400, "VERSION_MISMATCH")),
        ({"session": active.session_id, "function": "missing"}, (400, "invalid_request")),
        ({"session": active.session_id, "session_timeout": 5}, (400, "validation_error")),
        ({"session": "new", "workers": [active.info().worker_id]}, (409, "WORKER_LEASED")),
        ({"session": "new", "app": "lease-demo@0"}, (404, "not_found")),
    ]:
        assert refusal(run(apps, **body)) == expected
    assert [(it.id, it.call_count) for it in client.sessions.list()] == [(active.session_id, 1)]
    expired.end()
    assert expired.info().status == "expired"


@pytest.mark.parametrize(
    "route", ["/nowhere", "/apps/missing", "/apps/other/forms", "/tasks/missing", f"/files/1-{'0' * 32}/name"]
)
def test_what_does_not_exist_is_not_found(apps, route):
    assert refusal(request(apps, "GET", route)) == (404, "not_found")


def test_a_wrong_method_is_refused(apps):
    assert refusal(request(apps, "DELETE", "/apps/run")) == (405, "method_not_allowed")


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"{",
        b"[]",
        b"{}",
        b"\xff",
        b'{"app": 5}',
        b'{"app": "native", "input": %b}' % (b"[" * 9999 + b"]" * 9999),
    ],
    ids=lambda body: repr(body[:12]),
)
def test_malformed_or_deep_json_is_refused(apps, body):
    assert refusal(request(apps, "POST", "/apps/run", data=body)) == (400, "invalid_request")


def test_an_oversized_body_or_upload_is_refused_before_it_is_sent(apps):
    upload = new_file(apps).json()["data"][0]["upload_url"].removeprefix(apps.endpoint)
    for method, route in [("POST", "/apps/run"), ("PUT", upload)]:
        connection = http.client.HTTPConnection("127.0.0.1", apps.port, timeout=30)
        connection.request(
            method, route, headers={"Authorization": f"Bearer {API_KEY}", "Content-Length": 1 << 30}
        )
        reply = connection.getresponse()
        assert (reply.status, json.load(reply)["error"]["code"]) == (413, "too_large")
        connection.close()
    assert refusal(new_file(apps, size=1 << 30)) == (413, "too_large")


@pytest.mark.parametrize(
    "name", ["../up", "a/b", "a\\b", "..", "line\nbreak", "x" * 256], ids=lambda it: it[:9]
)
def test_a_bad_file_name_is_refused(apps, name):
    assert refusal(new_file(apps, filename=name)) == (400, "validation_error")


@pytest.mark.parametrize("content_type", ["text/html", "image/svg+xml", "text/javascript"])
def test_a_file_is_never_active_content_and_never_changes(apps, content_type):
    [record] = new_file(apps, filename="page.html", content_type=content_type).json()["data"]
    assert requests.put(record["upload_url"], b"<b>", timeout=30).ok
    assert refusal(requests.put(record["upload_url"], b"<i>", timeout=30)) == (409, "conflict")
    reply = requests.get(record["uri"], timeout=30)
    assert (reply.content, reply.headers["Content-Type"]) == (b"<b>", "application/octet-stream")
    assert reply.headers["Content-Disposition"].startswith("attachment")
    assert reply.headers["X-Content-Type-Options"] == "nosniff"


def test_a_run_answers_unfinished_unless_asked_to_wait(apps):
    assert all(run(apps).json()["data"]["status"] < 10 for _ in range(20))
    task = run(apps, input={"text": "hi"}, wait=True).json()["data"]
    assert (task["status"], task["output"]["text"]) == (10, "hi")
    status = request(apps, "GET", f"/tasks/{task['id']}/status").json()["data"]
    assert status == {"id": task["id"], "status": 10, "updated_at": task["updated_at"]}
    events = request(apps, "GET", f"/tasks/{task['id']}/stream", {"Accept": "text/event-stream"}).text
    assert events.endswith("\n\n") and json.loads(events.removeprefix("data: ")) == task


def test_a_quiet_stream_repeats_its_line_and_a_disconnect_cancels_nothing(apps, client):
    with client.session("forms") as session:
        task_id = begin(session, "waiting")
        with request(apps, "GET", f"/tasks/{task_id}/stream", stream=True) as reply:
            assert reply.headers["Content-Type"] == "application/x-ndjson"
            lines = reply.iter_lines()
            first, second = next(lines), next(lines)
        assert first == second and json.loads(first)["output"]["value"] == "started"
        assert client.tasks.get(task_id).status == 7


def test_an_ordinary_application_takes_the_same_routes(apps, client, tmp_path):
    service = """
        import json, flamepy

        class Adder(flamepy.FlameService):
            def on_session_enter(self, context):
                self.total = json.loads(context.common_data() or "{}").get("total", 0)

            def on_task_invoke(self, context):
                self.total += json.loads(context.input)["amount"]
                return json.dumps({"total": self.total}).encode()

            def on_session_leave(self):
                pass

        flamepy.run(Adder())
    """
    (tmp_path / "adder.py").write_text(textwrap.dedent(service))
    connection = flamepy.connect(apps.endpoint)
    connection.register_application(
        "adder", {"command": sys.executable, "arguments": [str(tmp_path / "adder.py")]}
    )
    connection.close()
    assert list(request(apps, "GET", "/apps/adder").json()["data"]["version"]["functions"]) == ["run"]
    assert client.run({"app": "adder", "input": {"amount": 2}}).output == {"total": 2}
    with client.session("adder", input={"amount": 1}, setup={"total": 10}) as session:
        with pytest.raises(TaskFailedError, match="amount"):
            session.call({"other": 1})
        assert session.call({"amount": 1}).output == {"total": 12}
    with client.session("adder") as session:
        assert session.call({"amount": 1}).output == {"total": 1}
