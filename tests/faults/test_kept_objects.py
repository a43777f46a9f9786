"""A Runner's kept object, while the servers around it are killed."""

import sys
import time

import pytest
from faults.support import kill, output_of, start_client, start_worker

COUNTING = """
import asyncio, os, sys
from flamepy.runner import Runner

size, concurrency, journal, gate = int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:]

def note(label):
    with open(journal, "a") as file:
        print(label, os.getpid(), file=file)

class Counter:
    def __init__(self):
        self.count, self.ballast = 0, bytes(size)

    async def add(self, number):
        note(number)
        while number == HELD and not os.path.exists(gate):
            await asyncio.sleep(0.01)
        self.count += 1
        note(f"ended-{number}")
        return self.count

HELD = int(os.environ["HELD"])
with Runner("counting") as runner:
    counter = runner.service(Counter(), concurrency=concurrency)
    counts = runner.get([counter.add(number) for number in range(600)])
    print(sorted(counts) == list(range(1, 601)), counter.add(-1).get())
"""


@pytest.mark.parametrize(
    ("size", "concurrency", "held"),
    [(0, 1, 0), (0, 1, 300), (40_000, 1, 0), (40_000, 1, 300), (400_000, 1, 300), (40_000, 4, 300)],
)
def test_a_call_takes_effect_once_though_the_manager_and_then_the_worker_are_killed(
    new_cluster, journal, gate, tmp_path, size, concurrency, held
):
    cluster = new_cluster(cluster={"recovery": {"node": {"grace": 1}}})
    manager = cluster.start("manager")
    cluster.start("cache")
    worker = start_worker(cluster, "a")
    (project := tmp_path / "project").mkdir()
    # The cache takes its own user without asking the manager, so snapshots are written while that is away.
    env = {"HELD": str(held), "FLAME_API_KEY": ""}
    arguments = size, concurrency, journal, gate
    client = start_client(cluster, sys.executable, "-c", COUNTING, *arguments, env=env, cwd=project)
    journal.wait_for(str(held))
    kill(manager)
    gate.touch()
    # The call ends with nobody to commit it, and then has the time in which its state could reach the cache.
    journal.wait_for(f"ended-{held}")
    time.sleep(1.5)
    kill(worker)
    cluster.start("manager")
    start_worker(cluster, "b")

    assert output_of(client).splitlines()[-1] == "True 601"
    assert len(journal.pids(str(held))) == 2


def test_calls_with_large_state_go_on_while_the_manager_is_away(new_cluster, journal, gate, tmp_path):
    cluster = new_cluster()
    manager = cluster.start("manager")
    cluster.start("cache")
    start_worker(cluster, "a")
    (project := tmp_path / "project").mkdir()
    program = COUNTING.replace("number == HELD", "number >= HELD").replace("600", "8").replace("601", "9")
    env = {"HELD": "4", "FLAME_API_KEY": ""}
    # State this large has two keys, so every other call asks the manager which of them is free.
    arguments = 17 << 20, 4, journal, gate
    client = start_client(cluster, sys.executable, "-c", program, *arguments, env=env, cwd=project)
    for number in range(4, 8):
        journal.wait_for(str(number))
    kill(manager)
    gate.touch()
    for number in range(4, 8):
        journal.wait_for(f"ended-{number}")
    cluster.start("manager")

    assert output_of(client).splitlines()[-1] == "True 9"
