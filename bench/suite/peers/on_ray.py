from collections.abc import Iterator
from contextlib import contextmanager

import ray

from suite import rounds, tasks
from suite.workload import CPUS, Round, workload

double = ray.remote(tasks.double)
Counter = ray.remote(tasks.Counter)


@contextmanager
def local_ray() -> Iterator[None]:
    with ray.init(address="local", num_cpus=CPUS, include_dashboard=False):
        yield


@workload(full=3000, smoke=100)
def task_rate() -> Iterator[Round]:
    with local_ray():
        yield rounds.task_rate(lambda numbers: ray.get([double.remote(number) for number in numbers]))


@workload(full=500, smoke=20)
def round_trip() -> Iterator[Round]:
    with local_ray():
        yield rounds.round_trip(lambda number: ray.get(double.remote(number)))


@workload(full=1000, smoke=20)
def actor_call() -> Iterator[Round]:
    with local_ray():
        counter = Counter.remote()
        yield rounds.stateful_call(lambda amount: ray.get(counter.add.remote(amount)))


@workload(full=3, smoke=1)
def new_actor() -> Iterator[Round]:
    with local_ray():
        # Ray starts with a spare process for each CPU. They are used up first: later actors start their own.
        early = [Counter.remote() for _ in range(CPUS)]
        ray.get([counter.add.remote(1) for counter in early])
        del early
        yield rounds.new_instance(
            Counter.remote, lambda counter, amount: ray.get(counter.add.remote(amount)), ray.kill
        )


# Ray is slow the first time it touches a page of its store, so a round needs enough puts to outvote those.
@workload(full=10, smoke=1)
def put_get() -> Iterator[Round]:
    with local_ray():
        yield rounds.put_get(ray.put, ray.get)


@workload(full=1, smoke=1)
def import_time() -> Iterator[Round]:
    yield rounds.import_time("ray")


@workload(full=1, smoke=1)
def cold_start() -> Iterator[Round]:
    yield rounds.cold_start("first_on_ray")
