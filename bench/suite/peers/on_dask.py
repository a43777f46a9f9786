from collections.abc import Iterator
from typing import Any

from distributed import Client

from suite import rounds, tasks
from suite.workload import CPUS, Round, workload


def local_dask() -> Any:
    return Client(n_workers=CPUS, threads_per_worker=1, dashboard_address=None)


@workload(full=1000, smoke=50)
def task_rate() -> Iterator[Round]:
    with local_dask() as client:
        # Without `pure=False`, Dask would hash each argument and reuse the last round's results.
        yield rounds.task_rate(lambda numbers: client.gather(client.map(tasks.double, numbers, pure=False)))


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


@workload(full=1, smoke=1)
def cold_start() -> Iterator[Round]:
    yield rounds.cold_start("first_on_dask")
