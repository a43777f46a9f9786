"""compose.yaml's own commands, files and volumes."""

import json

import pytest
from deploy.compose_project import SERVICES, Project
from harness import eventually

CONSOLE = "flame-console"
PUT = "from flamepy.cache import put_object; print(put_object('kept/shared', [1, 2]).encode().hex())"
GET = """
import sys
from flamepy.cache import ObjectRef, get_object
print(get_object(ObjectRef.decode(bytes.fromhex(sys.argv[1]))))
"""


@pytest.fixture(scope="module")
def project(engine):
    project = Project(engine)
    project.up()
    return project


def console(project, *command, **options):
    return project.exec(CONSOLE, *command, **options).result()


def test_flmping_works_at_once(project):
    assert "<10> tasks was completed" in console(project, "flmping")


def test_each_replica_is_a_node(project):
    def ready():
        nodes = json.loads(console(project, "flmctl", "list", "-n", "-o", "json"))
        return {node["name"] for node in nodes if node["state"] == "Ready"}

    eventually(lambda: ready() == {f"flame-executor-manager-{n}" for n in (1, 2, 3)}, 90)


def test_the_runner_ships_an_example_through_the_cache(project):
    assert console(project, "python", "hello.py").split()[-2:] == ["144", "333328333350000"]


def test_a_client_needs_a_credential(project):
    no_certificate = {"FLAME_CERT_FILE": "", "FLAME_KEY_FILE": ""}
    stranger = project.exec(CONSOLE, "flmctl", "list", "-a", env=no_certificate)
    assert stranger.wait(60) == 1 and "FLAME_API_KEY" in stranger.output()

    key = json.loads(console(project, "sh", "-c", "flame key create --admin -o json 2> /dev/null"))["secret"]
    assert "flmping" in console(project, "flmctl", "list", "-a", env={**no_certificate, "FLAME_API_KEY": key})


def test_each_service_sees_only_its_own_key(project):
    keys = {path.read_text(): path.stem for path in project.volumes["flame-authority"].glob("*.key")}
    seen = {}
    for name in SERVICES.keys() - {"flame-certs"}:
        files = project.exec(name, "find", "/etc/flame", "-type", "f", "-exec", "cat", "{}", "+").result()
        seen[name] = [owner for key, owner in keys.items() if key in files]
    assert seen == {
        "flame-session-manager": ["manager"],
        "flame-object-cache": ["cache"],
        "flame-executor-manager": ["worker"],
        "flame-console": ["admin"],
    }


def test_the_servers_find_nothing_amiss_in_their_file(project):
    logs = "".join(container.output() for each in project.running.values() for container in each)
    assert "unknown key" not in logs and "ERROR" not in logs


def test_down_and_up_keeps_the_data_and_the_authority_and_renews_the_rest(project):
    def certificates():
        return [(project.volumes["flame-worker-certs"] / name).read_text() for name in ("ca.crt", "tls.crt")]

    session = console(project, "flmctl", "create", "-a", "flmping").split("<")[1].split(">")[0]
    reference = console(project, "python", "-c", PUT).strip()
    authority, worker = certificates()
    assert set(project.down()) == {0}

    project.up()
    assert certificates()[0] == authority and certificates()[1] != worker
    assert session in console(project, "flmctl", "list", "-s")
    assert console(project, "python", "-c", GET, reference) == "[1, 2]\n"
    assert "<10> tasks was completed" in console(project, "flmping")
