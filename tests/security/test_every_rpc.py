"""Every RPC, with no credential, a wrong one, a revoked one and another tenant's. A new RPC needs a row."""

import random
import re
from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa
import pytest
from cache.flight_calls import OPAQUE
from harness import ROOT, eventually
from security.callers import UNPLACEABLE, unique
from security.rpc import Refused, methods, outcome
from security.things import Things

OK, NOT_FOUND, DENIED, UNIMPLEMENTED = "OK", "NOT_FOUND", "PERMISSION_DENIED", "UNIMPLEMENTED"


class Row(NamedTuple):
    """The request, or several for a stream; and what it gets the things' owner and another tenant."""

    request: Callable[[Things], dict | list[dict]]
    owner: str
    other: str
    # How many replies to wait for, from a stream that does not end.
    replies: int | None = None


def owners(request, **more):
    """It names something, which no other tenant finds."""
    return Row(request, OK, NOT_FOUND, **more)


def anyones(request=lambda it: {}):
    """It acts on the caller's own space, whoever that is."""
    return Row(request, OK, OK)


def administrators(request=lambda it: {}):
    return Row(request, DENIED, DENIED)


def absent():
    return Row(lambda it: {}, UNIMPLEMENTED, UNIMPLEMENTED)


def session(it):
    return {"session_id": it.session}


def task(it):
    return {"session_id": it.session, "task_id": "1"}


def spare(it):
    return {"name": it.spare, "application": {"command": "changed"}}


def submission(it):
    submit = {"session": it.session_number, "batch": 1, "packed": b"\0"}
    return [{"hello": {"client": random.getrandbits(64)}}, {"submit": submit}]


def write(it):
    return [{"header": {"key": it.object, "data_type": "raw"}}, {"data": b"changed"}]


def path(it):
    return {"type": 1, "path": [it.object]}


def upload(it):
    return {"descriptor": path(it), "header": pa.ipc.read_message(OPAQUE.serialize()).metadata.to_pybytes()}


ROWS = {
    "Frontend/RegisterApplication": anyones(spare),
    "Frontend/UpdateApplication": owners(spare),
    "Frontend/UnregisterApplication": owners(lambda it: {"name": it.spare}),
    "Frontend/GetApplication": owners(lambda it: {"name": it.application}),
    "Frontend/ListApplication": anyones(),
    "Frontend/ListApplications": anyones(),
    "Frontend/ListExecutor": anyones(),
    "Frontend/ListExecutors": anyones(),
    "Frontend/ListNodes": anyones(),
    "Frontend/GetNode": anyones(lambda it: {"name": it.node}),
    "Frontend/CreateSession": owners(
        lambda it: {
            "session_id": unique("new"),
            "session": {"application": it.application, "resreq": UNPLACEABLE},
        }
    ),
    "Frontend/OpenSession": owners(session),
    "Frontend/CloseSession": owners(session),
    "Frontend/DeleteSession": owners(session)._replace(owner="INVALID_STATE"),
    "Frontend/GetSession": owners(session),
    "Frontend/SuspendSession": owners(session),
    "Frontend/ResumeSession": owners(session),
    "Frontend/ListSession": anyones(),
    "Frontend/ListSessions": anyones(lambda it: {"application": it.application}),
    "Frontend/CreateTask": owners(lambda it: {"task": session(it)}),
    "Frontend/GetTask": owners(task),
    # It says nothing of a task that is pending.
    "Frontend/WatchTask": owners(lambda it: {**session(it), "task_id": "2"}),
    "Frontend/WatchTasks": owners(task, replies=1),
    "Frontend/ListTask": owners(session),
    "Frontend/ListTasks": owners(session),
    "Engine/Attach": owners(submission, replies=1),
    "Engine/Describe": anyones(),
    "Engine/Identify": anyones(),
    "Engine/WithdrawTasks": owners(lambda it: {**session(it), "tasks": [1]}),
    "Engine/CancelTask": owners(lambda it: {**session(it), "task": 1}),
    "Engine/KeepAlive": owners(session),
    "Engine/Explain": owners(session),
    # Logs outlast their session, so one that is unknown merely has none.
    "Engine/ReadLogs": anyones(session),
    "Engine/Drain": administrators(lambda it: {"node": it.node, "draining": True}),
    "Engine/CreateKey": administrators(lambda it: {"tenant": "acme"}),
    "Engine/ListKeys": administrators(),
    "Engine/RevokeKey": administrators(lambda it: {"id": it.key_id}),
    "Engine/Join": Row(lambda it: {"node": "joiner"}, "UNAUTHENTICATED", "UNAUTHENTICATED"),
    "Backend/Attach": Row(lambda it: {"hello": {}}, "UNAUTHENTICATED", "UNAUTHENTICATED"),
    "Cache/Put": anyones(lambda it: {"header": {"key": it.object, "size": 7}, "data": b"changed"}),
    "Cache/Get": owners(lambda it: {"key": it.object}),
    "Cache/Delete": anyones(lambda it: {"key": f"{it.application}/*"}),
    "Cache/Usage": administrators(),
    "ObjectCacheService/Put": anyones(write)._replace(owner="ALREADY_EXISTS"),
    "ObjectCacheService/Patch": owners(write),
    "ObjectCacheService/Get": owners(lambda it: {"key": it.object}),
    "ObjectCacheService/GetMetadata": owners(lambda it: {"key": it.object}),
    "ObjectCacheService/Delete": anyones(lambda it: {"key": it.object}),
    "ObjectCacheService/List": anyones(),
    "FlightService/Handshake": absent(),
    "FlightService/PollFlightInfo": absent(),
    "FlightService/DoExchange": absent(),
    "FlightService/ListFlights": anyones(),
    "FlightService/ListActions": anyones(),
    "FlightService/GetFlightInfo": anyones(path),
    "FlightService/GetSchema": anyones(path),
    "FlightService/DoGet": owners(lambda it: {"ticket": it.object}),
    "FlightService/DoPut": anyones(upload),
    "FlightService/DoAction": anyones(lambda it: {"type": "DELETE", "body": it.object}),
}
# An instance serves these to its worker, on a Unix socket.
ON_NO_PORT = ["Instance/OnSessionEnter", "Instance/OnTaskInvoke", "Instance/OnSessionLeave"]


