"""Two managers on one PostgreSQL."""

import json
import signal
from collections import Counter

import grpc
import pytest
from faults.support import PATIENCE, kill, open_session, output_of, start_client, start_worker, value
from flamepy.proto import frontend_pb2, frontend_pb2_grpc, types_pb2
from harness import Cluster, eventually, free_ports
from operations.support import probe
from python_services import command


class Manager:
    """It has a home of its own, as it would on its own machine."""

    def __init__(self, cluster, port):
        self.cluster, self.port, self.endpoint = cluster, port, f"http://127.0.0.1:{port}"

    def start(self):
        flags = ("--config", self.cluster.home / "flame-cluster.yaml", "--endpoint", self.endpoint)
        home = {"FLAME_HOME": str(self.cluster.home / str(self.port))}
        self.process = self.cluster.spawn("manager", *flags, env=home)
        eventually(lambda: probe(self.port, "/healthz") == 200, what="the manager to listen")

    def wait_to_lead(self):
        eventually(lambda: probe(self.port, "/readyz") == 200, PATIENCE, "the manager to lead")

    def wait_to_stand_by(self):
        eventually(lambda: probe(self.port, "/readyz") == 503, PATIENCE, "the manager to stand by")


@pytest.fixture
def pair(postgres, tmp_path):
    """A cluster, its leader and its standby. The standby is first in the list."""
    ports = [free_ports(2), free_ports(2)]
    endpoints = [f"http://127.0.0.1:{port}" for port in ports]
    settings = {"endpoint": endpoints, "storage": postgres.url(postgres.new_database())}
    with Cluster(tmp_path / "home", settings) as cluster:
        cluster.endpoint = cluster.env["FLAME_ENDPOINT"] = ",".join(endpoints)
        standby, leader = (Manager(cluster, port) for port in ports)
        leader.start()
        leader.wait_to_lead()
        standby.start()
        yield cluster, leader, standby
        assert "panicked" not in cluster.log() and "sesame" not in cluster.log()


def create_session(channel, id):
    spec = types_pb2.SessionSpec(application="flmping")
    request = frontend_pb2.CreateSessionRequest(session_id=id, session=spec)
    return frontend_pb2_grpc.FrontendStub(channel).CreateSession.future(request, timeout=PATIENCE)


def session_ids(cluster):
    return {session["id"] for session in cluster.listing("-s")}


def test_a_standby_is_alive_and_serves_nothing_until_the_leader_stops(pair):
    cluster, leader, standby = pair
    answers = [probe(standby.port, path) for path in ("/healthz", "/readyz", "/apps")]
    assert answers == [200, 503, 503]
    with grpc.insecure_channel(f"127.0.0.1:{standby.port}") as channel:
        assert create_session(channel, "early").code() == grpc.StatusCode.UNAVAILABLE
    alone = cluster.run("flmctl", "list", "-s", env={"FLAME_ENDPOINT": standby.endpoint}, check=False)
    assert alone.returncode == 1 and "standby" in alone.stderr

    leader.process.terminate()
    assert leader.process.wait(60) == 0
    standby.wait_to_lead()
    assert session_ids(cluster) == set()


def test_killed_leaders_lose_no_task_and_a_lease_keeps_its_memory(pair, connect, journal, gate):
    (cluster, leader, standby), each = pair, 5000
    start_worker(cluster, "a", cpus=4)
    connection = connect(cluster)
    lease = open_session(connection, idle_timeout=600)
    lease.invoke(command("noted_square", journal, -1))
    held = lease.run(command("hold", journal, "held", gate))
    holder = journal.wait_for("held")
    session, futures = open_session(connection, min_instances=2, max_instances=2), []
    for _ in range(2):
        first = len(futures)
        futures += [
            session.run(command("noted_square", journal, n, 2e-4)) for n in range(first, first + each)
        ]
        futures[first + each // 10].result(PATIENCE)
        kill(leader.process)
        standby.wait_to_lead()
        leader.start()
        leader, standby = standby, leader
    gate.touch()

    assert [value(future) for future in futures] == [n * n for n in range(2 * each)]
    assert value(held) == holder
    lease.invoke(command("noted_square", journal, -2))
    assert journal.pids("-1") == journal.pids("-2") == [holder]
    attempts = Counter(label for label, _ in journal.entries())
    assert attempts == Counter(["held", *map(str, range(-2, 2 * each))])
    counts = connection.get_session(session.id)
    assert (counts.succeed, counts.failed, counts.pending, counts.running) == (2 * each, 0, 0, 0)


def test_flmping_and_the_cache_follow_the_leader(pair):
    (cluster, leader, _), total = pair, 1_000_000
    cluster.start("cache")
    start_worker(cluster, "a")
    key = cluster.run("flame", "key", "create", "--admin").stdout.strip()
    ping = start_client(cluster, "flmping", "-p", "-t", total)
    eventually(lambda: any(session["succeed"] for session in cluster.listing("-s")), what="the first results")
    kill(leader.process)

    assert f"{total}/{total}" in output_of(ping)
    assert [session["succeed"] for session in cluster.listing("-s")] == [total]
    # The cache has not seen this key, so it has to find the new leader and ask.
    script = "from flamepy.cache import *; print(get_object(put_object('flmping/shared', [7])))"
    assert json.loads(cluster.run("python", "-c", script, env={"FLAME_API_KEY": key}).stdout) == [7]


def test_a_frozen_leader_is_deposed_and_cannot_write_when_it_thaws(pair, connect, journal, gate):
    cluster, frozen, successor = pair
    start_worker(cluster, "a")
    session = open_session(connect(cluster))
    held = session.run(command("hold", journal, "held", gate))
    holder = journal.wait_for("held")
    with grpc.insecure_channel(f"127.0.0.1:{frozen.port}") as channel:
        create_session(channel, "before").result()
        frozen.process.send_signal(signal.SIGSTOP)
        gate.touch()
        successor.wait_to_lead()
        # This waits in the socket of a manager that still believes that it leads.
        stale = create_session(channel, "stale")
        assert value(held) == holder
        frozen.process.send_signal(signal.SIGCONT)
        assert stale.code() == grpc.StatusCode.UNAVAILABLE
    frozen.wait_to_stand_by()
    assert value(session.run(command("square", 3)))[0] == 9

    # Whoever takes over reads the database afresh, and so would show a write that had slipped in.
    kill(successor.process)
    frozen.wait_to_lead()
    assert frozen.process.poll() is None
    assert session_ids(cluster) == {session.id, "before"}
    assert value(session.run(command("square", 4)))[0] == 16
    assert journal.pids("held") == [holder]
