import os
from collections.abc import Iterator
from contextlib import contextmanager

import ray

from suite import efficiency, rounds, tasks
from suite.workload import CPUS, ROOT, Round, check, workload

double = ray.remote(tasks.double)
double_slowly = ray.remote(tasks.double_slowly)
echo = ray.remote(tasks.echo)
Counter = ray.remote(tasks.Counter)


@contextmanager
def local_ray() -> Iterator[None]:
    with ray.init(address="local", num_cpus=CPUS, include_dashboard=False):
        yield


@workload(full=3000, smoke=100)
def task_rate() -> Iterator[Round]:
    with local_ray():
        yield rounds.task_rate(lambda numbers: ray.get([double.remote(number) for number in numbers]))


@workload(full=1000, smoke=5, rounds=2)
def payloads() -> Iterator[Round]:
    with local_ray():
        yield rounds.payloads(lambda sent: ray.get([echo.remote(payload) for payload in sent]))


@workload(full=1500, smoke=100, rounds=1)
def shortest_task() -> Iterator[Round]:
    with local_ray():
        yield efficiency.shortest_task(
            lambda jobs: ray.get([double_slowly.remote(job) for job in jobs]), guess=0.015
        )


class Flooder:
    def flood(self, count: int) -> None:
        values = ray.get([double.remote(number) for number in range(count)])
        check(values, [tasks.double(number) for number in range(count)])


@workload(full=3000, smoke=50, rounds=2)
def flooded_round_trip() -> Iterator[Round]:
    with local_ray():
        flooder = ray.remote(num_cpus=0)(Flooder).remote()
        yield rounds.flooded_round_trip(
            lambda count: ray.get(flooder.flood.remote(count)), lambda number: ray.get(double.remote(number))
        )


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
        # Ray starts with an idle process for each CPU. They are used up first: later actors start their own.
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


@workload(full=1, smoke=1, rounds=2)
def cold_start() -> Iterator[Round]:
    yield rounds.cold_start("first_on_ray")


@workload(full=15, smoke=2, rounds=1)
def cartpole() -> Iterator[Round]:
    # The script takes the game and the learning from the example, which imports flamepy.
    os.environ["PYTHONPATH"] = os.pathsep.join([str(ROOT / "examples/rl"), str(ROOT / "sdk/python")])
    yield rounds.training(ROOT / "bench/suite/scripts/cartpole_on_ray.py")
