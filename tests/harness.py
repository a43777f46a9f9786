"""Real clusters for tests, each with a home and loopback ports of its own."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
API_KEY = "key-for-tests"


def eventually(check, seconds=30, what=None):
    """Returns the first true result of `check`."""
    give_up = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < give_up, f"still waiting after {seconds} s for {what or check}"
        time.sleep(0.02)
    return result


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rsplit(b")", 1)[1].split()[0] != b"Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


_ports_given = set()
# A port is free until its server starts, so each of pytest-xdist's processes has a range of its own.
_PORTS_EACH = 20000 // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
_FIRST_PORT = 12000 + _PORTS_EACH * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])


def free_ports(count):
    """The first of `count` free ports in a row, below those that the kernel gives to connections."""
    while True:
        first = _FIRST_PORT + int.from_bytes(os.urandom(2), "big") % (_PORTS_EACH - count)
        ports = set(range(first, first + count))
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            for port in ports:
                held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            if not ports & _ports_given:
                _ports_given.update(ports)
                return first


def clean_environment(home):
    """This process's environment with nothing that points at another cluster."""
    if (Path.home() / ".flame/flame.yaml").exists():
        # An empty file here hides the developer's own.
        Path(home).mkdir(parents=True, exist_ok=True)
        Path(home, "flame.yaml").touch()
    kept = {name: value for name, value in os.environ.items() if not name.startswith("FLAME_")}
    return {**kept, "FLAME_HOME": str(home), "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


class Cluster:
    """Nothing runs until `up()` or `start()`. `cluster` and `cache` are sections of its file."""

    def __init__(self, home, cluster=None, cache=None):
        self.home = Path(home)
        self.home.mkdir(parents=True, exist_ok=True)
        self.port = free_ports(3)
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self.cache_endpoint = f"grpc://127.0.0.1:{self.port + 2}"
        sections = {
            "cluster": {"endpoint": self.endpoint, **(cluster or {})},
            "cache": {"endpoint": self.cache_endpoint, **(cache or {})},
        }
        (self.home / "flame-cluster.yaml").write_text(json.dumps(sections))
        self.variables = {
            "FLAME_HOME": str(self.home),
            "FLAME_ENDPOINT": self.endpoint,
            "FLAME_CACHE_ENDPOINT": self.cache_endpoint,
            "FLAME_API_KEY": API_KEY,
        }
        self.env = {**clean_environment(self.home), **self.variables}
        self.processes = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def up(self, resources="cpu=2,mem=16g", **options):
        """Runs everything in one process, and returns it once it is ready."""
        process = self.spawn("up", "--resources", resources, **options)
        ready = self.home / "run/cluster.json"
        self._wait(process, lambda: ready.exists() and json.loads(ready.read_text())["pid"] == process.pid)
        return process

    def start(self, role, *arguments, **options):
        """Runs a `manager`, `worker` or `cache` alone. A worker may not have attached yet on return."""
        process = self.spawn(role, *arguments, **options)
        if role != "worker":
            self._wait(process, lambda: is_listening(self.port + (1 if role == "manager" else 2)))
        return process

    def spawn(self, *arguments, env=None, **options):
        with open(self.home / "servers.log", "ab") as log:
            command = [BIN / "flame", *arguments]
            process = subprocess.Popen(
                command, env={**self.env, **(env or {})}, stdout=log, stderr=log, **options
            )
        self.processes.append(process)
        return process

    def run(self, *command, check=True, env=None, timeout=120, **options):
        """Runs a client, such as `flmctl` or `python`, against this cluster."""
        done = subprocess.run(
            [str(word) for word in command],
            env={**self.env, **(env or {})},
            capture_output=True,
            text=True,
            timeout=timeout,
            **options,
        )
        assert not check or done.returncode == 0, f"{command} failed:\n{done.stdout}\n{done.stderr}"
        return done

    def listing(self, flag):
        return json.loads(self.run("flmctl", "list", flag, "-o", "json").stdout)

    def log(self):
        return (self.home / "servers.log").read_text(errors="replace")

    def stop(self):
        while self.processes:
            process = self.processes.pop()
            process.send_signal(signal.SIGCONT)
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()

    def _wait(self, process, is_ready):
        eventually(lambda: process.poll() is not None or is_ready(), what="the server to start")
        assert process.poll() is None, self.log()
