"""What tenants share and what they do not, beyond the tables of RPCs and routes."""

import json
import random
import sys

import pytest
from harness import eventually
from security.callers import SHELL, UNPLACEABLE, TaskFailed, unique
from security.rpc import outcome
from security.things import Things


@pytest.fixture(scope="module")
def acme(plain):
    return plain.tenant("acme")


@pytest.fixture(scope="module")
def rival(plain):
    return plain.tenant("rival")


def test_everyone_can_use_the_same_names(plain, acme, rival):
    everyone = {"admin": plain.admin, "acme": acme, "rival": rival}
    for who, caller in everyone.items():
        caller.register("same", command=SHELL, environments=[{"name": "WHO", "value": who}])
        caller.open("same", "same")
        caller.put("same/same/same", who.encode())
    for who, caller in everyone.items():
        assert caller.script("same", "echo -n $WHO | tee /dev/stderr") == who
        assert eventually(lambda caller=caller: caller.logs("same"), what="its log").strip() == who
        assert caller.get("same/same/same") == who.encode()
        assert caller.data("GET", "/cluster/sessions/same")["counts"]["succeeded"] == 1

    assert [it.status.session_id for it in acme.rpc("Frontend/ListExecutors").executors] == ["same"]
    assert {"same", "@acme/same", "@rival/same"} <= plain.admin.sessions() & plain.admin.applications()
    assert {"same/same/same", "@acme@same/same/same", "@rival@same/same/same"} <= plain.admin.objects()
    for caller in everyone.values():
        caller.close("same")


def test_a_tenant_whose_name_begins_anothers_is_still_apart(plain):
    Things.of(plain.tenant("prefix-more"), "prefix-more")
    short = plain.tenant("prefix")
    assert (short.applications(), short.sessions(), short.objects()) == (
        {"flmexec", "flmping", "flmrun"},
        set(),
        set(),
    )


def test_the_administrators_things_are_not_shared(plain, acme):
    things = Things.of(plain.admin, "")
    assert outcome(acme.open, things.application) == "NOT_FOUND"
    assert outcome(acme.session, things.session) == "NOT_FOUND"
    assert outcome(acme.get, things.object) == "NOT_FOUND"


def test_built_ins_are_for_all_to_use_and_for_the_administrator_to_change(plain, acme):
    before = plain.admin.rpc("Frontend/GetApplication", name="flmping")
    changed = {"name": "flmping", "application": {"command": "changed"}}
    assert outcome(acme.rpc, "Frontend/UpdateApplication", **changed) == "PERMISSION_DENIED"
    assert outcome(acme.rpc, "Frontend/UnregisterApplication", name="flmping") == "PERMISSION_DENIED"
    assert outcome(acme.rpc, "Frontend/RegisterApplication", **changed) != "OK"
    assert plain.admin.rpc("Frontend/GetApplication", name="flmping") == before
    acme.run("flmping", "-t", 2)


def test_sessions_and_objects_of_a_built_in_are_their_tenants_own(acme, rival):
    session = acme.open("flmexec", resreq=UNPLACEABLE)
    acme.put(f"flmexec/{session}/object", b"value")
    rival.rpc("Cache/Delete", key="flmexec/*")
    assert not rival.rpc("Frontend/ListSessions", application="flmexec").sessions
    assert not rival.rpc("Frontend/ListSessions", ids=[session, f"@acme/{session}"]).sessions
    assert acme.get(f"flmexec/{session}/object") == b"value"


def test_the_native_stream_neither_follows_nor_cancels_anothers_tasks(acme, rival):
    things = Things.of(acme, "acme")
    messages = [
        {"hello": {"client": random.getrandbits(64)}},
        {"cancel": {"session": things.session_number, "task": 1}},
        {"follow": {"session": things.session_number, "tasks": [{"first": 1, "end": 2}], "logs": True}},
    ]
    assert outcome(rival.rpc.replies, "Engine/Attach", messages, limit=1) == "NOT_FOUND"
    assert acme.session(things.session).status.pending == 1


@pytest.mark.parametrize("url", ["file:///tmp/a.tar.gz", "{endpoint}/a.tar.gz"])
def test_a_tenants_package_must_be_in_the_cache(plain, acme, url):
    spec = {"url": url.format(endpoint=plain.endpoint), "installer": "binary"}
    assert outcome(acme.register, unique("app"), **spec) == "PERMISSION_DENIED"
    name = acme.register(unique("app"))
    assert outcome(acme.rpc, "Frontend/UpdateApplication", name=name, application=spec) == "PERMISSION_DENIED"


def test_a_package_url_means_the_tenants_own_object(acme, rival, tmp_path):
    program = tmp_path / "program"
    program.write_text("#!/bin/sh\necho private\n")
    program.chmod(0o755)
    flags = ["--name", "packed", "--application", program, "--shim", "Stdio", "-o", "json"]
    url = json.loads(acme.run("flmctl", "deploy", *flags).stdout)["url"]
    session = acme.open("packed")
    assert acme.invoke(session, b"") == b"private\n"
    acme.close(session)

    # The worker has this very URL installed by now.
    for wish, why in [(url, "not found"), (url.replace("/packed/", "/@acme@packed/"), "another tenant's")]:
        name = rival.register(
            unique("app"), command="program", url=wish, installer="binary", own_shim="Stdio"
        )
        with pytest.raises(TaskFailed, match=why):
            rival.invoke(rival.open(name), b"")


def test_stateless_calls_to_one_app_share_no_session_between_tenants(acme, rival):
    script = {"language": "shell", "code": "echo $PPID"}
    calls = [
        it.data("POST", "/apps/run", json={"app": "flmexec", "input": script, "wait": True})
        for it in (acme, rival)
    ]
    assert len({bytes(call["output"]["data"]) for call in calls}) == 2


def test_the_overview_counts_only_the_tenants_own(plain, acme):
    acme.open("flmping", resreq=UNPLACEABLE)
    newcomer = plain.tenant("newcomer")
    overview = newcomer.data("GET", "/cluster")
    assert (overview["open_sessions"], overview["totals"]["submitted"], overview["history"]) == (0, 0, [])
    assert {tenant["name"] for tenant in overview["tenants"]} <= {"newcomer"}
    assert newcomer.rpc("Engine/Describe").open_sessions == 0


LARGE = """
import os, flamepy
value = os.urandom(8 << 20)
reference = flamepy.put_object("app/session", value)
assert flamepy.get_object(reference) == value
print(reference.key)
"""


def test_a_large_object_is_the_tenants_own_too(acme, rival):
    key = acme.run(sys.executable, "-c", LARGE).stdout.strip()
    assert key in acme.objects() and outcome(rival.get, key) == "NOT_FOUND"
