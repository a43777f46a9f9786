"""How a Go client finds a cluster, proves who it is, and outlasts the manager."""

import json
import subprocess

import pytest
from go.support import SQUARES, ask, register_square, running
from harness import BIN, Cluster, eventually, free_ports, is_listening
from postgres import running_postgres
from security.clusters import TRUSTED, Guarded


def start_apart(cluster, probe):
    """Returns the manager."""
    manager = cluster.start("manager")
    cluster.start("worker", "--resources", "cpu=2,mem=16g")
    eventually(lambda: cluster.listing("-n"))
    register_square(cluster, probe)
    return manager


def kill(process):
    process.kill()
    process.wait()


def test_every_task_runs_once_though_the_manager_is_killed_in_a_flood(new_cluster, probe):
    cluster, count = new_cluster(), 400_000
    manager = start_apart(cluster, probe)
    with running(probe, "flood", "square", str(count), env=cluster.env) as client:
        for tenth in range(1, 11):
            assert int(client.stdout.readline()) == tenth * count // 10
            if tenth in (1, 4):
                kill(manager)
                manager = cluster.start("manager")
        assert client.wait(60) == 0
    [session] = cluster.listing("-s")
    assert (session["succeed"], session["cancelled"], session["failed"]) == (count, 0, 0)


def test_tasks_fail_once_patience_runs_out_and_work_again_when_the_manager_is_back(new_cluster, probe):
    cluster = new_cluster()
    manager = start_apart(cluster, probe)
    with running(probe, "lines", "square", env={**cluster.env, "FLAME_RECONNECT_TIMEOUT": "1"}) as client:
        assert ask(client, 2) == "4"
        kill(manager)
        assert ask(client, 3).startswith(f"UNAVAILABLE: failed to connect to {cluster.endpoint}: ")
        cluster.start("manager")
        eventually(lambda: ask(client, 4) == "16")


def test_a_client_passes_over_a_standby_and_follows_it_when_it_leads(probe, tmp_path):
    ports = [free_ports(2), free_ports(2)]
    standby, leader = endpoints = [f"http://127.0.0.1:{port}" for port in ports]
    with running_postgres() as postgres:
        settings = {"endpoint": endpoints, "storage": postgres.url(postgres.new_database())}
        with Cluster(tmp_path, cluster=settings) as cluster:
            cluster.env["FLAME_ENDPOINT"] = ", ".join(endpoints)
            manager = cluster.spawn("manager", "--endpoint", leader)
            cluster.start("worker", "--resources", "cpu=2,mem=16g")
            register_square(cluster, probe)
            cluster.spawn("manager", "--endpoint", standby)
            eventually(lambda: is_listening(ports[0]))
            with running(probe, "lines", "square", env=cluster.env) as client:
                assert ask(client, 2) == "4"
                kill(manager)
                assert ask(client, 3) == "9"


def test_with_nothing_configured_a_local_cluster_is_started_and_started_again(local_env, probe, go_programs):
    def run(*command):
        return subprocess.run(command, env=local_env, capture_output=True, text=True, check=True)

    assert run(go_programs / "ping", "-t", "3").stderr.startswith("flame: started a local cluster at http://")
    assert run(probe, "objects").stderr == ""
    with running(probe, "lines", "flmping", env=local_env) as client:
        assert "Completed" in ask(client, "{}")
        run(BIN / "flame", "down")
        assert "Completed" in ask(client, "{}")


