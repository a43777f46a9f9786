"""More work, or more output, than the cluster can take."""

import json
import re
import sys
import time
from pathlib import Path

import pytest
from faults.support import (
    PATIENCE,
    node_states,
    open_session,
    output_of,
    peak_memory,
    start_client,
    start_worker,
    value,
)
from flamepy import FlameError
from harness import eventually
from python_services import command

MIB = 1 << 20
MAX_UNFINISHED_TASKS, MAX_UNFINISHED_BYTES = 262_144, 64 * MIB

ENDLESS_PRODUCER = """
import os, sys, flamepy
session = flamepy.create_session("flmping", session_id="endless")
while True:
    session.run(os.urandom(int(sys.argv[1])))
"""


def processor_time(process):
    with open(f"/proc/{process.pid}/stat") as stat:
        return sum(map(int, stat.read().rsplit(")", 1)[1].split()[11:13]))


def wait_until_blocked(process):
    """Blocked is a whole second in which it used next to no processor time, and was not waiting for any."""

    def is_blocked():
        before, asleep = processor_time(process), 0
        for _ in range(20):
            time.sleep(0.05)
            asleep += "State:\tS" in Path(f"/proc/{process.pid}/status").read_text()
        return asleep > 15 and processor_time(process) - before <= 2

    eventually(is_blocked, PATIENCE, "the producer to be held back")


@pytest.mark.parametrize("size", [8, 64 << 10], ids=["many_tasks", "large_tasks"])
def test_an_endless_producer_is_held_back_and_memory_is_bounded(new_cluster, size):
    cluster = new_cluster()
    manager = cluster.start("manager")
    producer = start_client(cluster, sys.executable, "-c", ENDLESS_PRODUCER, size)
    limit = min(MAX_UNFINISHED_TASKS, MAX_UNFINISHED_BYTES // size)

    def count(state):
        return sum(session[state] for session in cluster.listing("-s"))

    eventually(lambda: count("pending") >= limit, PATIENCE, "the session to fill")
    wait_until_blocked(producer)
    assert producer.poll() is None
    assert count("pending") < 1.1 * limit
    assert peak_memory(manager) < 400 * MIB
    # Each unfinished task has a Future there, of over a kilobyte.
    assert peak_memory(producer) < 800 * MIB
    start_worker(cluster, "a")
    eventually(
        lambda: sum(map(count, ["failed", "succeed"])) > 1.2 * limit, PATIENCE, "the producer to go on"
    )
    assert peak_memory(manager) < 400 * MIB


def test_memory_does_not_grow_with_the_number_of_finished_tasks(new_cluster):
    cluster = new_cluster()
    manager, worker = cluster.start("manager"), start_worker(cluster, "a")
    ping = start_client(cluster, "flmping", "-p", "-t", 10**9)

    def peaks_after(count):
        eventually(lambda: sum(it["succeed"] for it in cluster.listing("-s")) > count, PATIENCE)
        return [peak_memory(process) for process in (manager, worker, ping)]

    early, late = peaks_after(500_000), peaks_after(3_000_000)
    assert all(after - before < 64 * MIB for before, after in zip(early, late, strict=True)), (early, late)


def test_closing_and_deleting_a_million_tasks_disturbs_nobody(new_cluster, connect):
    cluster = new_cluster(cluster={"recovery": {"node": {"grace": 1}}})
    cluster.start("manager")
    start_worker(cluster, "a")
    bystander = open_session(connect(cluster), idle_timeout=600)
    ping = start_client(cluster, "flmping", "-p", "-t", 10**9)

    def huge():
        return [it["id"] for it in cluster.listing("-s") if it["succeed"] > 1_000_000]

    [session] = eventually(huge, PATIENCE, "a million tasks")
    for removal in (["flame", "cancel", session], ["flmctl", "unregister", "-a", "flmping"]):
        remover = start_client(cluster, *removal)
        while True:
            assert json.loads(bystander.run(command("square", 3)).result(PATIENCE))[0] == 9
            if remover.poll() is not None:
                break
        output_of(remover)

    assert ping.wait(PATIENCE) != 0
    assert [it["id"] for it in cluster.listing("-s")] == [bystander.id]
    assert value(bystander.run(command("square", 4)))[0] == 16
    assert node_states(cluster) == {"a": "Ready"} and "lost the manager" not in cluster.log()


def test_a_flood_of_invalid_output_is_cut_and_marked_and_keeps_its_last_words(new_cluster, connect):
    cluster = new_cluster()
    everything = cluster.up()
    session = open_session(connect(cluster))

    with pytest.raises(FlameError, match=r"(?s)SIGKILL.*last words on <stderr>"):
        session.run(command("flood_and_die", 200)).result(PATIENCE)

    def whole_log():
        log = cluster.run("flame", "logs", session.id).stdout
        return all(f"last words on <{stream}>" in log for stream in ("stdout", "stderr")) and log

    log = eventually(whole_log, what="the last words")
    assert len(log) < 32 * MIB
    assert re.search(r"\[flame: \d+ bytes of output dropped\]", log)
    assert "\N{REPLACEMENT CHARACTER}" * 2 + "xxx" in log
    assert peak_memory(everything) < 200 * MIB