@pytest.fixture(scope="module")
def acme(plain):
    return plain.tenant("acme")


@pytest.fixture(scope="module")
def rival(plain):
    return plain.tenant("rival")


@pytest.fixture(scope="module")
def unknown(plain, stranger_ports):
    key = plain.new_key("acme")
    revoked = plain.caller(key.secret)
    assert revoked.objects() is not None and revoked.sessions() is not None
    plain.admin.rpc("Engine/RevokeKey", id=key.key.id)
    eventually(lambda: outcome(revoked.objects) != OK, what="the cache to forget the key")
    return {"none": plain.caller(ports=stranger_ports), "wrong": plain.caller("wrong"), "revoked": revoked}


@pytest.fixture
def things(acme):
    return Things.of(acme, "acme")


def attempt(caller, method, things):
    """The outcome, and the private words that the answer has and the request had not."""
    request = ROWS[method].request(things)
    try:
        replies = caller.rpc.replies(
            method, request if isinstance(request, list) else [request], ROWS[method].replies
        )
        code, answer = OK, str([reply.SerializeToString() for reply in replies])
    except Refused as refusal:
        code, answer = refusal.code, refusal.message
    return code, [word for word in things.private_words() if word in answer and word not in str(request)]


def test_every_rpc_has_a_row():
    assert sorted([*ROWS, *ON_NO_PORT]) == sorted(methods())


def test_flight_has_no_method_beyond_those_in_the_table():
    source = "".join(file.read_text() for file in (ROOT / "crates/cache/src").rglob("*.rs"))
    [service] = re.findall(r"(?s)\nimpl FlightService for .*?\n}\n", source)
    served = {
        f"FlightService/{name.title().replace('_', '')}" for name in re.findall(r"async fn (\w+)", service)
    }
    assert served == {method for method in ROWS if method.startswith("FlightService/")}


@pytest.mark.parametrize("method", ROWS)
def test_only_the_owner_gets_through(method, things, acme, rival, unknown):
    before = things.state(acme)
    for credential, caller in unknown.items():
        assert attempt(caller, method, things) == ("UNAUTHENTICATED", []), credential

    row = ROWS[method]
    assert attempt(rival, method, things) == (row.other, [])
    code, leaked = attempt(rival, method, things.in_full("acme"))
    assert code in (row.other, NOT_FOUND, "INVALID_ARGUMENT") and not leaked
    assert things.state(acme) == before

    # This shows that the request is a sound one, which nothing but the credential stopped.
    if method == "Frontend/RegisterApplication":
        acme.rpc("Frontend/UnregisterApplication", name=things.spare)
    assert attempt(acme, method, things)[0] == row.owner


@pytest.mark.parametrize("method", [it for it, row in ROWS.items() if row.owner == DENIED])
def test_the_administrator_may_do_what_tenants_may_not(method, things, plain):
    assert attempt(plain.admin, method, things)[0] == OK
    plain.admin.rpc("Engine/Drain", node=things.node, draining=False)


@pytest.mark.parametrize("method", ["Frontend/GetApplication", "Frontend/GetTask", "Cache/Get"])
def test_the_administrator_reaches_a_tenants_things_by_their_full_names(method, things, plain):
    assert attempt(plain.admin, method, things)[0] == NOT_FOUND
    assert attempt(plain.admin, method, things.in_full("acme"))[0] == OK


def test_a_join_token_opens_nothing_else(plain, things):
    joiner = plain.caller(plain.new_key(join=True).secret)
    codes = {method: attempt(joiner, method, things)[0] for method in ROWS if method != "Engine/Join"}
    assert {method: code for method, code in codes.items() if code not in (DENIED, "UNAUTHENTICATED")} == {}


@pytest.mark.parametrize(
    ("method", "port"), [("Backend/Attach", 0), ("Backend/Attach", 2), ("Engine/ListKeys", 1)]
)
def test_a_service_is_on_its_own_port_only(plain, method, port):
    assert outcome(plain.caller().rpc.replies, method, [{}], port=port) in (UNIMPLEMENTED, "UNAUTHENTICATED")


@pytest.mark.parametrize("method", ON_NO_PORT)
def test_an_instances_service_is_on_no_port(plain, method):
    codes = {outcome(plain.admin.rpc.replies, method, [{}], port=port) for port in range(3)}
    assert codes <= {UNIMPLEMENTED, "UNAUTHENTICATED"}
