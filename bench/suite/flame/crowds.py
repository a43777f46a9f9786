"""Clients that share a cluster."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from threading import Barrier

import flamepy

from suite import rounds, tasks
from suite.flame.cluster import WAIT_SECONDS, running_cluster
from suite.flame.engine import ping_rate
from suite.flame.runner import new_runner
from suite.workload import Round, check, workload

CLIENTS = 100
FORK = multiprocessing.get_context("fork")
# A barrier cannot be sent to a process, only inherited.
_start: Barrier


def _client(count: int) -> tuple[float, float]:
    with flamepy.create_session("flmping") as session:
        _start.wait(WAIT_SECONDS)
        began = time.monotonic()
        outputs = [future.result() for future in [session.run(b"{}") for _ in range(count)]]
        ended = time.monotonic()
    check(sum(b"Completed" in (output or b"") for output in outputs), count)
    return began, ended


def rate_of_clients(clients: int, count: int) -> float:
    """Each is a process with a connection and a session, and they all begin together."""
    global _start
    _start = FORK.Barrier(clients)
    each = count // clients
    with ProcessPoolExecutor(clients, FORK) as pool:
        began, ended = zip(*pool.map(_client, [each] * clients), strict=True)
    return each * clients / float(max(ended) - min(began))


@workload(full=200_000, smoke=500, rounds=2)
def many_clients() -> Iterator[Round]:
    with running_cluster():
        yield rounds.in_turns(
            many=lambda count: rate_of_clients(CLIENTS, count), one=lambda count: rate_of_clients(1, count)
        )


@workload(full=3_000_000, smoke=10_000, rounds=2)
def flooded_round_trip() -> Iterator[Round]:
    with new_runner() as runner:
        double = runner.service(tasks.double)
        yield rounds.flooded_round_trip(ping_rate, lambda number: double(number).get())
