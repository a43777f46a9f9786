"""Every HTTP route, with no key, a wrong one, a revoked one and another tenant's. A new one needs a row."""

import re
from typing import NamedTuple
from urllib.parse import quote, urlsplit

import pytest
from harness import ROOT
from security.services import LEASE_APP
from security.things import CONTENT, Things


class Row(NamedTuple):
    """A path to fill in; and the status that it gets the things' owner and another tenant."""

    path: str
    owner: int
    other: int
    body: dict | None = None


def owners(path, status=200, body=None):
    """It names something, which no other tenant finds."""
    return Row(path, status, 404, body)


def anyones(path, body=None):
    """It acts on the caller's own space, whoever that is."""
    return Row(path, 200, 200, body)


ROWS = {
    "GET /openapi.json": anyones("/openapi.json"),
    "GET /apps": anyones("/apps"),
    "GET /apps/{}": owners("/apps/{application}"),
    "GET /apps/{}/{}": owners("/apps/team/{deployed}"),
    "POST /apps/run": owners("/apps/run", body={"app": "flmping", "session": "{lease}"}),
    "GET /tasks/{}": owners("/tasks/{call}"),
    "GET /tasks/{}/status": owners("/tasks/{call}/status"),
    "GET /tasks/{}/stream": owners("/tasks/{call}/stream"),
    "POST /tasks/{}/cancel": owners("/tasks/{call}/cancel"),
    "POST /files": anyones("/files", {"files": [{}]}),
    "GET /sessions": anyones("/sessions"),
    "GET /sessions/{}": owners("/sessions/{lease}"),
    "DELETE /sessions/{}": owners("/sessions/{lease}", 204),
    "POST /sessions/{}/keepalive": owners("/sessions/{lease}/keepalive"),
    "GET /cluster": anyones("/cluster"),
    "GET /cluster/applications": anyones("/cluster/applications"),
    "GET /cluster/sessions": anyones("/cluster/sessions"),
    "GET /cluster/sessions/{}": owners("/cluster/sessions/{session}"),
    "GET /cluster/sessions/{}/tasks": owners("/cluster/sessions/{session}/tasks"),
    "GET /cluster/sessions/{}/timeline": owners("/cluster/sessions/{lease}/timeline"),
    "GET /cluster/sessions/{}/logs": owners("/cluster/sessions/{session}/logs"),
    "POST /cluster/sessions/{}/tasks/{}/cancel": owners("/cluster/sessions/{session}/tasks/1/cancel", 204),
    "POST /cluster/sessions/{}/close": owners("/cluster/sessions/{session}/close", 204),
    "GET /metrics": Row("/metrics", 403, 403),
}
# These need no key, and say nothing about anyone.
PUBLIC = {
    "GET /": "/",
    "GET /dashboard": "/dashboard",
    "GET /dashboard/": "/dashboard/",
    "GET /dashboard/{}": "/dashboard/index.html",
    "GET /healthz": "/healthz",
    "GET /readyz": "/readyz",
}
# A file's URL is its own credential.
BY_URL = ["PUT /uploads/{}", "GET /files/{}/{}", "PUT /tenants/{}/uploads/{}", "GET /tenants/{}/files/{}/{}"]


@pytest.fixture(scope="module")
def acme(plain):
    return plain.tenant("acme")


@pytest.fixture(scope="module")
def rival(plain):
    return plain.tenant("rival")


@pytest.fixture(scope="module")
def unknown(plain):
    key = plain.new_key("acme")
    revoked = plain.caller(key.secret)
    assert revoked.http("GET", "/apps").ok
    plain.admin.rpc("Engine/RevokeKey", id=key.key.id)
    # Over HTTP, not even the cluster's own OS user goes without a key.
    return {"none": plain.caller(), "wrong": plain.caller("wrong"), "revoked": revoked}


@pytest.fixture(scope="module")
def deployed(acme, tmp_path_factory):
    directory = tmp_path_factory.mktemp("app")
    (directory / "inference.py").write_text((LEASE_APP / "inference.py").read_text())
    (directory / "inf.yml").write_text(f"namespace: team\nname: deployed-app\ndescription: {CONTENT}")
    acme.run("flame", "app", "deploy", directory)
    return "deployed-app"


@pytest.fixture
def things(acme):
    return Things.of(acme, "acme")


