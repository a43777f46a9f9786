"""Listening off loopback, in a network namespace that leads nowhere."""

import sys

import pytest
from security.clusters import OUTSIDE, TRUSTED, Namespace

NO_KEY = {"FLAME_API_KEY": ""}
PUT = [sys.executable, "-c", "import flamepy; flamepy.put_object('app/session', 1)"]


@pytest.fixture(scope="module")
def wrapper():
    with Namespace() as namespace:
        yield namespace.wrapper


@pytest.mark.parametrize("role", ["up", "manager", "cache"])
@pytest.mark.parametrize("host", [OUTSIDE, "0.0.0.0", "[::]", "a-name.invalid"])
def test_a_server_refuses_to_listen_there_without_tls(new_guarded, wrapper, host, role):
    refused = new_guarded(host=host, wrapper=wrapper).run("flame", role, check=False)
    assert refused.returncode == 1
    assert "insecure_allow_anyone" in refused.stderr and "flmadm certs" in refused.stderr


def test_tls_on_the_manager_does_not_excuse_the_cache(new_guarded, wrapper):
    cluster = new_guarded(tls=True, host=OUTSIDE, wrapper=wrapper)
    cluster.sections["cache"] = {"endpoint": cluster.cache_endpoint.replace("grpcs", "grpc")}
    cluster.configure()
    refused = cluster.run("flame", "up", check=False)
    assert refused.returncode == 1 and "insecure_allow_anyone" in refused.stderr


def test_with_tls_it_listens_and_even_the_owner_needs_a_credential(new_guarded, wrapper):
    cluster = new_guarded(tls=True, host=OUTSIDE, wrapper=wrapper, tenants=TRUSTED)
    cluster.up()
    key = cluster.run("flame", "key", "create", "--tenant", "acme").stdout.strip()
    for client in (["flmping", "-t", 1], PUT):
        cluster.run(*client, env={"FLAME_API_KEY": key})
        refused = cluster.run(*client, env=NO_KEY, check=False)
        assert refused.returncode == 1 and "FLAME_API_KEY" in refused.stderr


def test_the_insecure_option_lets_anyone_in_and_warns(new_guarded, wrapper):
    cluster = new_guarded(host=OUTSIDE, wrapper=wrapper, insecure_allow_anyone=True)
    cluster.up()
    for client in (["flmping", "-t", 1], ["flame", "key", "list"], PUT):
        cluster.run(*client, env=NO_KEY)
    assert "insecure_allow_anyone" in cluster.log()
    assert cluster.run("flmping", env={"FLAME_API_KEY": "wrong"}, check=False).returncode == 1
    status = ["curl", "--silent", "--noproxy", "*", "--output", "/dev/null", "--write-out", "%{http_code}"]
    assert cluster.run(*status, f"{cluster.endpoint}/apps").stdout == "401"
