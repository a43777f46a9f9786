"""Leased sessions of the acceptance app, over one kept-alive HTTP connection."""

import json
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from suite.flame import processes
from suite.flame.cluster import API_KEY, ROOT, new_cluster, run, wait_until
from suite.rounds import PAUSE_SECONDS
from suite.workload import Round, Stopwatch, check, workload

APP_DIRECTORY = ROOT / "tests/acceptance/lease_app"
HEADERS = {"Authorization": f"Bearer {API_KEY}", "Content-Type": "application/json"}
COMPLETED = 10
# The app asks for 256 MB, and 300 times that does not fit on a small machine.
LITTLE_MEMORY = 16_000_000
# Long enough for the worker to have started the next sandbox ahead.
SANDBOX_AHEAD_SECONDS = 1


class Leases:
    def __init__(self, connection: HTTPConnection, server_pid: int) -> None:
        self._connection = connection
        self.server_pid = server_pid

    def open(self) -> tuple[str, int]:
        """Returns the session and its process, once that has served a call."""
        task = self._run(session="new", session_timeout=3600, function="process")
        check(task["output"]["setups"], 1)
        return task["session_id"], task["output"]["pid"]

    def median_start(self, count: int, pause: float) -> float:
        watch = Stopwatch()
        for _ in range(count):
            time.sleep(pause)
            with watch:
                session, _ = self.open()
            self.end(session)
        return watch.median()

    def mean_turnover(self, count: int) -> float:
        """Sandboxes that start side by side are ready in bunches, which a median would hide."""
        # This uses up those that were started ahead.
        self.median_start(count, 0)
        began = time.perf_counter()
        for _ in range(count):
            self.end(self.open()[0])
        return (time.perf_counter() - began) / count

    def median_call(self, session: str, count: int) -> float:
        watch = Stopwatch()
        for number in range(count):
            entry = {"key": "latest", "value": str(number)}
            with watch:
                task = self._run(session=session, function="set_value", input=entry)
            check(task["output"]["value"], entry["value"])
        return watch.median()

    def end(self, session: str) -> None:
        self.request("DELETE", f"/sessions/{session}")

    def _run(self, **fields: object) -> Any:
        body = json.dumps({"app": "lease-demo", "wait": True, **fields}).encode()
        task = json.loads(self.request("POST", "/apps/run", body))["data"]
        check((task["status"], task["error"]), (COMPLETED, None))
        return task

    def request(self, method: str, path: str, body: bytes | None = None) -> bytes:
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


def changed_app(change: Callable[[str], str]) -> Path:
    """A copy with another inf.yml."""
    copy = shutil.copytree(APP_DIRECTORY, Path(tempfile.mkdtemp(), "app"))
    manifest = Path(copy, "inf.yml")
    manifest.write_text(change(manifest.read_text()))
    return manifest.parent


@workload(full=7, smoke=1)
def new_lease() -> Iterator[Round]:
    with deployed(APP_DIRECTORY) as leases:
        yield lambda count: leases.median_start(count, PAUSE_SECONDS)


@workload(full=7, smoke=1, rounds=1)
def new_sandboxed_lease() -> Iterator[Round]:
    with deployed(changed_app(lambda manifest: f"{manifest}\nisolation: sandbox\n")) as leases:
        session, _ = leases.open()
        check(
            json.loads(leases.request("GET", f"/cluster/sessions/{session}"))["data"]["isolation"], "sandbox"
        )
        leases.end(session)
        yield lambda count: {
            "paused": leases.median_start(count, SANDBOX_AHEAD_SECONDS),
            "stream": leases.mean_turnover(count),
        }


@workload(full=1000, smoke=50)
def lease_call() -> Iterator[Round]:
    with deployed(APP_DIRECTORY) as leases:
        session, _ = leases.open()
        yield lambda count: leases.median_call(session, count)


@workload(full=300, smoke=5, rounds=1)
def idle_leases() -> Iterator[Round]:
    app = changed_app(lambda manifest: re.sub(r"\bram: \d+", f"ram: {LITTLE_MEMORY}", manifest))
    with deployed(app) as leases:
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
