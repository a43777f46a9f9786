from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

from suite import efficiency, rounds, tasks
from suite.workload import CPUS, Round, workload


@workload(full=5000, smoke=200)
def task_rate() -> Iterator[Round]:
    with ProcessPoolExecutor(CPUS) as pool:
        # No `chunksize`: as on the other systems, each item is a task with an outcome of its own.
        yield rounds.task_rate(lambda numbers: pool.map(tasks.double, numbers))


@workload(full=2000, smoke=5, rounds=2)
def payloads() -> Iterator[Round]:
    with ProcessPoolExecutor(CPUS) as pool:
        yield rounds.payloads(lambda sent: pool.map(tasks.echo, sent))


@workload(full=1000, smoke=30, rounds=1)
def shortest_task() -> Iterator[Round]:
    with ProcessPoolExecutor(CPUS) as pool:
        yield efficiency.shortest_task(lambda jobs: pool.map(tasks.double_slowly, jobs), guess=0.002)


@workload(full=1000, smoke=50)
def round_trip() -> Iterator[Round]:
    with ProcessPoolExecutor(CPUS) as pool:
        yield rounds.round_trip(lambda number: pool.submit(tasks.double, number).result())


@workload(full=3, smoke=1)
def import_time() -> Iterator[Round]:
    yield rounds.import_time("concurrent.futures.process")


@workload(full=3, smoke=1)
def cold_start() -> Iterator[Round]:
    yield rounds.cold_start("first_on_pool")
