"""`flame why`, `flame logs` and `flame cancel`."""

import pytest
from faults.support import PATIENCE, kill, open_session, output_of, start_client, start_worker, value, why
from flamepy import FlameError
from harness import eventually
from python_services import command


def test_why_follows_a_task_from_its_wait_to_its_end(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    cluster.start("manager")
    connection = connect(cluster)
    session = open_session(connection, max_instances=1)
    for task in (command("hold", journal, "held", gate), command("square", "text")):
        session.create_task(task)
    assert "no worker is attached" in why(cluster, session.id)

    start_worker(cluster, "a", cpus=1)
    journal.wait_for("held")
    assert "is running" in why(cluster, session.id, 1)
    assert "limit of 1 instances" in why(cluster, session.id, 2)
    other = open_session(connection)
    other.create_task(command("square", 2))
    eventually(lambda: "other tasks hold the cluster" in why(cluster, other.id), what="the other to wait")

    gate.touch()
    eventually(lambda: session.get_task("2").is_completed(), PATIENCE)
    assert "succeeded" in why(cluster, session.id, 1)
    assert "TASK_FAILED: can't multiply" in why(cluster, session.id, 2)
    session.close()
    assert "was closed" in why(cluster, session.id)


def test_why_names_the_node_that_a_restarted_manager_waits_for(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    manager = cluster.start("manager")
    worker = start_worker(cluster, "absent")
    session = open_session(connect(cluster))
    session.create_task(command("hold", journal, "held", gate))
    kill(manager)
    kill(worker)
    cluster.start("manager")

    assert "reattach: absent" in why(cluster, session.id)


@pytest.mark.parametrize("name", ["why", "logs", "cancel", "drain"])
def test_an_unknown_name_is_an_error(cluster, name):
    refused = cluster.run("flame", name, "nothing-here", check=False)
    assert refused.returncode == 1 and "nothing-here" in refused.stderr


def test_logs_are_followed_through_a_restart_until_the_session_closes(new_cluster, connect):
    cluster = new_cluster()
    manager = cluster.start("manager")
    start_worker(cluster, "a")
    session = open_session(connect(cluster), max_instances=1)
    follower = start_client(cluster, "flame", "logs", "-f", session.id)
    session.invoke(command("say", "before"))
    first_line = follower.stdout.readline()
    kill(manager)
    cluster.start("manager")
    session.invoke(command("say", "after"))
    second_line = follower.stdout.readline()
    session.close()

    assert (first_line.split()[1:], second_line.split()[1:]) == (["before"], ["after"])
    assert output_of(follower) == ""
    assert cluster.run("flame", "logs", session.id).stdout == first_line + second_line


def test_cancel_stops_one_task_or_a_whole_session(new_cluster, connect, journal, gate):
    cluster = new_cluster()
    cluster.up()
    session = open_session(connect(cluster), max_instances=1)
    finished = session.run(command("square", 3))
    held = [session.run(command("hold", journal, label, gate)) for label in ("a", "b", "c", "d")]
    instance = journal.wait_for("a")
    eventually(lambda: len(list(session.list_tasks())) == 5)

    for task in (1, 3, 2):
        cluster.run("flame", "cancel", session.id, task)
    assert journal.wait_for("c") == instance
    assert "4 tasks cancelled" in cluster.run("flame", "cancel", session.id).stdout
    for future in held:
        with pytest.raises(FlameError) as failure:
            future.result(PATIENCE)
        assert failure.value.reason == "CANCELLED"
    assert value(finished)[0] == 9 and "succeeded" in why(cluster, session.id, 1)
    assert [label for label, _ in journal.entries()] == ["a", "c"]
