"""The Python Runner."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from flamepy.runner import Runner

from suite import efficiency, rounds, tasks
from suite.flame.cluster import run, running_cluster
from suite.workload import ROOT, Round, workload


@contextmanager
def new_runner() -> Iterator[Runner]:
    with running_cluster(), Runner("bench") as runner:
        yield runner


@workload(full=50_000, smoke=1000)
def call_rate() -> Iterator[Round]:
    with new_runner() as runner:
        double = runner.service(tasks.double)
        yield rounds.task_rate(lambda numbers: runner.get([double(number) for number in numbers]))


@workload(full=200_000, smoke=2000)
def map_rate() -> Iterator[Round]:
    with new_runner() as runner:
        yield rounds.task_rate(runner.service(tasks.double).map)


@workload(full=1000, smoke=50)
def round_trip() -> Iterator[Round]:
    with new_runner() as runner:
        double = runner.service(tasks.double)
        yield rounds.round_trip(lambda number: double(number).get())


@workload(full=1000, smoke=50)
def stateful_call() -> Iterator[Round]:
    with new_runner() as runner:
        counter = runner.service(tasks.Counter())
        yield rounds.stateful_call(lambda amount: counter.add(amount).get())


@workload(full=7, smoke=1)
def new_instance() -> Iterator[Round]:
    with new_runner() as runner:
        yield rounds.new_instance(
            lambda: runner.service(tasks.Counter()),
            lambda counter, amount: counter.add(amount).get(),
            lambda counter: counter.close(),
        )


@workload(full=20_000, smoke=5, rounds=2)
def payloads() -> Iterator[Round]:
    with new_runner() as runner:
        echo = runner.service(tasks.echo)
        yield rounds.payloads(lambda sent: runner.get([echo(payload) for payload in sent]))


@workload(full=1000, smoke=5, rounds=2)
def shortest_task() -> Iterator[Round]:
    with new_runner() as runner:
        service = runner.service(tasks.double_slowly)
        yield efficiency.shortest_task(service.map, guess=100e-6)


@contextmanager
def no_cluster() -> Iterator[Callable[[], None]]:
    """For scripts that start the local cluster. Gives what stops it and moves to a new home."""

    def enter_new_home() -> None:
        home = tempfile.mkdtemp()
        os.environ["FLAME_HOME"] = home
        # A context with no endpoint hides any that ~/.flame/flame.yaml has.
        contexts = {"current-context": "local", "contexts": [{"name": "local"}]}
        Path(home, "flame.yaml").write_text(json.dumps(contexts))

    def reset() -> None:
        run("flame", "down")
        enter_new_home()

    enter_new_home()
    try:
        yield reset
    finally:
        run("flame", "down")


@workload(full=3, smoke=1)
def cold_start() -> Iterator[Round]:
    with no_cluster() as reset:
        yield rounds.cold_start("first_on_flame", reset)


@workload(full=15, smoke=2, rounds=1)
def cartpole() -> Iterator[Round]:
    with no_cluster() as reset:
        yield rounds.training(ROOT / "examples/rl/cartpole.py", reset)
