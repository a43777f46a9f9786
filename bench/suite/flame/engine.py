"""The engine alone, with clients and services in Rust."""

import json
import re
import subprocess
import time
from collections.abc import Iterator

from suite.flame import processes
from suite.flame.cluster import built, new_cluster, run, running_cluster, wait_until
from suite.workload import Round, check, workload


def ping_rate(count: int, *flags: str) -> float:
    """By flmping's own clock, which runs from the first submission to the last result."""
    fields = dict(re.findall(r"^(\w+): +(\S+)", run("flmping", "-p", "-t", count, *flags), re.MULTILINE))
    check(fields["Succeeded"], f"{count}/{count}")
    return float(fields["Throughput"])


@workload(full=1_000_000, smoke=10_000)
def ping() -> Iterator[Round]:
    with running_cluster():
        yield ping_rate


@workload(full=1000, smoke=50)
def round_trip() -> Iterator[Round]:
    program = built("target/release/round-trip")

    def measure(count: int) -> float:
        return float(json.loads(subprocess.check_output([program, str(count)]))["median_seconds"])

    with running_cluster():
        yield measure


@workload(full=3000, smoke=200, rounds=1)
def idle() -> Iterator[Round]:
    """A cluster that has done some work, and now has no session."""
    with new_cluster() as cluster:
        server = cluster.up()
        at_rest = processes.family(server)
        ping_rate(1000)
        wait_until(lambda: processes.family(server) <= at_rest, "the instances to exit")

        def measure(milliseconds: int) -> float:
            members = processes.family(server)
            before = sum(map(processes.cpu_seconds, members))
            began = time.perf_counter()
            time.sleep(milliseconds / 1000)
            return (sum(map(processes.cpu_seconds, members)) - before) / (time.perf_counter() - began)

        yield measure
