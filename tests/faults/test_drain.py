"""`flame drain`."""

from faults.support import (
    kill,
    node_states,
    open_session,
    output_of,
    start_client,
    start_worker,
    value,
    wait_until_gone,
    why,
)
from harness import eventually
from python_services import command


def nodes_in_use(cluster):
    return {instance["node"] for instance in cluster.listing("-e")}


def test_running_work_finishes_and_new_work_goes_elsewhere(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    cluster.start("manager")
    start_worker(cluster, "a", cpus=4)
    connection = connect(cluster)
    session, lease = open_session(connection), open_session(connection, idle_timeout=600)
    held = session.run(command("hold", journal, "held", gate))
    lease.invoke(command("noted_square", journal, 1))
    holder = journal.wait_for("held")
    start_worker(cluster, "b")
    drain = start_client(cluster, "flame", "drain", "a")
    eventually(lambda: node_states(cluster)["a"] == "Draining", what="the node to drain")

    other = open_session(connection)
    assert [value(other.run(command("square", n)))[0] for n in range(20)] == [n * n for n in range(20)]
    assert {it["node"] for it in cluster.listing("-e") if it["session"] == other.id} == {"b"}
    gate.touch()
    assert value(held) == holder
    wait_until_gone(holder)
    lease.invoke(command("noted_square", journal, 2))
    assert journal.pids("2") == journal.pids("1")
    assert drain.poll() is None
    lease.close()
    output_of(drain)
    assert nodes_in_use(cluster) == {"b"}


def test_a_node_drained_under_load_repeats_no_task(new_cluster, connect, journal):
    cluster, total = new_cluster(), 5000
    cluster.start("manager")
    drained = start_worker(cluster, "a")
    session = open_session(connect(cluster), min_instances=1)
    futures = [session.run(command("noted_square", journal, n, 1e-3)) for n in range(total)]
    journal.wait_for("100")
    cluster.run("flame", "drain", "a")
    assert not futures[-1].done()
    kill(drained)
    start_worker(cluster, "b")

    assert [value(future) for future in futures] == [n * n for n in range(total)]
    assert len(journal.entries()) == total


def test_a_drain_is_explained_outlasts_the_manager_and_can_be_undone(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    manager = cluster.start("manager")
    start_worker(cluster, "a")
    session = open_session(connect(cluster))
    held = session.run(command("hold", journal, "held", gate))
    holder = journal.wait_for("held")
    cluster.run("flame", "drain", "a", "--no-wait")
    kill(manager)
    cluster.start("manager")
    gate.touch()
    assert value(held) == holder
    waiting = session.run(command("square", 3))
    session.get_task("2")

    assert "Draining" in cluster.run("flmctl", "list", "-n").stdout
    assert "drain" in why(cluster, session.id)
    assert not waiting.done()
    cluster.run("flame", "drain", "a", "--undo")
    assert value(waiting)[0] == 9
    assert node_states(cluster) == {"a": "Ready"}
