from collections.abc import Iterator
from typing import Any

from distributed import Client

from suite import efficiency, rounds, tasks
from suite.workload import CPUS, Round, workload


def local_dask() -> Any:
    return Client(n_workers=CPUS, threads_per_worker=1, dashboard_address=None)


@workload(full=1000, smoke=50, rounds=2)
def task_rate() -> Iterator[Round]:
    with local_dask() as client:
        # Without `pure=False`, Dask would hash each argument and reuse the last round's results.
        yield rounds.task_rate(lambda numbers: client.gather(client.map(tasks.double, numbers, pure=False)))


@workload(full=300, smoke=5, rounds=1)
def payloads() -> Iterator[Round]:
    with local_dask() as client:
        yield rounds.payloads(lambda sent: client.gather(client.map(tasks.echo, sent, pure=False)))


@workload(full=1500, smoke=200, rounds=1)
def shortest_task() -> Iterator[Round]:
    with local_dask() as client:
        yield efficiency.shortest_task(
            lambda jobs: client.gather(client.map(tasks.double_slowly, jobs, pure=False)), guess=0.04
        )


@workload(full=50, smoke=10)
def round_trip() -> Iterator[Round]:
    with local_dask() as client:
        yield rounds.round_trip(lambda number: client.submit(tasks.double, number, pure=False).result())


@workload(full=500, smoke=20)
def actor_call() -> Iterator[Round]:
    with local_dask() as client:
        counter = client.submit(tasks.Counter, actor=True).result()
        yield rounds.stateful_call(lambda amount: counter.add(amount).result())


@workload(full=3, smoke=1)
def put_get() -> Iterator[Round]:
    with local_dask() as client:
        # `direct` goes around the scheduler.
        yield rounds.put_get(
            lambda array: client.scatter(array, direct=True, hash=False),
            lambda future: client.gather(future, direct=True),
        )


@workload(full=1, smoke=1)
def import_time() -> Iterator[Round]:
    yield rounds.import_time("distributed")


@workload(full=1, smoke=1, rounds=2)
def cold_start() -> Iterator[Round]:
    yield rounds.cold_start("first_on_dask")
