"""No task or session holds up the others."""

import pytest
from faults.support import PATIENCE, open_session, value, why
from flamepy import ResourceRequirement
from harness import eventually
from python_services import command


@pytest.fixture
def two_cpus(new_cluster):
    cluster = new_cluster()
    cluster.up()
    return cluster


def test_short_tasks_sent_behind_a_slow_one_run_elsewhere(two_cpus, connect, journal, gate):
    session = open_session(connect(two_cpus))
    # Quick tasks first, so that many are sent ahead.
    quick = [session.run(command("noted_square", journal, n)) for n in range(3000)]
    slow = session.run(command("hold", journal, "slow", gate))
    quick += [session.run(command("noted_square", journal, n)) for n in range(3000, 6000)]

    assert [value(future) for future in quick] == [n * n for n in range(6000)]
    assert not slow.done()
    gate.touch()
    assert [value(slow)] == journal.pids("slow")
    assert len(journal.entries()) == 6001


def test_a_small_session_does_not_wait_for_a_big_one(two_cpus, connect):
    connection = connect(two_cpus)
    big = open_session(connection)
    # More than eight minutes of work for two CPUs.
    backlog = [big.run(command("square", n, 0.05)) for n in range(20_000)]
    backlog[10].result(PATIENCE)
    small = open_session(connection)

    assert [value(small.run(command("square", n)))[0] for n in range(10)] == [n * n for n in range(10)]
    assert connection.get_session(big.id).pending > 15_000
    big.close(force=True)


def test_a_request_that_fits_no_node_is_explained_and_waits_for_one(two_cpus, connect):
    connection = connect(two_cpus)
    wide = open_session(connection, resreq=ResourceRequirement(cpu=64, memory=1 << 30), priority=9)
    waiting = wide.run(command("square", 8))

    [event] = eventually(lambda: connection.get_session(wide.id).events, what="the session to be told")
    for explanation in (event.message, why(two_cpus, wide.id), why(two_cpus, wide.id, 1)):
        assert "cpu=64" in explanation and "largest node" in explanation and "cpu=2" in explanation
    assert value(open_session(connection).run(command("square", 3)))[0] == 9
    two_cpus.start("worker", "--name", "large", "--resources", "cpu=64,mem=16g")
    assert value(waiting)[0] == 64


def test_a_task_that_ignores_its_cancellation_keeps_its_cpu_until_killed(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    cluster.up("cpu=1,mem=16g")
    connection = connect(cluster)
    stubborn = open_session(connection).run(command("hold_stubbornly", journal, "stubborn", gate))
    pid = journal.wait_for("stubborn")
    next_on_the_cpu = open_session(connection).run(command("is_running", pid))

    assert stubborn.cancel()
    assert value(next_on_the_cpu) is False
