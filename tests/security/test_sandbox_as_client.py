"""What an isolated instance may do with the cluster, which it reaches through its relay."""

import json
import select
import sys
import textwrap

import pytest
from security.callers import SANDBOX, SHELL, unique
from security.clusters import Guarded

DENIED = "PERMISSION_DENIED"
PRELUDE = """
import json, flamepy

def outcome(call, *arguments, **options):
    try:
        call(*arguments, **options)
        return "OK"
    except flamepy.FlameError as error:
        return error.reason
    except Exception as error:
        return error.code

def answer(value):
    print(json.dumps(value))
"""


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with Guarded(tmp_path_factory.mktemp("secure"), tls=True) as cluster:
        cluster.up()
        yield cluster


def ask(caller, code, session=None):
    session = session or caller.open("flmexec", isolation=SANDBOX)
    try:
        printed = caller.script(session, PRELUDE + textwrap.dedent(code), "python")
        assert printed, caller.logs(session)
        return json.loads(printed)
    finally:
        caller.close(session)


NESTED = """
import os, flamepy
from flamepy.runner import Runner

def outer(large):
    with Runner("nested") as runner:
        return runner.service(lambda value: value * 2)(large).get()

with Runner("nested") as runner:
    large = os.urandom(1 << 20)
    assert runner.service(outer)(runner.put_object(large)).get() == large * 2
"""


def test_it_runs_nested_tasks_and_moves_large_objects_under_tls(secure, tmp_path):
    acme = secure.tenant("acme")
    acme.run(sys.executable, "-c", NESTED, cwd=tmp_path)
    assert "nested" not in acme.applications()


@pytest.mark.parametrize("tenant", ["", "acme"], ids=["administrator", "tenant"])
def test_it_sees_only_its_own_session_and_those_it_opens(secure, tenant):
    owner, child = secure.tenant(tenant), unique("child")
    own, other = (owner.open("flmexec", isolation=SANDBOX) for _ in range(2))
    code = f"""
        flamepy.create_session("flmping", session_id={child!r})
        answer([sorted(it.id for it in flamepy.list_sessions()), outcome(flamepy.open_session, {other!r})])
    """
    assert ask(owner, code, own) == [[child, own], "NOT_FOUND"]
    assert owner.session(child).spec.isolation == SANDBOX


def test_one_lease_does_not_see_another_of_its_application(secure):
    application = secure.admin.register(unique("app"), command=SHELL, isolation=SANDBOX)
    own, _ = (secure.admin.open(application, idle_timeout_ms=600_000) for _ in range(2))
    assert ask(secure.admin, "answer([it.id for it in flamepy.list_sessions()])", own) == [own]


def test_its_objects_are_its_tenants(secure):
    acme = secure.tenant("acme")
    assert ask(acme, "answer(flamepy.put_object('a/b', 1).key)") in acme.objects()


def test_the_administrators_sandbox_is_not_the_administrator(secure):
    keys = """
        import grpc, os
        def code(method):
            with grpc.insecure_channel(os.environ["FLAME_RELAY"]) as channel:
                try:
                    channel.unary_unary("/flame.native.v1." + method)(b"")
                except grpc.RpcError as error:
                    return error.code().name
        answer([code(it) for it in ("Engine/Describe", "Engine/CreateKey", "Engine/ListKeys", "Cache/Usage")])
    """
    assert ask(secure.admin, keys) == [None, *[DENIED] * 3]


@pytest.mark.parametrize(
    ("tenant", "registering"), [("", DENIED), ("acme", "OK")], ids=["administrator", "tenant"]
)
def test_it_changes_no_application_but_those_it_registered(secure, tenant, registering):
    owner, made = secure.tenant(tenant), unique("made")
    other = owner.register(unique("app"), isolation=SANDBOX)
    code = f"""
        import grpc, os
        from flamepy.proto import frontend_pb2, frontend_pb2_grpc
        stub = frontend_pb2_grpc.FrontendStub(grpc.insecure_channel(os.environ["FLAME_RELAY"]))
        spec = {{"command": "changed"}}
        for name in ({other!r}, "flmping"):
            stub.UpdateApplication(frontend_pb2.UpdateApplicationRequest(name=name, application=spec))
            assert outcome(flamepy.unregister_application, name) != "OK"
        answer(outcome(flamepy.register_application, {made!r}, spec))
    """
    assert ask(owner, code) == registering
    for name in (other, "flmping"):
        assert owner.rpc("Frontend/GetApplication", name=name).spec.command != "changed"


def test_its_relay_leads_to_no_address_that_it_names(secure, bait):
    named = f"127.0.0.1:{bait.listener.getsockname()[1]}"
    code = f"""
        reference = flamepy.ObjectRef("grpcs://{named}", "a/b/c", 0)
        answer(outcome(flamepy.get_object, reference))
    """
    assert ask(secure.tenant("acme"), code) == "NOT_FOUND"
    assert not select.select([bait.listener], [], [], 0)[0]


def test_without_a_network_it_cannot_ask_for_one(secure):
    code = 'answer(outcome(flamepy.create_session, "flmexec", isolation="sandbox", network=True))'
    assert ask(secure.tenant("acme"), code) == DENIED


def test_among_the_administrators_objects_it_writes_only_its_applications(secure):
    secure.admin.put("other/pkg/code", b"trusted")
    code = """
        answer([outcome(flamepy.put_object, it, 1) for it in ("flmexec/own", "flmexec/pkg", "other/pkg")])
    """
    assert ask(secure.admin, code) == ["OK", DENIED, DENIED]
    assert {key for key in secure.admin.objects() if key.startswith("other/")} == {"other/pkg/code"}
