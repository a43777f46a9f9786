"""Affinity, gangs and suspension, from our own clients. The service is flame-rs-0.7/src/service.rs."""

import random
import re

import pytest
from conformance.support import RUST_07, built
from flamepy import SessionAttributes
from harness import eventually


def meeting(session, directory):
    """Two tasks that end only if they run at the same time, and return their pids."""
    directory.mkdir()
    return [session.run(b"meet " + bytes(directory)) for _ in range(2)]


def instances(connection, session):
    return sum(executor.status.session_id == session.id for executor in connection.list_executors())


def create(cluster, *flags):
    return re.search("<(.+?)>", cluster.run("flmctl", "create", *flags).stdout)[1]


def state(cluster, session):
    return next(listed["state"] for listed in cluster.listing("-s") if listed["id"] == session.id)


def test_repeated_keys_go_to_the_instance_that_holds_them(
    conformance_cluster, connection, service_07, tmp_path
):
    session = connection.create_session(SessionAttributes(service_07, min_instances=2, max_instances=2))
    pids = [future.result() for future in meeting(session, tmp_path / "both")]
    holders = {b"model-%d" % number: pids[number % 2] for number in range(6)}
    for key, pid in holders.items():
        assert session.invoke(b"publish " + key, affinity=[pid]) == pid

    keys = random.Random(0).choices(list(holders), k=100)
    assert [session.invoke(b"pid", affinity=[key]) for key in keys] == [holders[key] for key in keys]
    assert "model-" in conformance_cluster.run("flmctl", "view", "-s", session.id, "-t", 20).stdout


def test_a_task_does_not_wait_for_a_holder_that_is_busy(connection, service_07, tmp_path):
    session = connection.create_session(SessionAttributes(service_07, min_instances=2, max_instances=2))
    holder, other = (future.result() for future in meeting(session, tmp_path / "both"))
    (held := tmp_path / "held").mkdir()
    session.run(b"meet " + bytes(held), affinity=[holder])
    eventually((held / holder.decode()).exists)
    assert session.invoke(b"pid", affinity=[holder]) == other


def test_two_gangs_both_finish_on_a_cluster_that_fits_one(new_cluster, connect, tmp_path):
    cluster = new_cluster()
    cluster.up("cpu=3,mem=16g")
    connection = connect(cluster)
    connection.register_application("pair", {"command": str(built(RUST_07))})
    first, second = (connection.open_session(create(cluster, "-a", "pair", "-b", 2)) for _ in range(2))

    (held := tmp_path / "held").mkdir()
    holding = first.run(b"meet " + bytes(held))
    eventually(lambda: any(held.iterdir()), what="the first gang to start")
    waiting = meeting(second, tmp_path / "second")
    # One CPU is free, and half a gang does not take it.
    assert "no room for 2 instances" in cluster.run("flame", "why", second.id).stdout
    assert (instances(connection, first), instances(connection, second)) == (2, 0)

    assert first.invoke(b"meet " + bytes(held)) != holding.result()
    assert len({future.result() for future in waiting}) == 2
    assert second.invoke(b"gang") == b"2"

    # Now both ask at once.
    meetings = [meeting(gang, tmp_path / gang.id) for gang in (first, second)]
    assert len({future.result() for futures in meetings for future in futures}) == 4


def test_a_gang_that_no_cluster_fits_holds_nobody_up(conformance_cluster, connection, service_07):
    gang = connection.open_session(create(conformance_cluster, "-a", service_07, "-b", 5))
    gang.create_task(b"pid")
    assert connection.create_session(SessionAttributes(service_07)).invoke(b"echo hi") == b"hi"
    assert instances(connection, gang) == 0
    assert "5 instances" in conformance_cluster.run("flame", "why", gang.id).stdout


def test_flmctl_suspends_and_resumes_across_a_restart(new_cluster, connect, tmp_path):
    cluster = new_cluster()
    process = cluster.up()
    connection = connect(cluster)
    connection.register_application("held", {"command": str(built(RUST_07))})
    session = connection.create_session(SessionAttributes("held", min_instances=1, max_instances=1))
    (held := tmp_path / "held").mkdir()
    running = session.run(b"meet " + bytes(held))
    queued = [session.run(b"echo %d" % number) for number in range(20)]
    eventually(lambda: any(held.iterdir()), what="the task to start")

    cluster.run("flmctl", "suspend", "-s", session.id)
    assert state(cluster, session) == "Suspending"
    (held / "test").touch()
    running.result()
    eventually(lambda: state(cluster, session) == "Suspended")
    assert "suspended" in cluster.run("flame", "why", session.id).stdout

    process.terminate()
    process.wait(60)
    cluster.up()
    assert (state(cluster, session), instances(connection, session)) == ("Suspended", 0)
    assert connection.get_session(session.id).pending == 20
    cluster.run("flmctl", "resume", "-s", session.id)
    assert [int(future.result()) for future in queued] == list(range(20))


@pytest.mark.parametrize("verb", ["suspend", "resume"])
def test_flmctl_names_a_session_that_it_cannot_find(conformance_cluster, verb):
    done = conformance_cluster.run("flmctl", verb, "-s", "unheard-of", check=False)
    assert done.returncode == 1 and "unheard-of" in done.stderr


def test_a_lease_cannot_be_suspended(conformance_cluster, connection, service_07):
    lease = connection.create_session(SessionAttributes(service_07, idle_timeout=600))
    done = conformance_cluster.run("flmctl", "suspend", "-s", lease.id, check=False)
    assert done.returncode == 1 and "lease" in done.stderr
