"""Our JavaScript package and the published one, each against a real cluster."""

import json
import re
import shutil
import subprocess

import pytest
from harness import ROOT, Cluster, eventually, free_ports
from security.clusters import Guarded

SDK = ROOT / "sdk/js"
HERE = ROOT / "tests/js"
ACCEPTANCE = ROOT / "tests/acceptance"


@pytest.fixture(scope="module")
def apps(tmp_path_factory):
    """Not the shared cluster, since the acceptance test times its leases."""
    with Cluster(tmp_path_factory.mktemp("home")) as cluster:
        cluster.up()
        cluster.run("flame", "app", "deploy", ACCEPTANCE / "lease_app")
        yield cluster


@pytest.fixture
def built_sdk():
    assert (SDK / "dist/index.js").exists(), "run `npm ci && npm run build` in sdk/js"


def run_node_tests(cluster, *arguments, **options):
    report = cluster.run("node", "--test", "--test-reporter=tap", *arguments, **options).stdout
    counts = {name: int(count) for name, count in re.findall(r"^# (tests|pass) (\d+)$", report, re.MULTILINE)}
    assert counts["pass"] == counts["tests"] > 0, report


@pytest.mark.parametrize("file", sorted(SDK.glob("test/*.test.mjs")), ids=lambda file: file.name)
def test_our_package(built_sdk, apps, file):
    run_node_tests(apps, file)


def test_the_published_client(apps):
    assert (HERE / "node_modules/@inferencesh/sdk").exists(), "run `npm ci` in tests/js"
    loopback = {"FLAME_HTTP_ENDPOINT": apps.endpoint}
    run_node_tests(apps, "--test-force-exit", ACCEPTANCE / "lease_client.test.mjs", cwd=HERE, env=loopback)


def test_the_interpreter_example_finds_the_local_cluster_and_keeps_its_state(built_sdk, apps):
    apps.run("flame", "app", "deploy", ROOT / "examples/interpreter/app")
    unconfigured = {"FLAME_ENDPOINT": "", "FLAME_API_KEY": ""}
    lines = apps.run("node", ROOT / "examples/interpreter/drive.mjs", env=unconfigured).stdout.splitlines()
    assert "sorted: [1, 1, 3, 4, 5]" in lines
    assert "ZeroDivisionError: division by zero" in lines
    assert lines[-1] == "70"
    still_open = json.loads(apps.run("flame", "session", "list", "-o", "json").stdout)
    assert "interpreter" not in [session["app_id"] for session in still_open]


def test_a_call_and_its_session_outlast_a_restart_of_the_manager(built_sdk, new_cluster):
    cluster = new_cluster()
    cluster.start("cache")
    manager = cluster.start("manager")
    cluster.start("worker")
    eventually(lambda: cluster.listing("-n"))
    # Without its sandbox, so that it can see the gate.
    app = shutil.copytree(ROOT / "examples/interpreter/app", cluster.home / "app")
    (app / "inf.yml").write_text("name: interpreter")
    cluster.run("flame", "app", "deploy", app)
    gate = cluster.home / "gate"
    command = ["node", HERE / "outlast_restart.mjs", gate]
    with subprocess.Popen(command, env=cluster.env, stdout=subprocess.PIPE, text=True) as client:
        try:
            assert client.stdout.readline() == "running\n"
            manager.kill()
            manager.wait()
            cluster.start("manager")
            gate.touch()
            assert client.communicate(timeout=120)[0] == "42\n"
        finally:
            client.kill()


def test_a_tenant_calls_over_https_through_a_list_of_managers(built_sdk, tmp_path):
    with Guarded(tmp_path, tls=True, tenants=[{"name": "acme", "isolation": "none"}]) as cluster:
        cluster.up()
        env = {"FLAME_API_KEY": cluster.run("flame", "key", "create", "--tenant", "acme").stdout.strip()}
        cluster.run("flame", "app", "deploy", ACCEPTANCE / "lease_app", env=env)
        untrusting = cluster.run("node", HERE / "shout_file.mjs", env=env, check=False)
        assert untrusting.returncode == 1 and "certificate" in untrusting.stderr
        env["FLAME_ENDPOINT"] = f"https://127.0.0.1:{free_ports(1)},{cluster.endpoint}"
        env["NODE_EXTRA_CA_CERTS"] = str(cluster.ca_file)
        assert cluster.run("node", HERE / "shout_file.mjs", env=env).stdout == "QUIET\n"


def test_a_typescript_project_gets_the_types(built_sdk, apps, tmp_path):
    installed = tmp_path / "node_modules/flame-sdk"
    shutil.copytree(SDK / "dist", installed / "dist")
    shutil.copy(SDK / "package.json", installed)
    shutil.copy(HERE / "typed_use.mts", tmp_path)
    options = ["--strict", "--target", "es2022", "--module", "nodenext"]
    apps.run(SDK / "node_modules/.bin/tsc", *options, "typed_use.mts", cwd=tmp_path)
    assert apps.run("node", "typed_use.mjs", cwd=tmp_path).stdout == "HELLO 2 ended\n"