@pytest.mark.parametrize(
    ("variables", "start"),
    [
        ({"PATH": ""}, "INVALID_CONFIG: no endpoint is configured, and there is no `flame` executable"),
        ({"FLAME_ENDPOINT": "ftp://127.0.0.1"}, "INVALID_CONFIG: invalid endpoint <ftp://127.0.0.1>"),
        ({"FLAME_ENDPOINT": "127.0.0.1:{port}"}, "UNAVAILABLE: failed to connect to 127.0.0.1:{port}: dial"),
    ],
)
def test_a_client_that_cannot_connect_says_why_and_starts_nothing(
    local_env, probe, tmp_path, variables, start
):
    port = free_ports(1)
    env = {**local_env, **{name: value.format(port=port) for name, value in variables.items()}}
    done = subprocess.run([probe, "objects"], env=env, capture_output=True, text=True)
    assert done.stderr.startswith(start.format(port=port))
    assert not (tmp_path / "local/run/cluster.json").exists()


@pytest.fixture(scope="module")
def secured(tmp_path_factory, go_programs):
    """It has TLS, and only its tenant acme has the application `square`."""
    with Guarded(tmp_path_factory.mktemp("secured"), tls=True, tenants=TRUSTED) as cluster:
        cluster.up()
        cluster.run(
            "flame", "adm", "certs", "issue", "--role", "tenant", "--tenant", "acme", "--name", "acme"
        )
        register_square(cluster, go_programs / "probe", {"FLAME_API_KEY": cluster.new_key("acme").secret})
        yield cluster


def test_a_tenants_key_works_over_tls_for_it_and_for_its_instances(secured, probe):
    key = {"FLAME_API_KEY": secured.new_key("acme").secret}
    assert secured.run(probe, "objects", env=key).stdout == "stored\n"
    with running(probe, "lines", "square", env={**secured.env, **key}) as client:
        assert ask(client, -1) == '"stored 49 relayed=false"'
    stranger = {"FLAME_API_KEY": secured.new_key("other").secret}
    assert secured.run(probe, "run", "square", 3, env=stranger, check=False).stderr.startswith("NOT_FOUND: ")


def test_a_certificate_works_from_variables_and_from_the_file(secured, probe, tmp_path):
    files = secured.tls("acme")
    variables = {f"FLAME_{name.upper()}": path for name, path in files.items()}
    assert secured.run(probe, "run", "square", 3, env={**variables, "FLAME_API_KEY": ""}).stdout == SQUARES

    context = {"name": "lab", "cluster": {"endpoint": [secured.endpoint], "tls": files}}
    (tmp_path / "flame.yaml").write_text(json.dumps({"current-context": "lab", "contexts": [context]}))
    only_the_file = {name: "" for name in secured.env if name.startswith("FLAME_")}
    only_the_file["FLAME_HOME"] = str(tmp_path)
    assert secured.run(probe, "run", "square", 3, env=only_the_file).stdout == SQUARES
    assert secured.run(probe, "objects", env=only_the_file).stdout == "stored\n"


@pytest.mark.parametrize(
    ("variables", "code", "words"),
    [
        ({"FLAME_API_KEY": "wrong"}, "UNAUTHENTICATED", "key"),
        ({"FLAME_CA_FILE": ""}, "UNAVAILABLE", "check FLAME_CA_FILE"),
        ({"FLAME_CA_FILE": "missing.crt"}, "INVALID_CONFIG", "missing.crt"),
        ({"FLAME_CERT_FILE": "alone.crt"}, "INVALID_CONFIG", "FLAME_KEY_FILE"),
    ],
)
def test_wrong_credentials_are_explained(secured, probe, variables, code, words):
    said = secured.run(probe, "objects", env=variables, check=False).stderr
    assert said.startswith(f"{code}: ") and words in said


def test_a_revoked_key_fails_tasks_without_waiting_for_the_manager(secured, probe):
    key = json.loads(secured.run("flame", "key", "create", "--tenant", "acme", "-o", "json").stdout)
    env = {**secured.env, "FLAME_API_KEY": key["secret"], "FLAME_RECONNECT_TIMEOUT": "3600"}
    with running(probe, "lines", "square", env=env) as client:
        assert ask(client, 2) == "4"
        secured.run("flame", "key", "revoke", key["id"])
        eventually(lambda: ask(client, 3).startswith("UNAUTHENTICATED: "))