@pytest.fixture
def names(acme, things, deployed):
    run = {
        "app": "flmping",
        "session": "new",
        "session_timeout": 600,
        "input": {"note": CONTENT},
        "wait": True,
    }
    call = acme.data("POST", "/apps/run", json=run)
    yield {
        "application": things.application,
        "session": things.session,
        "deployed": deployed,
        "lease": call["session_id"],
        "call": call["id"],
    }
    acme.http("DELETE", f"/sessions/{call['session_id']}")


def in_full(names):
    """The names by which the administrator knows them."""
    full = {kind: f"@acme/{name}" for kind, name in names.items()}
    return {**full, "call": names["call"].replace(names["lease"], full["lease"])}


def attempt(caller, route, names):
    """The status, and the private words that the answer has and the request had not."""
    row = ROWS[route]
    path = row.path.format(**{kind: quote(name, safe="") for kind, name in names.items()})
    body = row.body and {
        key: it.format(**names) if isinstance(it, str) else it for key, it in row.body.items()
    }
    reply = caller.http(route.split()[0], path, json=body)
    private = [CONTENT, *names.values()]
    return reply.status_code, [
        it for it in private if it in reply.text and quote(it, safe="") not in path and it not in str(body)
    ]


def shape(method, path):
    return f"{method.upper()} {re.sub(r'{.*?}', '{}', path)}"


def routes_in_source():
    source = "".join(file.read_text() for file in ROOT.glob("crates/*/src/**/*.rs"))
    assert not re.search(r"\.(nest|nest_service|route_service)\(", source), "teach this test about that call"
    for call in re.split(r"\.route\(\s*", source)[1:]:
        path, handlers = re.match(
            r'(?s)"(.*?)",(.*?)(?:;|\n\s*\.(?:layer|merge|\w*fallback|with_state)|$)', call
        ).groups()
        verbs = re.findall(r"(?<![:\w])(get|post|put|delete|patch|head|options|any)\(", handlers)
        assert verbs, f"cannot tell which methods {path} takes"
        yield from (shape(verb, path) for verb in verbs)


def test_every_route_has_a_row(acme):
    rows = {*ROWS, *PUBLIC, *BY_URL}
    paths = acme.http("GET", "/openapi.json").json()["paths"]
    assert {shape(method, path) for path, methods in paths.items() for method in methods} <= rows
    assert set(routes_in_source()) == rows


@pytest.mark.parametrize("route", ROWS)
def test_only_the_owner_gets_through(route, names, things, acme, rival, unknown):
    def state():
        return things.state(acme), acme.data("GET", f"/sessions/{names['lease']}")

    before = state()
    for credential, caller in unknown.items():
        assert attempt(caller, route, names) == (401, []), credential
    row = ROWS[route]
    assert attempt(rival, route, names) == (row.other, [])
    status, leaked = attempt(rival, route, in_full(names))
    assert status in (row.other, 400) and not leaked
    assert state() == before

    # This shows that the request is a sound one, which nothing but the credential stopped.
    assert attempt(acme, route, names)[0] == row.owner


def test_metrics_are_the_administrators(plain, acme):
    assert acme.http("GET", "/metrics").json()["error"]["code"] == "forbidden"
    assert "flame_build_info" in plain.admin.http("GET", "/metrics").text


def test_a_route_that_does_not_exist_needs_a_key_too(unknown, acme):
    assert [it.http("GET", "/no/such/route").status_code for it in (unknown["none"], acme)] == [401, 404]


def test_public_routes_answer_everyone_alike(things, acme, unknown):
    for path in PUBLIC.values():
        replies = [caller.http("GET", path) for caller in (acme, *unknown.values())]
        [(status, text)] = {(reply.status_code, reply.text) for reply in replies}
        assert status < 400 and not any(word in text for word in things.private_words()), path


@pytest.mark.parametrize("tenant", ["", "acme"], ids=["administrator", "tenant"])
def test_a_files_url_is_its_credential_and_works_in_one_space_only(plain, unknown, tenant):
    [file] = plain.tenant(tenant).data("POST", "/files", json={"files": [{"filename": "a.txt"}]})
    own, anyone = tenant and f"/tenants/{tenant}", unknown["none"]
    upload, download = (urlsplit(file[it]).path.removeprefix(own) for it in ("upload_url", "uri"))

    assert anyone.http("PUT", f"{own}/uploads/{file['id']}", data="x").status_code == 404
    assert anyone.http("PUT", own + upload, data=CONTENT).status_code == 204
    for space in {"", "/tenants/acme", "/tenants/rival"} - {own}:
        assert anyone.http("PUT", space + upload, data="x").status_code == 404
        assert anyone.http("GET", space + download).status_code == 404
    assert anyone.http("GET", own + download).text == CONTENT
