"""The programs in flame-rs/ and flame-rs-0.7/, which are built on the published crates."""

import json
import tarfile

import pytest
from conformance.support import RUST_06, RUST_07, built
from flamepy import FlameError, SessionAttributes
from harness import Cluster, eventually


@pytest.fixture
def run_07(conformance_cluster, tmp_path_factory):
    # Its object calls need ~/.flame/flame.yaml, even though variables then override it.
    home = tmp_path_factory.mktemp("user")
    context = {"name": "any", "cluster": {"endpoint": conformance_cluster.endpoint}}
    (home / ".flame").mkdir()
    (home / ".flame/flame.yaml").write_text(json.dumps({"current-context": "any", "contexts": [context]}))

    def run(*arguments, cluster=conformance_cluster, check=True, **variables):
        return cluster.run(built(RUST_07), *arguments, env={"HOME": str(home), **variables}, check=check)

    return run


@pytest.fixture
def package(tmp_path):
    """An archive of several messages, whose command starts the 0.7 service."""
    (tmp_path / "packaged").write_text(f"#!/bin/sh\nexec '{RUST_07}'\n")
    (tmp_path / "packaged").chmod(0o755)
    (tmp_path / "padding").write_bytes(bytes(3 << 20))
    with tarfile.open(tmp_path / "code.tar.gz", "w:gz", compresslevel=0) as archive:
        archive.add(tmp_path / "padding", "padding")
        archive.add(tmp_path / "packaged", "bin/packaged")
    return tmp_path / "code.tar.gz"


def test_06_as_client_and_service(conformance_cluster):
    assert conformance_cluster.run(built(RUST_06)).stdout == "conforms\n"


@pytest.mark.parametrize("check", ["tasks", "filters", "objects"])
def test_07_as_client_and_service(run_07, check):
    assert run_07(check).stdout == "conforms\n"


@pytest.mark.parametrize("check", ["suspension", "affinity", "gang"])
def test_07_scheduling(run_07, check, tmp_path):
    assert run_07(check, tmp_path).stdout == "conforms\n"


def test_07_uploads_a_package_that_a_worker_runs(run_07, package):
    assert run_07("package", package).stdout == "conforms\n"


@pytest.mark.parametrize("program", [RUST_06, RUST_07], ids=["06", "07"])
def test_the_rate_is_reported(conformance_cluster, program):
    assert int(conformance_cluster.run(built(program), "rate", 100).stdout) > 0


def test_07_presents_a_certificate(run_07, package, tmp_path):
    certs = tmp_path / "home/certs"
    with Cluster(tmp_path / "home") as cluster:
        cluster.run("flmadm", "certs", "init")
        cluster.run("flmadm", "certs", "issue", "--role", "tenant", "--tenant", "acme", "--name", "acme")
        cluster.run("flmadm", "certs", "init", "--dir", tmp_path / "foreign")
        endpoint, cache = f"https://localhost:{cluster.port}", f"grpcs://localhost:{cluster.port + 2}"
        tls = {"cert_file": "certs/manager.crt", "key_file": "certs/manager.key", "ca_file": "certs/ca.crt"}
        sections = {"cluster": {"endpoint": endpoint, "tls": tls}, "cache": {"endpoint": cache}}
        (cluster.home / "flame-cluster.yaml").write_text(json.dumps(sections))
        cluster.env.update(
            FLAME_ENDPOINT=endpoint, FLAME_CACHE_ENDPOINT=cache, FLAME_CA_FILE=f"{certs}/ca.crt"
        )
        cluster.up()

        def run_as(stem, *arguments, **options):
            identity = {"FLAME_CERT_FILE": f"{stem}.crt", "FLAME_KEY_FILE": f"{stem}.key"}
            return run_07(*arguments, cluster=cluster, **identity, **options)

        assert run_as(certs / "admin", "package", package).stdout == "conforms\n"
        assert run_as(certs / "acme", "objects").stdout == "conforms\n"
        assert run_as(certs / "acme", "filters").stdout == "conforms\n"
        # The owner needs no credential on loopback, so this is what shows that the certificate counted.
        assert "@acme/f-open" in [session["id"] for session in cluster.listing("-s")]
        for refused in (certs / "worker", tmp_path / "foreign/admin"):
            assert run_as(refused, "rate", 1, check=False).returncode == 1


def test_our_client_drives_a_07_service(connection, service_07):
    session = connection.create_session(SessionAttributes(service_07, common_data=b"shared"))
    futures = [session.run(task) for task in (b"common", b"echo hi", b"echo", b"fly", b"gang")]
    assert futures.pop(3).exception().message == "cannot fly"
    assert [future.result() for future in futures] == [b"shared", b"hi", b"", b"1"]

    refused = connection.create_session(SessionAttributes(service_07, common_data=b"refuse"))
    with pytest.raises(FlameError, match="the model is missing"):
        refused.invoke(b"echo")


def test_flamepy_06_drives_a_07_service(published, service_07):
    script = f"import flamepy; print(flamepy.create_session({service_07!r}).invoke(b'echo hi'))"
    assert published("-c", script) == "b'hi'\n"


def test_06_clients_see_a_suspended_session_as_open(conformance_cluster, connection, published, service_07):
    id = connection.create_session(SessionAttributes(service_07)).id
    conformance_cluster.run("flmctl", "suspend", "-s", id)
    eventually(lambda: "Suspended" in conformance_cluster.run("flmctl", "view", "-s", id).stdout)

    assert conformance_cluster.run(built(RUST_06), "state", id).stdout == "Open\n"
    script = f"""if True:
        from flamepy import get_session, list_sessions, open_session
        listed = next(session for session in list_sessions() if session.id == {id!r})
        print(*(it.state.name for it in (listed, get_session({id!r}), open_session({id!r}))))
    """
    assert published("-c", script) == "OPEN OPEN OPEN\n"
