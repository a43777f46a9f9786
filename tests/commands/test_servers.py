"""`flame up`, `status` and `down`, and the servers run one by one."""

import json
import signal
import socket
import subprocess

import pytest
from commands.support import HOST, SERVICE, block, finish, hold_until, printed, session_in
from harness import BIN, eventually, is_alive


def ready_nodes(user):
    return sorted(node["name"] for node in user.json("flmctl", "list", "-n") if node["state"] == "Ready")


def start_holding(user, tmp_path, count, *, then=""):
    """An `flmexec` whose tasks each note their process, and wait for the file `go`."""
    (tmp_path / "started").mkdir()
    script = f"touch {tmp_path}/started/$$; {hold_until(tmp_path / 'go')}; {then}"
    return user.start("flmexec", "-t", count, "-c", script)


def started(tmp_path, count):
    eventually(lambda: len(list((tmp_path / "started").iterdir())) >= count, what=f"{count} tasks to start")
    return [int(path.name) for path in (tmp_path / "started").iterdir()]


def test_status_of_a_configured_cluster(user, running, tmp_path):
    user.run("flmping", "-t", 1)
    user.wait_until_running(session_in(start_holding(user, tmp_path, 5).stdout.readline()), 2)
    assert user.sees("flame", "status") == block("""
        Endpoint:  http://127.0.0.1:[PORT]
        Cache:  grpc://127.0.0.1:[PORT]
        Nodes:  1 of 1 ready, with cpu=2,mem=16Gi,gpu=0
        Sessions:  1 open, 1 closed
        Tasks:  3 pending, 2 running
    """)
    assert user.json("flame", "status") == {
        "endpoint": running.endpoint,
        "cache_endpoint": running.cache_endpoint,
        "pid": None,
        "nodes": 1,
        "ready_nodes": 1,
        "capacity": {"cpu": 2, "memory": 16 << 30, "gpu": 0},
        "open_sessions": 1,
        "pending": 3,
        "running": 2,
    }


def test_down_stops_a_cluster_in_the_foreground(user, running):
    assert user.sees("flame", "down") == "The local cluster has stopped."
    assert running.processes[0].wait(30) == 0
    assert user.sees("flame", "down") == "No local cluster is running."


def test_a_second_up_is_refused(user):
    assert user.is_refused("flame", "up") == (
        "error: a local cluster is already running at http://127.0.0.1:[PORT]; `flame down` stops it"
    )
    assert ready_nodes(user) == [HOST]


@pytest.mark.parametrize(("role", "offset"), [("up", 0), ("up", 2), ("manager", 1), ("cache", 2)])
def test_a_configured_port_that_is_taken_is_an_error(new_cluster, new_user, role, offset):
    cluster = new_cluster()
    with socket.create_server(("127.0.0.1", cluster.port + offset)):
        refusal = new_user(cluster.env).run("flame", role, status=1).stderr
    assert f"error: cannot listen on 127.0.0.1:{cluster.port + offset}: Address already in use" in refusal
    assert "set another endpoint in the cluster's file" in refusal


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_up_stops_cleanly_and_a_restart_finishes_the_work(user, running, tmp_path, stop):
    client = start_holding(user, tmp_path, 4, then="echo done")
    scripts = started(tmp_path, 2)
    running.processes[0].send_signal(stop)
    assert running.processes[0].wait(30) == 0
    eventually(lambda: not any(map(is_alive, scripts)), what="the scripts to end")
    assert list((running.home / "work").iterdir()) == []

    (tmp_path / "go").touch()
    running.up()
    assert printed(finish(client).stdout) == ["done\n"] * 4


def test_a_stopped_worker_hands_its_tasks_to_another(new_cluster, new_user, tmp_path):
    # With this grace, only a hand-back can move the tasks before the test's time is up.
    cluster = new_cluster(cluster={"recovery": {"node": {"grace": 3600}}})
    user = new_user(cluster.env)
    cluster.start("manager")
    first = cluster.start("worker", "--name", "first", "--resources", "cpu=2,mem=2g", env={"WHO": "first"})
    client = start_holding(user, tmp_path, 3, then="echo $WHO")
    started(tmp_path, 2)
    first.terminate()
    assert first.wait(30) == 0

    (tmp_path / "go").touch()
    cluster.start("worker", "--name", "second", env={"WHO": "second"})
    assert printed(finish(client).stdout) == ["second\n"] * 3
    assert ready_nodes(user) == ["second"]


