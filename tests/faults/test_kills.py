"""A manager, worker or cache is killed in the middle of a run, and started again."""

import subprocess
import sys
from collections import Counter

import pytest
from faults.support import (
    PATIENCE,
    kill,
    node_states,
    open_session,
    output_of,
    start_client,
    start_worker,
    value,
    wait_until_gone,
)
from flamepy import FlameError, TaskState
from harness import eventually, is_alive
from python_services import command


def test_a_killed_manager_loses_no_result_and_repeats_no_task(new_cluster, connect, journal, gate):
    cluster, each = new_cluster(), 10_000
    manager = cluster.start("manager")
    start_worker(cluster, "a", cpus=3)
    connection = connect(cluster)
    held = open_session(connection).run(command("hold", journal, "held", gate))
    holder = journal.wait_for("held")
    session, futures = open_session(connection, min_instances=2, max_instances=2), []
    for _ in range(3):
        first = len(futures)
        futures += [
            session.run(command("noted_square", journal, n, 1e-4)) for n in range(first, first + each)
        ]
        futures[first + each // 10].result(PATIENCE)
        kill(manager)
        manager = cluster.start("manager")
    gate.touch()

    assert [value(future) for future in futures] == [n * n for n in range(3 * each)]
    assert value(held) == holder
    attempts = journal.entries()
    assert Counter(label for label, _ in attempts) == Counter(["held", *map(str, range(3 * each))])
    instances = {pid for _, pid in attempts}
    assert len(instances) <= 3 and all(map(is_alive, instances))
    counts = connection.get_session(session.id)
    assert (counts.succeed, counts.failed, counts.pending, counts.running) == (3 * each, 0, 0, 0)


def test_flmping_collects_every_result_through_a_killed_manager(new_cluster):
    cluster, total = new_cluster(), 2_000_000
    manager = cluster.start("manager")
    start_worker(cluster, "a")
    ping = start_client(cluster, "flmping", "-p", "-t", total)
    eventually(lambda: any(session["succeed"] for session in cluster.listing("-s")), what="the first results")
    kill(manager)
    assert ping.poll() is None, "the run was over before the kill"
    cluster.start("manager")

    assert f"{total}/{total}" in output_of(ping)
    [session] = cluster.listing("-s")
    assert (session["succeed"], session["failed"], session["cancelled"]) == (total, 0, 0)


def test_what_was_acknowledged_survives_the_death_of_everything(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    everything = cluster.up()
    session = open_session(connect(cluster), max_instances=1)
    delivered = [session.invoke(command("square", n)) for n in range(20)]
    session.create_task(command("hold", journal, "held", gate))
    accepted = [session.create_task(command("noted_square", journal, n)) for n in range(20)]
    kill(everything)
    cluster.up()
    gate.touch()

    eventually(lambda: all(task.is_completed() for task in session.list_tasks()), PATIENCE)
    outputs = {task.id: task.output for task in session.list_tasks()}
    assert len(outputs) == 41
    assert [outputs[str(id)] for id in range(1, 21)] == delivered
    assert [int(outputs[task.id]) for task in accepted] == [n * n for n in range(20)]


@pytest.mark.parametrize("successor", ["a", "b"], ids=["restarted", "replaced"])
def test_a_killed_workers_unfinished_tasks_run_again(new_cluster, connect, journal, gate, successor):
    cluster, total = new_cluster(cluster={"recovery": {"node": {"grace": 1}}}), 5000
    cluster.start("manager")
    worker = start_worker(cluster, "a")
    connection = connect(cluster)
    session = open_session(connection)
    held = session.run(command("hold", journal, "held", gate))
    first_holder = journal.wait_for("held")
    futures = [session.run(command("noted_square", journal, n, 1e-4)) for n in range(total)]
    futures[total // 10].result(PATIENCE)
    delivered = [str(n) for n, future in enumerate(futures) if future.done()]
    kill(worker)
    wait_until_gone(first_holder)
    start_worker(cluster, successor)
    gate.touch()

    assert [value(future) for future in futures] == [n * n for n in range(total)]
    assert journal.pids("held") == [first_holder, value(held)]
    attempts = Counter(label for label, _ in journal.entries())
    assert {attempts[label] for label in delivered} == {1}
    assert max(attempts.values()) == 2
    assert connection.get_session(session.id).succeed == total + 1


def test_a_leases_call_is_not_run_again_when_its_worker_dies(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    cluster.start("manager")
    worker = start_worker(cluster, "a")
    lease = open_session(connect(cluster), idle_timeout=600)
    call = lease.run(command("hold", journal, "call", gate))
    journal.wait_for("call")
    kill(worker)
    start_worker(cluster, "a")

    with pytest.raises(FlameError, match="node <a>"):
        call.result(PATIENCE)
    assert [task.state for task in lease.list_tasks()] == [TaskState.FAILED]
    assert len(journal.pids("call")) == 1


def test_a_worker_that_is_told_to_stop_hands_its_tasks_back_at_once(new_cluster, connect, journal, gate):
    cluster = new_cluster(cluster={"recovery": {"node": {"grace": 3600}}})
    cluster.start("manager")
    worker = start_worker(cluster, "a")
    held = open_session(connect(cluster)).run(command("hold", journal, "held", gate))
    journal.wait_for("held")
    start_worker(cluster, "b")
    worker.terminate()

    assert worker.wait(PATIENCE) == 0
    second_holder = journal.wait_for("held", attempt=2)
    gate.touch()
    assert value(held) == second_holder
    assert node_states(cluster) == {"b": "Ready"}


THROUGH_THE_CACHE = """
import os, sys
from flamepy.runner import Runner

def repeat(text, number, path=sys.argv[1]):
    with open(path, "a") as journal:
        journal.write(f"{number} {os.getpid()}\\n")
    return text + str(number)

text = "x" * 200_000
with Runner("large") as runner:
    service, shared = runner.service(repeat, warmup=2, autoscale=False), runner.put_object(text)
    futures = [service(shared, number) for number in range(500)]
    # The rest wait for the kill, so that the run cannot be over before it.
    sys.stdin.read()
    futures += [service(shared, number) for number in range(500, 600)]
    assert all(future.get() == text + str(number) for number, future in enumerate(futures))
"""


def test_a_killed_cache_fails_no_task_that_uses_it(new_cluster, journal, tmp_path):
    cluster, project = new_cluster(), tmp_path / "project"
    project.mkdir()
    cluster.start("manager")
    cache = cluster.start("cache")
    start_worker(cluster, "a")
    client = start_client(
        cluster, sys.executable, "-c", THROUGH_THE_CACHE, journal, cwd=project, stdin=subprocess.PIPE
    )
    journal.wait_for("50")
    kill(cache)
    cluster.start("cache")

    output_of(client)
    attempts = journal.entries()
    assert sorted(int(label) for label, _ in attempts) == list(range(600))
    assert len({pid for _, pid in attempts}) <= 2
