"""Clusters in temporary homes, on loopback ports of their own."""

import contextlib
import json
import os
import random
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from http.client import HTTPConnection
from pathlib import Path

from suite.workload import CPUS
from suite.workload import ROOT as ROOT

COMMANDS = Path(sys.executable).parent
RESOURCES = ("--resources", f"cpu={CPUS}")
API_KEY = "key-for-benchmarks"
WAIT_SECONDS = 60


class Cluster:
    """Runs nothing until asked. This process and its children are its clients."""

    def __init__(self, stack: contextlib.ExitStack, tls: bool = False) -> None:
        self._stack = stack
        self._home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.port = _free_ports(3)
        http = "https" if tls else "http"
        grpc = "grpcs" if tls else "grpc"
        self.endpoint = f"{http}://127.0.0.1:{self.port}"
        cache = f"{grpc}://127.0.0.1:{self.port + 2}"
        sections: dict[str, dict[str, object]] = {
            "cluster": {"endpoint": self.endpoint},
            "cache": {"endpoint": cache},
        }
        self._variables = {
            "FLAME_HOME": str(self._home),
            "FLAME_ENDPOINT": self.endpoint,
            "FLAME_CACHE_ENDPOINT": cache,
        }
        if tls:
            run("flame", "adm", "certs", "init", "--dir", self._home / "certs")
            sections["cluster"]["tls"] = self._tls("manager")
            sections["cache"]["tls"] = self._tls("cache")
            self._variables |= {f"FLAME_{name.upper()}": path for name, path in self._tls("admin").items()}
        else:
            self._variables["FLAME_API_KEY"] = API_KEY
        (self._home / "flame-cluster.yaml").write_text(json.dumps(sections))
        self.use()

    def use(self) -> None:
        """Makes it the one that clients go to. A new one already is."""
        for name in ("FLAME_API_KEY", "FLAME_CA_FILE", "FLAME_CERT_FILE", "FLAME_KEY_FILE"):
            os.environ.pop(name, None)
        os.environ.update(self._variables)

    def up(self) -> int:
        """Starts everything in one process, and returns its id."""
        described = self._home / "run/cluster.json"
        arguments = ("up", *RESOURCES)
        return self._start(arguments, lambda: described.exists() and json.loads(described.read_text())["pid"])

    def up_apart(self) -> int:
        """Starts a process for each server, and returns the manager's id."""
        self._start(("cache",), lambda: _is_listening(self.port + 2))
        manager = self.start_manager()
        self._start(
            ("worker", *RESOURCES), lambda: json.loads(run("flame", "status", "-ojson"))["ready_nodes"]
        )
        return manager

    def start_manager(self) -> int:
        return self._start(("manager",), lambda: _is_ready(self.port))

    def _tls(self, role: str) -> dict[str, str]:
        names = {"cert_file": f"{role}.crt", "key_file": f"{role}.key", "ca_file": "ca.crt"}
        return {key: str(self._home / "certs" / name) for key, name in names.items()}

    def _start(self, arguments: tuple[str, ...], is_ready: Callable[[], object]) -> int:
        process = self._stack.enter_context(subprocess.Popen([str(COMMANDS / "flame"), *arguments]))
        self._stack.callback(process.terminate)
        wait_until(lambda: process.poll() is not None or is_ready(), f"`flame {arguments[0]}` to start")
        if process.returncode is not None:
            raise RuntimeError(f"`flame {arguments[0]}` exited with status {process.returncode}")
        return process.pid


@contextlib.contextmanager
def new_cluster(tls: bool = False) -> Iterator[Cluster]:
    with contextlib.ExitStack() as stack:
        yield Cluster(stack, tls)


@contextlib.contextmanager
def running_cluster() -> Iterator[None]:
    with new_cluster() as cluster:
        cluster.up()
        yield


def run(command: str, *arguments: object) -> str:
    return subprocess.check_output([str(COMMANDS / command), *map(str, arguments)], text=True)


def built(path: str) -> Path:
    """Something under the repository's root that is not part of the package."""
    if not (ROOT / path).exists():
        raise FileNotFoundError(f"{ROOT / path} is missing; `make bench` makes it")
    return ROOT / path


def wait_until(condition: Callable[[], object], what: str) -> None:
    give_up = time.monotonic() + WAIT_SECONDS
    while not condition():
        if time.monotonic() > give_up:
            raise TimeoutError(f"waited {WAIT_SECONDS} s for {what}")
        time.sleep(0.02)


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _is_ready(port: int) -> bool:
    """A manager listens before it has opened its store."""
    with contextlib.suppress(OSError), contextlib.closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", "/readyz")
        return connection.getresponse().status == 200
    return False


def _free_ports(count: int) -> int:
    """The first of several in a row, below those that the kernel gives to outgoing connections."""
    for first in random.sample(range(12_000, 32_000), 100):
        with contextlib.suppress(OSError), contextlib.ExitStack() as bound:
            for port in range(first, first + count):
                bound.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first
    raise RuntimeError(f"found no {count} free ports in a row")