def test_a_second_worker_on_the_same_machine_takes_a_name_and_work(user, running, tmp_path):
    running.start("worker", "--resources", "cpu=1,mem=1g")
    eventually(lambda: ready_nodes(user) == [HOST, f"{HOST}-2"], what="the second node")
    client = start_holding(user, tmp_path, 3)
    started(tmp_path, 3)
    assert sorted(it["node"] for it in user.json("flmctl", "list", "-e")) == [HOST, HOST, f"{HOST}-2"]
    (tmp_path / "go").touch()
    assert printed(finish(client).stdout) == [""] * 3


def test_the_three_server_names_make_a_cluster_on_another_address(new_cluster, new_user, probe, tmp_path):
    cluster = new_cluster()
    cluster.endpoint, cache = f"http://127.0.0.2:{cluster.port}", f"grpc://127.0.0.2:{cluster.port + 2}"
    file = tmp_path / "cluster.yaml"
    file.write_text(json.dumps({"cluster": {"endpoint": cluster.endpoint}, "cache": {"endpoint": cache}}))
    user = new_user({**cluster.env, "FLAME_ENDPOINT": cluster.endpoint, "FLAME_CACHE_ENDPOINT": ""})

    def start(name, flag, awaited):
        # Each has a home of its own, as on three machines.
        log, env = tmp_path / f"{name}.log", {"FLAME_HOME": str(tmp_path / name), "FLAME_ENDPOINT": ""}
        with log.open("w") as output:
            server = user.start(name, flag, file, env=env, stdout=subprocess.DEVNULL, stderr=output)
        eventually(lambda: awaited in log.read_text(), what=f"{name} to log <{awaited}>")
        return server

    servers = [
        start("flame-executor-manager", "--config", "trying again"),
        start("flame-session-manager", "--config", f"listens on 127.0.0.2:{cluster.port} for clients"),
        start("flame-object-cache", "-c", f"listens on 127.0.0.2:{cluster.port + 2}"),
    ]
    serve = user.write("serve", f"#!/bin/sh\nexec '{BIN}/python' '{SERVICE}'", 0o755)
    assert user.json("flmctl", "deploy", "--name", "far", "--application", serve)["url"].startswith(cache)
    env = probe(cluster, "far")["env"]
    assert (env["FLAME_ENDPOINT"], env["FLAME_CACHE_ENDPOINT"]) == (cluster.endpoint, cache)
    assert env["FLAME_APP_DIR"].startswith(str(tmp_path / "flame-executor-manager"))

    # The port is still free on the usual address, so the manager did not take every interface.
    socket.create_server(("127.0.0.1", cluster.port)).close()
    for server in servers:
        server.terminate()
        finish(server)


def test_a_worker_joins_with_only_an_endpoint(user, running, tmp_path):
    for name, flags, endpoint in [
        ("flag", ["--endpoint", running.endpoint], ""),
        ("env", [], running.endpoint),
    ]:
        env = {"FLAME_HOME": str(tmp_path / name), "FLAME_ENDPOINT": endpoint}
        running.start("worker", "--name", name, *flags, env=env)
    eventually(lambda: {"flag", "env"} < set(ready_nodes(user)), what="both workers")


@pytest.mark.parametrize(
    ("resources", "visible", "devices"),
    [("cpu=2,mem=4g,gpu=2", "", ["0", "1"]), ("cpu=2,mem=4g", "5,GPU-abc", ["5", "GPU-abc"])],
)
def test_each_instance_sees_only_its_own_gpus(new_cluster, new_user, tmp_path, resources, visible, devices):
    cluster = new_cluster(cluster={"resreq": "cpu=1,gpu=1"})
    cluster.up(resources, env={"CUDA_VISIBLE_DEVICES": visible})
    user = new_user(cluster.env)
    assert user.json("flame", "status")["capacity"]["gpu"] == 2
    client = start_holding(user, tmp_path, 2, then="printf $CUDA_VISIBLE_DEVICES")
    started(tmp_path, 2)
    (tmp_path / "go").touch()
    assert sorted(printed(finish(client).stdout)) == devices
