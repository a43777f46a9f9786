"""Each of flamepy's clients on a cluster with TLS and tenants, in a process with one credential."""

import sys
import textwrap

import pytest
from lease.support import APPS
from security.clusters import Guarded


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """Tenant acme may run unisolated, and any other has the default minimum, a sandbox."""
    tenants = [{"name": "acme", "isolation": "none"}]
    with Guarded(tmp_path_factory.mktemp("secured"), tls=True, tenants=tenants) as cluster:
        cluster.run(
            "flame", "adm", "certs", "issue", "--role", "tenant", "--tenant", "acme", "--name", "acme"
        )
        cluster.up()
        yield cluster


@pytest.fixture
def python(secured, tmp_path):
    """Runs a program in an empty directory. Its home holds no key, and it has only the given one."""
    directory = tmp_path / "project"
    directory.mkdir()

    def run(source, credential):
        env = {"FLAME_HOME": str(tmp_path), "FLAME_API_KEY": "", **credential}
        program = f"import os, flamepy\n{textwrap.dedent(source)}"
        return secured.run(sys.executable, "-c", program, env=env, cwd=directory).stdout.splitlines()

    run.directory = directory
    return run


def key_of(cluster, tenant):
    return {"FLAME_API_KEY": cluster.run("flame", "key", "create", "--tenant", tenant).stdout.strip()}


@pytest.fixture(params=["key", "certificate"])
def acme(request, secured):
    if request.param == "key":
        return key_of(secured, "acme")
    return {
        "FLAME_CERT_FILE": str(secured.certs / "acme.crt"),
        "FLAME_KEY_FILE": str(secured.certs / "acme.key"),
    }


# Writes an object over Flight, and reads it with the native client.
FLIGHT = """
    def through_flight(prefix):
        from flamepy.core import cache
        from pyarrow.flight import FlightDescriptor
        ref = flamepy.put_object(prefix, "native")
        client = cache._get_flight_client(ref.endpoint, cache._get_cache_tls_config())
        cache._do_put_remote(client, FlightDescriptor.for_path(ref.key), cache._serialize_object("flown"))
        return flamepy.get_object(ref)
"""


def test_connect_trusts_the_authority_that_it_is_given(python, secured):
    source = f"""
        from flamepy.core.types import FlameClientTls
        for tls in (FlameClientTls({str(secured.ca_file)!r}), None, FlameClientTls("missing.crt")):
            try:
                print(len(flamepy.connect({secured.endpoint!r}, tls_config=tls).list_nodes()))
            except flamepy.FlameError as error:
                print(error.code.name, error.message)
    """
    trusted, public, missing = python(source, {**key_of(secured, "acme"), "FLAME_CA_FILE": ""})
    assert trusted == "1"
    assert public.startswith("INVALID_CONFIG") and "certificate" in public
    assert missing.startswith("INVALID_CONFIG") and "missing.crt" in missing


def test_a_wrong_key_is_refused_by_name(python):
    source = """
    from pyarrow.flight import FlightDescriptor
    from flamepy.core import cache
    def over_flight():
        client = cache._get_flight_client(os.environ["FLAME_CACHE_ENDPOINT"], cache._get_cache_tls_config())
        cache._do_put_remote(client, FlightDescriptor.for_path("a/s"), cache._serialize_object(1))
    over_http = flamepy.lease.Client().sessions.list
    for call in (flamepy.list_sessions, lambda: flamepy.put_object("a/s", 1), over_flight, over_http):
        try:
            call()
        except Exception as error:
            assert "not-the-key" not in str(error)
            print(error.reason if isinstance(error, flamepy.FlameError) else error.code)
    """
    assert python(source, {"FLAME_API_KEY": "not-the-key"}) == [*["UNAUTHENTICATED"] * 3, "unauthorized"]


def test_a_tenant_uses_the_core_api_and_the_cache(python, acme):
    source = f"""{FLIGHT}
    print(through_flight("app/session"))
    try:
        flamepy.unregister_application("flmping")
    except flamepy.FlameError as error:
        print(error.reason)
    """
    assert python(source, acme) == ["flown", "PERMISSION_DENIED"]


def test_a_tenant_s_tasks_have_a_key_of_their_own_and_can_nest(python, acme):
    (python.directory / "sibling.py").write_text("NAME = 'packed'")
    source = """
        from flamepy.runner import Runner
        def look():
            inner = Runner("nested").service(lambda: __import__("sibling").NAME)().get()
            return inner, os.environ["FLAME_API_KEY"], os.environ.get("FLAME_KEY_FILE")
        with Runner("nested") as runner:
            name, key, key_file = runner.service(look)().get()
            print(name, key not in ("", os.environ["FLAME_API_KEY"]), key_file)
    """
    assert python(source, acme) == ["packed True None"]


def test_a_sandboxed_tenant_s_tasks_reach_the_cluster_through_the_relay(python, secured):
    source = f"""{FLIGHT}
    from flamepy.runner import Runner
    def look(large):
        import flamepy.lease
        nested = Runner("relayed").service(len)(large).get()
        leases = flamepy.lease.Client().sessions.list()
        return os.environ.get("FLAME_API_KEY"), nested, through_flight("relayed/mine"), leases
    with Runner("relayed") as runner:
        print(flamepy.get_application("relayed").isolation, *runner.service(look)(bytes(1 << 20)).get())
    """
    assert python(source, key_of(secured, "other")) == [f"sandbox None {1 << 20} flown []"]


def test_a_tenant_s_lease_takes_and_gives_files(python, secured, acme):
    secured.run("flame", "app", "deploy", APPS / "native", env={"FLAME_API_KEY": "", **acme})
    source = """
        import asyncio, pathlib, requests
        from flamepy.lease import AsyncClient, Client
        pathlib.Path("a.txt").write_text("a")
        call = {"app": "native:join", "input": {"files": [pathlib.Path("a.txt")]}}
        url = Client().run(call).output["file"]
        call["input"]["files"].append(url)
        url = asyncio.run(AsyncClient().run(call)).output["file"]
        print(url, requests.get(url, verify=os.environ["FLAME_CA_FILE"], timeout=60).text, sep="\\n")
    """
    url, text = python(source, acme)
    assert url.startswith(f"{secured.endpoint}/tenants/acme/files/") and text == "a+a"


def test_the_lease_clients_refuse_a_server_that_they_cannot_verify(python, secured):
    source = """
        import asyncio
        from flamepy.lease import AsyncClient, Client, LeaseError
        def with_a_missing_file():
            os.environ["FLAME_CA_FILE"] = "missing.crt"
            Client()
        awaited = lambda: asyncio.run(AsyncClient().sessions.list())
        for call in (Client().sessions.list, awaited, with_a_missing_file):
            try:
                call()
            except LeaseError as error:
                print(error)
    """
    *unverified, missing = python(source, {**key_of(secured, "acme"), "FLAME_CA_FILE": ""})
    assert ["CERTIFICATE_VERIFY_FAILED" in line for line in unverified] == [True, True]
    assert "missing.crt" in missing
