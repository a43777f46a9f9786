"""A server runs out of disk or descriptors, says so, and recovers when it has them again."""

import contextlib
import resource
import signal
import socket
from pathlib import Path

import pytest
from faults.support import (
    PATIENCE,
    kill,
    open_session,
    output_of,
    start_client,
    start_under,
    start_worker,
    value,
)
from flamepy import FlameError
from harness import eventually, is_listening
from python_services import command


class SmallDisk:
    """A tmpfs over a directory, which only processes started under `wrapper` see."""

    def __init__(self, cluster, directory):
        directory.mkdir()
        script = 'mount -t tmpfs -o size=16m tmpfs "$0" && echo mounted && exec sleep 600'
        holder = start_client(cluster, "unshare", "--map-root-user", "--mount", "sh", "-c", script, directory)
        assert holder.stdout.readline() == "mounted\n"
        self.wrapper = ["nsenter", f"--target={holder.pid}", "--user", "--mount", "--preserve-credentials"]
        self.ballast = Path(f"/proc/{holder.pid}/root{directory}/ballast")

    def fill(self):
        with pytest.raises(OSError, match="No space"):
            self.ballast.write_bytes(bytes(17 << 20))

    def free(self):
        self.ballast.unlink()


def start_on(disk, cluster, role):
    server = start_under(cluster, disk.wrapper, role)
    eventually(lambda: is_listening(cluster.port + (1 if role == "manager" else 2)), what=f"the {role}")
    return server


@pytest.mark.parametrize("killed_while_full", [False, True], ids=["kept_running", "killed_while_full"])
def test_a_full_store_acknowledges_nothing_and_recovers(
    new_cluster, connect, journal, gate, killed_while_full
):
    cluster = new_cluster()
    disk = SmallDisk(cluster, cluster.home / "data")
    manager = start_on(disk, cluster, "manager")
    worker = start_worker(cluster, "a")
    session = open_session(connect(cluster))
    held = session.run(command("hold", journal, "held", gate))
    holder = journal.wait_for("held")
    # If a report's commit were the first to fail, the next task would be refused and not held.
    worker.send_signal(signal.SIGSTOP)
    session.get_task("1")
    disk.fill()
    unrecorded = session.run(command("noted_square", journal, 5) + b" " * (1 << 20))
    eventually(lambda: "disk is full" in cluster.log(), what="a commit to fail")
    worker.send_signal(signal.SIGCONT)
    gate.touch()

    refused = cluster.run("flmping", check=False)
    assert refused.returncode != 0 and "disk is full" in refused.stderr and "flame.db" in refused.stderr
    assert not held.done() and not unrecorded.done() and not journal.pids("5")
    if killed_while_full:
        kill(manager)
    disk.free()
    if killed_while_full:
        start_on(disk, cluster, "manager")
    assert (value(held), value(unrecorded)) == (holder, 25)
    assert value(session.run(command("noted_square", journal, 6))) == 36
    assert [label for label, _ in journal.entries()] == ["held", "5", "6"]
    assert len(list(session.list_tasks())) == 3


PUT_AND_GET = """
import os, flamepy
value = os.urandom(1 << 20)
assert flamepy.get_object(flamepy.put_object("app/session", value)) == value
"""


def test_a_cache_on_a_full_disk_refuses_puts_and_recovers(new_cluster):
    cluster = new_cluster()
    disk = SmallDisk(cluster, cluster.home / "data")
    # The cache asks it about the client's key.
    cluster.start("manager")
    start_on(disk, cluster, "cache")
    disk.fill()

    refused = cluster.run("python", "-c", PUT_AND_GET, check=False)
    assert refused.returncode == 1 and "No space left" in refused.stderr
    disk.free()
    cluster.run("python", "-c", PUT_AND_GET)


@contextlib.contextmanager
def no_more_descriptors(server):
    limits = resource.prlimit(server.pid, resource.RLIMIT_NOFILE)
    # Those that are open stay usable.
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    yield
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, limits)


def test_a_manager_without_descriptors_serves_its_clients_and_later_new_ones(new_cluster, connect):
    cluster = new_cluster()
    manager = cluster.start("manager")
    start_worker(cluster, "a")
    session = open_session(connect(cluster))
    assert value(session.run(command("square", 2)))[0] == 4

    with no_more_descriptors(manager):
        newcomer = start_client(cluster, "flmping")
        with socket.create_connection(("127.0.0.1", cluster.port)):
            assert [value(session.run(command("square", n)))[0] for n in range(50)] == [
                n * n for n in range(50)
            ]
            eventually(
                lambda: "Too many open files" in cluster.log(), what="the manager to say what it lacks"
            )
    assert "10 tasks" in output_of(newcomer).replace("<", "").replace(">", "")


def test_a_worker_without_descriptors_says_so_and_recovers(new_cluster, connect):
    cluster = new_cluster()
    cluster.start("manager")
    worker = start_worker(cluster, "a")
    connection = connect(cluster)
    running = open_session(connection, max_instances=1)
    assert value(running.run(command("square", 2)))[0] == 4

    with no_more_descriptors(worker):
        with pytest.raises(FlameError, match="Too many open files") as failure:
            open_session(connection).run(command("square", 3)).result(PATIENCE)
        assert failure.value.reason == "SETUP_FAILED"
        assert value(running.run(command("square", 4)))[0] == 16
    assert value(open_session(connection).run(command("square", 5)))[0] == 25
