"""A process that stops answering is noticed, and one that is only busy is not mistaken for it."""

import signal
import sys

from faults.support import (
    PATIENCE,
    SILENCE_NOTICED,
    node_states,
    open_session,
    output_of,
    start_client,
    start_worker,
    value,
    wait_until_gone,
)
from harness import eventually, is_alive
from python_services import command

SHORT_GRACE = {"recovery": {"node": {"grace": 1}}}


def test_a_frozen_worker_is_given_up_on_and_its_attempts_are_void(new_cluster, connect, journal, tmp_path):
    cluster, early, late = new_cluster(cluster=SHORT_GRACE), tmp_path / "early", tmp_path / "late"
    cluster.start("manager")
    frozen = start_worker(cluster, "a")
    connection = connect(cluster)
    session = open_session(connection)
    finishing = session.run(command("hold", journal, "finishing", early))
    running = session.run(command("hold", journal, "running", late))
    superseded = [journal.wait_for("finishing"), journal.wait_for("running")]
    frozen.send_signal(signal.SIGSTOP)
    # The first attempt ends now, and its result waits in the frozen worker.
    early.touch()
    start_worker(cluster, "b")

    eventually(lambda: node_states(cluster)["a"] == "NotReady", PATIENCE, "the node to be lost")
    winners = [journal.wait_for("finishing", attempt=2), journal.wait_for("running", attempt=2)]
    frozen.send_signal(signal.SIGCONT)
    wait_until_gone(*superseded)
    eventually(lambda: node_states(cluster)["a"] == "Ready", what="the node to come back")
    late.touch()
    assert [value(finishing), value(running)] == winners
    assert [int(task.output) for task in session.list_tasks()] == winners
    assert connection.get_session(session.id).succeed == 2


IMPATIENT_CLIENT = """
import sys, flamepy
try:
    flamepy.create_session("faulty").invoke(sys.argv[1].encode())
except flamepy.FlameError as error:
    print(error.reason, error)
"""


def test_a_frozen_manager_holds_no_caller_for_ever_and_loses_nothing(new_cluster, connect, journal, gate):
    cluster = new_cluster(cluster={"recovery": {"node": {"grace": 3600}}})
    manager = cluster.start("manager")
    start_worker(cluster, "a")
    session = open_session(connect(cluster))
    before = session.run(command("hold", journal, "patient", gate))
    task = command("hold", journal, "impatient", gate).decode()
    impatient = start_client(
        cluster, sys.executable, "-c", IMPATIENT_CLIENT, task, env={"FLAME_RECONNECT_TIMEOUT": "1"}
    )
    holders = [journal.wait_for("patient"), journal.wait_for("impatient")]
    manager.send_signal(signal.SIGSTOP)
    during = session.run(command("noted_square", journal, 7))
    gate.touch()

    complaint = output_of(impatient)
    assert "UNAVAILABLE" in complaint and cluster.endpoint in complaint
    eventually(lambda: "lost the manager" in cluster.log(), PATIENCE, "the worker to notice")
    manager.send_signal(signal.SIGCONT)
    assert (value(before), value(during)) == (holders[0], 49)
    assert sorted(label for label, _ in journal.entries()) == ["7", "impatient", "patient"]
    assert all(map(is_alive, holders))


def test_a_task_that_holds_the_gil_for_long_is_left_to_finish(new_cluster, connect, journal):
    cluster = new_cluster(cluster=SHORT_GRACE)
    cluster.up()
    future = open_session(connect(cluster)).run(command("hold_the_gil", journal, SILENCE_NOTICED + 3))

    seconds_not_slept = value(future)
    assert seconds_not_slept == 0
    assert len(journal.pids("gil")) == 1
