"""Certificates: who they let in where, and replacing them while the servers run."""

import shutil
import ssl
import sys

import pytest
from harness import API_KEY, eventually
from security.clusters import TRUSTED, Guarded
from security.rpc import outcome
from security.stranger import ports_of_a_stranger

REFUSED = ("UNAUTHENTICATED", "PERMISSION_DENIED")


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """Three processes, each with the certificate of its role."""
    with Guarded(tmp_path_factory.mktemp("secure"), tls=True, tenants=TRUSTED) as cluster:
        issue(cluster, "--role", "tenant", "--tenant", "acme", "--name", "acme")
        cluster.start("manager")
        cluster.start("cache")
        start_worker(cluster, "genuine", cluster.tls("worker"))
        eventually(lambda: nodes(cluster) == ["genuine"], what="the worker to attach")
        yield cluster


@pytest.fixture(scope="module")
def holder_of(secure):
    """Callers that are another OS user, so that only their credentials count."""
    with ports_of_a_stranger(secure) as ports:
        yield lambda certificate, key=None: secure.caller(key, certificate=certificate, ports=ports)


@pytest.fixture(scope="module")
def foreign(secure, tmp_path_factory):
    directory = tmp_path_factory.mktemp("foreign")
    secure.run("flmadm", "certs", "init", "--dir", directory)
    return directory


def issue(cluster, *flags):
    cluster.run("flmadm", "certs", "issue", *flags)


def start_worker(cluster, name, tls):
    file = cluster.home / f"{name}.yaml"
    file.write_text(str({"cluster": {"endpoint": cluster.endpoint, "tls": tls}}))
    env = {"FLAME_HOME": str(cluster.home / name), "FLAME_API_KEY": "", "FLAME_CA_FILE": ""}
    return cluster.start("worker", "--config", file, "--name", name, "--resources", "cpu=2,mem=8g", env=env)


def nodes(cluster):
    return [node.metadata.name for node in cluster.admin.rpc("Frontend/ListNodes").nodes]


def doors(caller):
    """The ports that let it in."""
    codes = {
        "clients": outcome(caller.sessions),
        # An empty hello is refused too, but only once the caller is let in.
        "workers": outcome(caller.rpc, "Backend/Attach", hello={}).replace("INVALID_CONFIG", "OK"),
        "cache": outcome(caller.objects),
    }
    assert set(codes.values()) <= {"OK", *REFUSED}, codes
    return {door for door, code in codes.items() if code == "OK"}


@pytest.mark.parametrize(
    ("stem", "expected"),
    [
        (None, set()),
        ("acme", {"clients", "cache"}),
        ("admin", {"clients", "cache"}),
        ("worker", {"workers", "cache"}),
        ("cache", set()),
        ("manager", {"clients", "workers", "cache"}),
    ],
)
def test_each_role_opens_its_own_ports(secure, holder_of, stem, expected):
    assert doors(holder_of(stem and secure.certs / stem)) == expected


def test_no_key_opens_the_workers_port(holder_of):
    assert doors(holder_of(None, API_KEY)) == {"clients", "cache"}


def test_a_certificate_says_which_tenant_and_a_key_wins_over_it(secure, holder_of):
    acme, admin = holder_of(secure.certs / "acme"), holder_of(secure.certs / "admin")
    acme.put("app/session/by-certificate", b"value")
    assert "@acme@app/session/by-certificate" in admin.objects()
    assert (acme.data("GET", "/cluster")["tenant"], outcome(acme.rpc, "Engine/ListKeys")) == (
        "acme",
        "PERMISSION_DENIED",
    )

    both = holder_of(secure.certs / "admin", secure.new_key("rival").secret)
    assert both.rpc("Engine/Identify").tenant == "rival"
    assert doors(holder_of(secure.certs / "admin", "wrong")) == set()


@pytest.mark.parametrize("header", [{"Origin": "https://example.com"}, {"Sec-Fetch-Site": "cross-site"}])
def test_a_web_page_cannot_borrow_a_browsers_certificate(secure, holder_of, header):
    admin = holder_of(secure.certs / "admin")
    assert [admin.http("GET", "/apps", it).status_code for it in ({}, header)] == [200, 401]
    admin.rpc.metadata += [(name.lower(), value) for name, value in header.items()]
    assert doors(admin) == set()


def test_http_refuses_a_workers_certificate(secure, holder_of):
    assert holder_of(secure.certs / "worker").http("GET", "/apps").status_code in (401, 403)


def test_a_worker_with_a_clients_certificate_gets_no_work_and_says_why(secure):
    impostor = start_worker(secure, "impostor", secure.tls("admin"))
    eventually(lambda: "role <admin> is not accepted" in secure.log(), what="the refusal")
    impostor.terminate()
    assert nodes(secure) == ["genuine"]


