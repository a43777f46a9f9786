"""Attempts are bounded, and a restart does not start the count again."""

import sys

import pytest
from faults.support import PATIENCE, kill, open_session, start_worker, value, why
from flamepy import FlameError, SessionAttributes
from python_services import command


def test_a_task_that_always_crashes_fails_alone_after_its_attempts(new_cluster, connect, journal, tmp_path):
    cluster = new_cluster()
    manager = cluster.start("manager")
    start_worker(cluster, "a")
    connection = connect(cluster)
    session = open_session(connection, retries=2)
    around = [session.run(command("noted_square", journal, n)) for n in range(500)]
    poison = session.run(command("segfault", journal, tmp_path))
    around += [session.run(command("noted_square", journal, n)) for n in range(500, 1000)]
    for attempt in (1, 2, 3):
        journal.wait_for("segfault", attempt)
        # Commits are in order, so once this is acknowledged the last failure has been counted.
        open_session(connection)
        kill(manager)
        manager = cluster.start("manager")
        (tmp_path / str(attempt)).touch()

    with pytest.raises(FlameError, match=r"(?s)SIGSEGV.*about to fault") as failure:
        poison.result(PATIENCE)
    assert failure.value.reason == "CRASHED"
    assert [value(future) for future in around] == [n * n for n in range(1000)]
    assert (len(journal.pids("segfault")), len(journal.entries())) == (3, 1003)
    assert "SIGSEGV" in why(cluster, session.id, 501)


def test_a_task_whose_node_always_dies_fails_after_three_reruns(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    manager = cluster.start("manager")
    worker = start_worker(cluster, "a")
    session = open_session(connect(cluster))
    task = session.run(command("hold", journal, "lost", gate))
    for attempt in (1, 2, 3, 4):
        journal.wait_for("lost", attempt)
        kill(manager)
        manager = cluster.start("manager")
        # Its answer shows that the worker has reattached.
        assert value(session.run(command("noted_square", journal, attempt))) == attempt * attempt
        kill(worker)
        worker = start_worker(cluster, "a")

    with pytest.raises(FlameError, match="node <a>") as failure:
        task.result(PATIENCE)
    assert failure.value.reason == "WORKER_LOST"
    assert len(journal.pids("lost")) == 4


def test_a_task_that_takes_the_whole_cluster_down_each_time_fails_too(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    everything = cluster.up()
    # Only a task that has run for some 30 ms is noted in the store as running.
    task = open_session(connect(cluster)).run(command("work_then_hold", 1, journal, "lost", gate))
    for attempt in (1, 2, 3, 4):
        journal.wait_for("lost", attempt)
        kill(everything)
        everything = cluster.up()
    gate.touch()

    with pytest.raises(FlameError) as failure:
        task.result(PATIENCE)
    assert failure.value.reason == "WORKER_LOST"


def test_a_failing_set_up_is_tried_a_bounded_number_of_times(new_cluster, connect, journal):
    cluster = new_cluster(cluster={"recovery": {"session": {"retry_limits": 3}}})
    cluster.up()
    connection = connect(cluster)
    script = f"open({str(journal)!r}, 'a').write('start 0\\n'); import no_such_module"
    connection.register_application("broken", {"command": sys.executable, "arguments": ["-c", script]})
    broken = connection.create_session(SessionAttributes("broken")).run(b"")

    assert value(open_session(connection).run(command("square", 3)))[0] == 9
    with pytest.raises(FlameError, match=r"(?s)Traceback.*no_such_module") as failure:
        broken.result(PATIENCE)
    assert failure.value.reason == "SETUP_FAILED"
    assert len(journal.pids("start")) == 3
