"""What the fault tests share: the service's traces, and ways to treat and watch a cluster."""

import json
import subprocess
import sys
from pathlib import Path

import flamepy
from harness import BIN, eventually, is_alive

HERE = Path(__file__).parent
SERVICE = {"command": sys.executable, "arguments": [str(HERE / "service.py")]}
# Seconds. Far more than anything needs, so that a busy machine fails no test.
PATIENCE = 90
# A silent peer is pinged within 5 s, and has 10 s to answer.
SILENCE_NOTICED = 15


class Journal:
    """A line for each attempt at a task, written by the process that made it."""

    def __init__(self, path):
        self.path = path
        path.touch()

    def __str__(self):
        return str(self.path)

    def entries(self):
        whole_lines = self.path.read_text().split("\n")[:-1]
        return [(label, int(pid)) for label, pid in map(str.split, whole_lines)]

    def pids(self, label):
        return [pid for noted, pid in self.entries() if noted == label]

    def wait_for(self, label, attempt=1):
        """The process that made that attempt."""
        eventually(lambda: len(self.pids(label)) >= attempt, PATIENCE, f"attempt {attempt} at {label}")
        return self.pids(label)[attempt - 1]


def open_session(connection, **options):
    return connection.create_session(flamepy.SessionAttributes("faulty", **options))


def value(future):
    return json.loads(future.result(PATIENCE))


def kill(process):
    process.kill()
    process.wait()


def wait_until_gone(*pids):
    eventually(lambda: not any(map(is_alive, pids)), PATIENCE, f"processes {pids} to end")


def node_states(cluster):
    return {node["name"]: node["state"] for node in cluster.listing("-n")}


def start_worker(cluster, name, cpus=2, **options):
    """Returns once it has attached."""
    worker = cluster.start("worker", "--name", name, "--resources", f"cpu={cpus},mem=16g", **options)
    eventually(lambda: node_states(cluster).get(name) == "Ready", what=f"node {name} to attach")
    return worker


def start_under(cluster, wrapper, *arguments):
    """Runs a server through a command that ends by executing it, such as `nsenter`."""
    with open(cluster.home / "servers.log", "ab") as log:
        command = [*wrapper, BIN / "flame", *arguments]
        process = subprocess.Popen(command, env=cluster.env, stdout=log, stderr=log)
    cluster.processes.append(process)
    return process


def start_client(cluster, *command, env=None, **options):
    """Runs a client in the background, until the cluster stops at the latest."""
    process = subprocess.Popen(
        [str(word) for word in command],
        env={**cluster.env, **(env or {})},
        **{"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, **options},
    )
    cluster.processes.append(process)
    return process


def output_of(client):
    """Waits for a background client to succeed."""
    output, _ = client.communicate(timeout=PATIENCE)
    assert client.returncode == 0, output
    return output


def why(cluster, *target):
    return cluster.run("flame", "why", *target).stdout


def peak_memory(process):
    return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) << 10
