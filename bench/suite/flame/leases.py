"""Leased sessions of the acceptance app, over one kept-alive HTTP connection."""

import json
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from suite.flame import processes
from suite.flame.cluster import API_KEY, ROOT, new_cluster, run, wait_until
from suite.rounds import SETTLE_SECONDS
from suite.workload import Round, Stopwatch, check, workload

APP_DIRECTORY = ROOT / "tests/acceptance/lease_app"
HEADERS = {"Authorization": f"Bearer {API_KEY}", "Content-Type": "application/json"}
COMPLETED = 10
# The app asks for 256 MB, and 300 times that does not fit on a small machine.
LITTLE_MEMORY = 16_000_000


class Leases:
    def __init__(self, connection: HTTPConnection, server_pid: int) -> None:
        self._connection = connection
        self.server_pid = server_pid

    def open(self) -> tuple[str, int]:
        """Returns the session and its process, once that has served a call."""
        task = self._run(session="new", session_timeout=3600, function="process")
        check(task["output"]["setups"], 1)
        return task["session_id"], task["output"]["pid"]

    def median_call(self, session: str, count: int) -> float:
        watch = Stopwatch()
        for number in range(count):
            entry = {"key": "latest", "value": str(number)}
            with watch:
                task = self._run(session=session, function="set_value", input=entry)
            check(task["output"]["value"], entry["value"])
        return watch.median()

    def end(self, session: str) -> None:
        self._request("DELETE", f"/sessions/{session}")

    def _run(self, **fields: object) -> Any:
        body = json.dumps({"app": "lease-demo", "wait": True, **fields}).encode()
        task = json.loads(self._request("POST", "/apps/run", body))["data"]
        check((task["status"], task["error"]), (COMPLETED, None))
        return task

    def _request(self, method: str, path: str, body: bytes | None = None) -> bytes:
        self._connection.request(method, path, body, HEADERS)
        response = self._connection.getresponse()
        reply = response.read()
        if response.status >= 300:
            raise RuntimeError(f"{method} {path} gave {response.status}: {reply.decode()}")
        return reply


@contextmanager
def deployed(directory: Path) -> Iterator[Leases]:
    with new_cluster() as cluster:
        server = cluster.up()
        run("flame", "app", "deploy", directory)
        with closing(HTTPConnection("127.0.0.1", cluster.port, timeout=60)) as connection:
            yield Leases(connection, server)


@workload(full=7, smoke=1)
def new_lease() -> Iterator[Round]:
    with deployed(APP_DIRECTORY) as leases:

        def measure(count: int) -> float:
            watch = Stopwatch()
            for _ in range(count):
                with watch:
                    session, _ = leases.open()
                leases.end(session)
                time.sleep(SETTLE_SECONDS)
            return watch.median()

        yield measure


@workload(full=1000, smoke=50)
def lease_call() -> Iterator[Round]:
    with deployed(APP_DIRECTORY) as leases:
        session, _ = leases.open()
        yield lambda count: leases.median_call(session, count)


def app_asking_for_little() -> Path:
    copy = shutil.copytree(APP_DIRECTORY, Path(tempfile.mkdtemp(), "app"))
    manifest = Path(copy, "inf.yml")
    manifest.write_text(re.sub(r"\bram: \d+", f"ram: {LITTLE_MEMORY}", manifest.read_text()))
    return manifest.parent


@workload(full=300, smoke=5)
def idle_leases() -> Iterator[Round]:
    with deployed(app_asking_for_little()) as leases:
        busy, _ = leases.open()

        def measure(count: int) -> dict[str, float]:
            before = processes.family(leases.server_pid)
            sessions, pids = zip(*(leases.open() for _ in range(count)), strict=True)
            call = leases.median_call(busy, 3 * count)
            # A lease is charged for every process that came with it, not only for the app's.
            # The first one's process was forked ahead of need, so it is among those from before.
            added = processes.family(leases.server_pid) - before.difference(pids)
            check(len(added.intersection(pids)), count)
            memory = sum(map(processes.private_memory, added)) / count
            for session in sessions:
                leases.end(session)
            wait_until(lambda: processes.family(leases.server_pid).isdisjoint(pids), "the leases to exit")
            return {"memory": memory, "call": call}

        yield measure
