"""The chart's own pods, with the Secrets that its notes tell how to make."""

import copy
import json
import shlex
import subprocess

from deploy.api_server import OWNER_UID, ApiServer
from deploy.chart import Release
from deploy.kubelet import Kubelet
from harness import eventually
from postgres import find_programs

# The Network's own address, where this process is.
HUB = "10.77.0.1"
RUNNER = """
import os, tempfile
from flamepy.runner import Runner

os.chdir(tempfile.mkdtemp())
with Runner("square") as runner:
    print(runner.service(lambda x: x * x)(12).get())
"""
POSTGRES = """
    cd /var/lib/flame
    "$0/initdb" --pgdata=data --username=flame --no-sync --no-locale --encoding=UTF8
    echo 'hostssl all all samenet trust' > data/pg_hba.conf
    exec "$0/postgres" -D data -h '*' -k /tmp -l --ssl_cert_file=/tls/cache.crt --ssl_key_file=/tls/cache.key
"""


def follow_notes(kubelet):
    directory = kubelet.engine.new_directory()
    for line in kubelet.release.notes.splitlines():
        if line.startswith("  flmadm"):
            subprocess.run(shlex.split(line), cwd=directory, check=True, capture_output=True)
        elif "create secret generic" in line:
            kubelet.create_secret(line.partition("generic")[2].split(), directory)


def start_postgres(kubelet):
    engine, host = kubelet.engine, kubelet.engine.new_host()
    tls = engine.new_directory()
    subprocess.run(["flmadm", "certs", "init", "--dir", tls, "--host", "db"], check=True, capture_output=True)
    engine.point("db", engine.network.address(host))
    server = engine.start("db", host, ["sh", "-ec", POSTGRES, find_programs()], mounts=[(tls, "/tls", True)])
    eventually(lambda: server.poll() is not None or "ready to accept" in server.output(), 90, "PostgreSQL")
    assert server.poll() is None, server.output()
    kubelet.secrets["database"] = {"url": "postgres://flame@db:5432/postgres?sslmode=require"}
    kubelet.secrets["database-ca"] = {"ca.crt": (tls / "ca.crt").read_text()}


def start(kubelet, component, number=0):
    return kubelet.start(kubelet.release.pods()[component], f"{component}-{number}")


def route_to_ready(kubelet, component, pods):
    def ready():
        assert all(pod.container.poll() is None for pod in pods), [pod.container.output() for pod in pods]
        return [pod for pod in pods if pod.probe("readiness") == 200]

    (pod,) = eventually(ready, 90, f"a ready {component}")
    assert (pod.probe("startup"), pod.probe("liveness")) == (200, 200)
    kubelet.route(kubelet.release.get("Service", component), pod)
    return pod


def client(kubelet, *command, env=None):
    """The pod of `helm test`, with another command or other variables if any are given."""
    manifest = copy.deepcopy(kubelet.release.pods()["test"])
    (container,) = manifest["spec"]["containers"]
    container.update(command=command or container["command"], env=env or container["env"])
    return kubelet.start(manifest, "test").container.result()


def test_postgres_two_managers_and_provisioned_workers(engine, request):
    release = Release(
        {
            "postgres": {"secretName": "database", "caSecretName": "database-ca"},
            "sessionManager": {"replicas": 2},
            "executorManager": {"enabled": False},
            "provisioner": {"enabled": True, "maxWorkers": 1, "resources": "cpu=2,mem=4g"},
        }
    )
    kubelet = Kubelet(engine, release)
    follow_notes(kubelet)
    start_postgres(kubelet)
    kubelet.api = api = ApiServer(
        engine.new_directory(),
        release.get("Role")["rules"],
        lambda pod: kubelet.start(pod, pod["metadata"]["name"]).container,
        HUB,
    )
    request.addfinalizer(api.close)
    managers = [start(kubelet, "session-manager", number) for number in range(2)]
    leader = route_to_ready(kubelet, "session-manager", managers)
    route_to_ready(kubelet, "object-cache", [start(kubelet, "object-cache")])
    (standby,) = (pod for pod in managers if pod is not leader)
    eventually(lambda: standby.probe("liveness") == 200, 90, "the standby")
    assert standby.probe("readiness") == 503

    assert "flmping" in client(kubelet)
    assert api.created == []
    assert "144" in client(kubelet, "python", "-c", RUNNER).split()
    (pod,) = api.created
    (owner,) = pod["metadata"]["ownerReferences"]
    assert (owner["kind"], owner["name"], owner["uid"]) == ("ConfigMap", "demo-flame-config", OWNER_UID)

    leader.container.kill()
    route_to_ready(kubelet, "session-manager", [standby])
    # As a client of the user's would do it: with the chart's client file and key.
    key = {
        "name": "FLAME_API_KEY",
        "valueFrom": {"secretKeyRef": {"name": "demo-flame-api-key", "key": "api-key"}},
    }
    script = "cp /usr/local/flame/conf/flame.yaml $FLAME_HOME && flmping"
    assert "<10> tasks was completed" in client(kubelet, "sh", "-c", script, env=[key])
    assert api.created == [pod] and api.violations == []
    assert not [it.name for it in engine.containers if "unknown key" in it.output()]


def test_no_tls_other_ports_sandboxes_and_a_manager_that_is_replaced(engine):
    release = Release(
        {
            "tls": {"enabled": False},
            "cluster": {"insecureAllowAnyone": True},
            "sessionManager": {"service": {"frontendPort": 7000, "backendPort": 7001}},
            "objectCache": {"service": {"port": 7002}, "networkInterface": "eth0"},
            "executorManager": {"allowSandboxes": True},
        },
        name="plain",
    )
    kubelet = Kubelet(engine, release)
    manager = route_to_ready(kubelet, "session-manager", [start(kubelet, "session-manager")])
    route_to_ready(kubelet, "object-cache", [start(kubelet, "object-cache")])
    start(kubelet, "executor-manager")
    assert "Succeed" in client(kubelet, "flmping", "-t", "1", "--isolation", "sandbox")
    assert "144" in client(kubelet, "python", "-c", RUNNER).split()

    manager.container.terminate()
    assert manager.container.wait(60) == 0
    route_to_ready(kubelet, "session-manager", [start(kubelet, "session-manager", 1)])
    sessions = json.loads(client(kubelet, "sh", "-c", "flmping > /dev/null && flmctl list -s -o json"))
    assert [it["application"] for it in sessions].count("flmping") == 2
