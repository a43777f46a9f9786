"""How time and memory grow with the work, and with the cluster."""

import os
import subprocess
from collections.abc import Iterator

from suite import rounds, tasks
from suite.flame import processes
from suite.flame.cluster import built, new_cluster
from suite.flame.engine import ping_rate
from suite.flame.runner import new_runner
from suite.workload import Round, Stopwatch, check, workload

# At the full size, these make 1,000 workers and 10,000 sessions.
TASKS_FOR_A_WORKER = 10_000
TASKS_FOR_A_SESSION = 1000


@workload(full=10_000_000, smoke=20_000, rounds=1)
def long_ping() -> Iterator[Round]:
    def measure(count: int) -> dict[str, float]:
        values = {}
        with new_cluster() as cluster:
            manager = cluster.up_apart()
            ping_rate(count // 100)
            for name, size in {"short": count // 10, "long": count}.items():
                values[f"{name} time"] = size / ping_rate(size)
                values[f"{name} peak"] = processes.peak_memory(manager)
        return values

    yield measure


@workload(full=2_000_000, smoke=5000, rounds=1)
def long_map() -> Iterator[Round]:
    with new_runner() as runner:
        double = runner.service(tasks.double)

        def measure(count: int) -> dict[str, float]:
            values = {}
            for pid in processes.family(os.getpid()):
                processes.forget_peak_memory(pid)
            for name, size in {"short": count // 10, "long": count}.items():
                watch = Stopwatch()
                with watch:
                    # A list of the results would be what grows.
                    right = sum(value == 2 * number for number, value in enumerate(double.map(range(size))))
                check(right, size)
                values[f"{name} time"] = watch.median()
                values[f"{name} peak"] = sum(map(processes.peak_memory, processes.family(os.getpid())))
            return values

        yield measure


@workload(full=10_000_000, smoke=100_000, rounds=1)
def manager_cost() -> Iterator[Round]:
    program = built("target/release/scale")

    def seconds_for_a_task(workers: int, sessions: int, count: int) -> float:
        with new_cluster() as cluster:
            arguments = (cluster.endpoint, cluster.start_manager(), workers, sessions, count)
            return float(subprocess.check_output([program, *map(str, arguments)])) / 1e9

    yield rounds.in_turns(
        many=lambda count: seconds_for_a_task(
            count // TASKS_FOR_A_WORKER, count // TASKS_FOR_A_SESSION, count
        ),
        one=lambda count: seconds_for_a_task(1, 1, count),
    )
