"""The engine with PostgreSQL as its store, on the same machine and disk."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import flamepy

from suite import rounds
from suite.flame.cluster import RESOURCES, Cluster, new_cluster, wait_until
from suite.flame.engine import ping_rate
from suite.scripts import doubling_service
from suite.workload import ROOT, Round, check, workload


@contextlib.contextmanager
def empty_database() -> Iterator[str]:
    # The server does not run as root, and has to reach the disk that SQLite is measured on.
    os.chmod(tempfile.gettempdir(), 0o711)
    command = [sys.executable, str(ROOT / "tests/postgres.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
        url = next(server.stdout or iter(()), "").strip()
        if not url:
            raise RuntimeError("PostgreSQL did not start")
        yield url


class Pair(Cluster):
    """Two managers, each with a loopback address and a home of its own, and a worker."""

    def __init__(self, stack: contextlib.ExitStack, storage: str) -> None:
        super().__init__(stack)
        self._leader = "127.0.0.1"
        self._standby = "127.0.0.2"
        self._pids: dict[str, int] = {}
        endpoints = [f"http://{host}:{self.port}" for host in (self._leader, self._standby)]
        self._file = self._home / "flame-cluster.yaml"
        self._file.write_text(json.dumps({"cluster": {"endpoint": endpoints, "storage": storage}}))
        os.environ["FLAME_ENDPOINT"] = ",".join(endpoints)
        self._start_on(self._leader)
        # Only a leader answers this.
        flamepy.list_applications()
        self._start_on(self._standby)
        self._start(("worker", *RESOURCES), lambda: True)

    def kill_leader(self) -> None:
        os.kill(self._pids[self._leader], signal.SIGKILL)
        self._leader, self._standby = self._standby, self._leader

    def start_standby(self) -> None:
        self._start_on(self._standby)

    def _start_on(self, host: str) -> None:
        def is_listening() -> bool:
            with socket.socket() as probe:
                return probe.connect_ex((host, self.port)) == 0

        command = ("manager", "--config", str(self._file), "--endpoint", f"http://{host}:{self.port}")
        with mock.patch.dict(os.environ, FLAME_HOME=str(self._home / host)):
            self._pids[host] = self._start(command, is_listening)


@workload(full=1_000_000, smoke=10_000)
def ping() -> Iterator[Round]:
    def rate_on(cluster: Cluster, count: int) -> float:
        cluster.use()
        return ping_rate(count)

    with empty_database() as url, new_cluster() as on_sqlite:
        on_sqlite.up()
        with new_cluster() as on_postgres:
            with mock.patch.dict(os.environ, FLAME_STORAGE=url):
                on_postgres.up()
            yield rounds.in_turns(
                postgres=lambda count: rate_on(on_postgres, count),
                sqlite=lambda count: rate_on(on_sqlite, count),
            )


@workload(full=10_000, smoke=500)
def failover() -> Iterator[Round]:
    with empty_database() as url, contextlib.ExitStack() as stack:
        pair = Pair(stack, url)
        service = {"command": sys.executable, "arguments": [doubling_service.__file__]}
        flamepy.register_application("double", service)
        session = flamepy.create_session("double")

        def keep_busy(count: int, flowing: threading.Event, over: threading.Event) -> None:
            while not over.is_set():
                futures = [session.run(b"%d" % number) for number in range(count)]
                flowing.set()
                check([int(future.result() or b"") for future in futures], list(range(0, 2 * count, 2)))

        def measure(count: int) -> float:
            flowing = threading.Event()
            over = threading.Event()
            with ThreadPoolExecutor(1) as pool:
                load = pool.submit(keep_busy, count, flowing, over)
                try:
                    wait_until(flowing.is_set, "the load to start")
                    time.sleep(0.5)
                    began = time.perf_counter()
                    pair.kill_leader()
                    check(session.invoke(b"21"), b"42")
                    seconds = time.perf_counter() - began
                finally:
                    over.set()
                load.result()
            pair.start_standby()
            return seconds

        with session:
            yield measure
