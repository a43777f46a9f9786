"""Machines, which are network namespaces, join a cluster by token."""

import itertools
import json
import shlex
import signal
import stat
import subprocess
import sys
import time

import pytest
from faults.network import ISOLATED
from faults.support import PATIENCE, kill, node_states
from harness import API_KEY, ROOT, clean_environment, eventually
from operations.prefix import WORKER, Prefix
from operations.support import Machine

HOSTS = ["manager", "a", "b", "laptop"]
NUMBERS = itertools.count()


class Lab:
    """A manager and a cache with TLS on one host, their administrator on another, and two to spare."""

    def __init__(self, directory, holder):
        self.directory, self.holder, self.machines = directory, holder, []
        self.address = holder.stdout.readline().split()[0]

    def machine(self, host):
        """Nothing is configured on it."""
        pid, home = self.holder.pid, self.directory / f"{host}{next(NUMBERS)}"
        user = [f"--user=/proc/{pid}/ns/user", "--preserve-credentials"]
        machine = Machine(home, ["nsenter", *user, f"--net=/proc/{pid}/root/run/netns/{host}"])
        (home / "flame-cluster.yaml").unlink()
        machine.env = clean_environment(home)
        self.machines.append(machine)
        return machine

    def cluster(self):
        """Returns its administrator's machine."""
        server, laptop = self.machine("manager"), self.machine("laptop")
        server.run("flmadm", "certs", "init", "--host", self.address)
        laptop.endpoint = server.endpoint = f"https://{self.address}:{server.port}"
        server.cache_endpoint = f"grpcs://{self.address}:{server.port + 2}"
        authority = {"ca_file": "certs/ca.crt"}
        manager = {"cert_file": "certs/manager.crt", "key_file": "certs/manager.key", **authority}
        cache = {"cert_file": "certs/cache.crt", "key_file": "certs/cache.key", **authority}
        sections = {
            "cluster": {"endpoint": laptop.endpoint, "tls": {**manager, "ca_key_file": "certs/ca.key"}},
            "cache": {"endpoint": server.cache_endpoint, "tls": cache},
        }
        (server.home / "flame-cluster.yaml").write_text(json.dumps(sections))
        server.env["FLAME_API_KEY"] = API_KEY
        server.start("cache")
        server.start("manager")
        laptop.env |= {
            "FLAME_ENDPOINT": laptop.endpoint,
            "FLAME_CA_FILE": str(server.home / "certs/ca.crt"),
            "FLAME_API_KEY": API_KEY,
        }
        return laptop


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    directory = tmp_path_factory.mktemp("lab")
    env = {**clean_environment(directory), "PYTHONPATH": str(ROOT / "tests")}
    env["PATH"] += ":/usr/sbin:/sbin"
    command = [*ISOLATED, sys.executable, "-m", "operations.hosts", *HOSTS]
    with subprocess.Popen(
        command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as holder:
        lab = Lab(directory, holder)
        yield lab
        for machine in reversed(lab.machines):
            machine.stop()


@pytest.fixture(scope="module")
def admin(lab):
    return lab.cluster()


def invitation(admin, *flags):
    """The command that `flmadm token` prints."""
    [line] = admin.run("flmadm", "token", *flags).stdout.splitlines()
    return shlex.split(line)


def refusal(machine, command):
    done = machine.run(*command, "--no-start", check=False)
    assert done.returncode == 3, done.stderr
    assert command[-1] not in done.stderr
    assert not list(machine.home.glob("certs/*")) and not (machine.home / "flame-cluster.yaml").exists()
    return done.stderr


def nodes_that_ran_tasks(admin):
    [session] = [it["id"] for it in admin.listing("-s") if it["application"] == "cartpole"]
    curl = ["curl", "-sSf", "--noproxy", "*", "--cacert", admin.env["FLAME_CA_FILE"]]
    url = f"{admin.endpoint}/cluster/sessions/{session}/timeline"
    spans = json.loads(admin.run(*curl, "--oauth2-bearer", API_KEY, url).stdout)["data"]
    return {span["node"] for span in spans if span["end"] and not span["failed"]}


def test_two_machines_join_and_learn_cartpole(lab, admin, tmp_path):
    join = invitation(admin)
    assert join[:5] == ["flmadm", "join", "--endpoint", admin.endpoint, "--token"]
    machines = {host: lab.machine(host) for host in "ab"}
    for host, machine in machines.items():
        machine.spawn("adm", *join[1:], "--name", host, "--resources", "cpu=1,mem=4g")
    eventually(lambda: node_states(admin) == {"a": "Ready", "b": "Ready"}, PATIENCE, "both workers")

    example = (ROOT / "examples/rl/cartpole.py", "--iterations=6", "--rollouts=4")
    learner = admin.launch(sys.executable, "-u", *example, cwd=tmp_path, stderr=None)
    rewards, nodes = [], set()
    for line in learner.stdout:
        rewards.append(float(line.split()[-1]))
        if len(rewards) < 6 and len(nodes) < 2:
            # Its session goes when it ends.
            learner.send_signal(signal.SIGSTOP)
            nodes = nodes_that_ran_tasks(admin)
            learner.send_signal(signal.SIGCONT)
    assert learner.wait(PATIENCE) == 0
    assert rewards[0] < 30 and rewards[-1] > 150
    assert nodes == {"a", "b"}
    for machine in machines.values():
        machine.stop()


def test_a_joined_machine_keeps_its_own_key_and_needs_the_token_no_more(lab, admin):
    join, machine = invitation(admin), lab.machine("a")
    machine.run(*join, "--name", "kept", "--no-start")
    certs = machine.home / "certs"
    assert sorted(path.name for path in certs.iterdir()) == ["ca.crt", "worker.crt", "worker.key"]
    assert stat.S_IMODE((certs / "worker.key").stat().st_mode) == 0o600
    assert "URI:flame://worker" in machine.run("openssl", "x509", "-text", "-in", certs / "worker.crt").stdout
    for key in json.loads(admin.run("flame", "key", "list", "-o", "json").stdout):
        admin.run("flame", "key", "revoke", key["id"])

    worker = machine.spawn("worker", "--name", "kept")
    eventually(lambda: node_states(admin).get("kept") == "Ready", what="the worker to attach")
    assert "10/10" in admin.run("flmping", "-p").stdout
    worker.terminate()
    assert worker.wait(60) == 0


def test_a_machine_can_join_as_a_service(lab, admin, tmp_path):
    machine, prefix = lab.machine("b"), Prefix(tmp_path)
    # The host reaches no package index, so it gets the executable alone. Its one user is called root.
    machine.env |= {"PATH": prefix.env["PATH"], "FLAME_PYTHON": "/bin/false"}
    place = ("--prefix", prefix.path, "--unit-dir", prefix.unit_dir, "--user", "root")
    assert "flamepy is left out" in machine.run(*invitation(admin), "--install", *place).stderr
    assert prefix.units() == {WORKER} and f"enable {WORKER}" in prefix.calls()

    unit = prefix.unit(WORKER)
    machine.launch("env", *unit["Environment"], *unit["ExecStart"], "--name", "service")
    eventually(lambda: node_states(admin).get("service") == "Ready", what="the worker to attach")
    machine.stop()


def test_joining_again_renews_the_certificate_and_keeps_the_cluster_file(lab, admin):
    join, machine = invitation(admin), lab.machine("a")
    machine.run(*join, "--no-start")
    settings, certificate = machine.home / "flame-cluster.yaml", machine.home / "certs/worker.crt"
    edited, old = settings.read_text() + "# Edited.\n", certificate.read_text()
    settings.write_text(edited)
    machine.run(*join, "--no-start")
    assert settings.read_text() == edited and certificate.read_text() != old


def test_a_worker_that_has_not_joined_is_turned_away(lab, admin):
    machine = lab.machine("b")
    machine.env["FLAME_CA_FILE"] = admin.env["FLAME_CA_FILE"]
    worker = machine.spawn("worker", "--name", "stranger", "--endpoint", admin.endpoint)
    eventually(lambda: "certificate" in machine.log(), what="the worker to say why")
    assert "stranger" not in node_states(admin)
    kill(worker)


def test_an_expired_token_is_refused(lab, admin):
    join = invitation(admin, "--expires", "1")
    time.sleep(1.1)
    assert "expired" in refusal(lab.machine("a"), join)


def test_a_revoked_token_is_refused(lab, admin):
    join = invitation(admin)
    keys = json.loads(admin.run("flame", "key", "list", "-o", "json").stdout)
    newest = max(keys, key=lambda key: key["created"])
    assert newest["join"]
    admin.run("flame", "key", "revoke", newest["id"])
    assert "revoked" in refusal(lab.machine("a"), join)


def test_a_token_trusts_only_its_own_clusters_authority(lab, admin):
    *command, _ = invitation(admin)
    *_, token = invitation(lab.cluster())
    assert "certificate" in refusal(lab.machine("a"), [*command, token])


def test_a_token_that_was_cut_short_is_refused(lab, admin):
    *command, token = invitation(admin)
    assert "token" in refusal(lab.machine("a"), [*command, token[:-40]])


def test_only_the_administrator_invites(admin):
    key = admin.run("flame", "key", "create", "--tenant", "acme").stdout.strip()
    done = admin.run("flmadm", "token", env={"FLAME_API_KEY": key}, check=False)
    assert (done.returncode, done.stdout) == (3, "") and "administrator" in done.stderr