@pytest.mark.parametrize("stem", ["admin", "worker", "manager"])
def test_another_authoritys_certificate_opens_nothing(holder_of, foreign, stem):
    caller = holder_of(foreign / stem)
    codes = {
        outcome(caller.sessions),
        outcome(caller.objects),
        outcome(caller.rpc, "Backend/Attach", hello={}),
    }
    # The handshake fails, unless the client holds back a certificate that the server did not ask for.
    assert codes <= {"UNAVAILABLE", "UNAUTHENTICATED"}


def test_a_client_refuses_another_authoritys_server(secure, foreign):
    refused = secure.run("flmctl", "list", "-s", env={"FLAME_CA_FILE": str(foreign / "ca.crt")}, check=False)
    assert refused.returncode == 1 and "certificate" in refused.stderr


@pytest.mark.parametrize("stem", ["acme", "worker"])
def test_a_client_refuses_a_server_that_has_only_a_clients_certificate(secure, new_guarded, stem):
    impostor = new_guarded(tls=True)
    impostor.configure(tls=secure.tls(stem))
    impostor.start("manager")
    refused = impostor.run("flmctl", "list", "-s", env={"FLAME_CA_FILE": str(secure.ca_file)}, check=False)
    assert refused.returncode == 1 and "certificate" in refused.stderr


def test_nothing_is_served_in_the_clear(secure):
    for endpoint in (secure.endpoint, secure.cache_endpoint):
        plain_url = f"http://{endpoint.split('//')[1]}/healthz"
        assert secure.run("curl", "--silent", "--fail", plain_url, check=False).returncode != 0


NESTED = """
import os, flamepy
from flamepy.runner import Runner

def visit(reference):
    return len(flamepy.get_object(reference[0])), [it.application for it in flamepy.list_sessions()]

with Runner("nested") as runner:
    print(*runner.service(visit)([runner.put_object(os.urandom(1 << 20))]).get())
"""


def test_a_tenant_with_a_certificate_runs_python_that_calls_back(secure, tmp_path):
    acme = secure.caller(certificate=secure.certs / "acme")
    assert acme.run(sys.executable, "-c", NESTED, cwd=tmp_path).stdout == f"{1 << 20} ['nested']\n"


def test_private_keys_are_private_and_init_keeps_what_is_there(secure):
    before = {path: path.read_bytes() for path in secure.certs.iterdir()}
    secure.run("flmadm", "certs", "init")
    assert {path: path.read_bytes() for path in secure.certs.iterdir()} == before
    assert {path.stat().st_mode & 0o777 for path in secure.certs.glob("*.key")} == {0o600}


def test_a_tenant_s_certificate_never_replaces_a_server_s(secure):
    before = (secure.certs / "manager.key").read_bytes()
    refused = secure.run("flmadm", "certs", "issue", "--role", "tenant", "--tenant", "manager", check=False)
    assert "choose another --name" in refused.stderr
    assert (secure.certs / "manager.key").read_bytes() == before


def served(port):
    return ssl.PEM_cert_to_DER_cert(ssl.get_server_certificate(("127.0.0.1", port)))


def test_servers_take_up_new_certificates_without_a_restart(secure):
    session = secure.admin.open("flmexec")
    instance = secure.admin.script(session, "echo $PPID")
    for role, ports in [("manager", [0, 1]), ("cache", [2])]:
        old = served(secure.port + ports[0])
        issue(secure, "--role", role)
        new = ssl.PEM_cert_to_DER_cert((secure.certs / f"{role}.crt").read_text())
        assert new != old and {served(secure.port + port) for port in ports} == {new}
    assert secure.admin.script(session, "echo $PPID") == instance
    secure.run("flmping", "-t", 1)


def test_a_damaged_certificate_leaves_the_last_good_one_in_use(secure):
    file, old = secure.certs / "manager.crt", served(secure.port)
    whole = file.read_text()
    file.write_text(whole[:100])
    try:
        assert served(secure.port) == old
    finally:
        file.write_text(whole)


def test_a_new_authority_shuts_out_the_old_ones_certificates(new_guarded, foreign, tmp_path):
    cluster = new_guarded(tls=True)
    cluster.start("manager")
    old = shutil.copytree(cluster.certs, tmp_path / "old")
    assert outcome(cluster.caller(certificate=old / "admin").sessions) == "OK"

    shutil.copytree(foreign, cluster.certs, dirs_exist_ok=True)
    with ports_of_a_stranger(cluster) as ports:
        old_holder, new_holder = (
            cluster.caller(certificate=it / "admin", ports=ports) for it in (old, foreign)
        )
        assert outcome(new_holder.sessions) == "OK"
        assert outcome(old_holder.sessions) in ("UNAVAILABLE", "UNAUTHENTICATED")
