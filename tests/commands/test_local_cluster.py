"""The cluster that a client starts when nothing is configured."""

import contextlib
import os
import re
import shutil
import socket
import struct
import sys
import tempfile
import time
from pathlib import Path

import pytest
from commands.support import EXECUTABLE, finish, mask, printed, session_in
from harness import ROOT, eventually, is_alive

STARTED = "flame: started a local cluster at http://127.0.0.1:[PORT] (`flame down` stops it)"
NOT_RUNNING = "error: no local cluster is running; `flame up` or any client starts one"
IMPATIENT = {"FLAME_IDLE_TIMEOUT": "1"}
NOBODY = 65534


def pid_of(user):
    return user.json("flame", "status")["pid"]


def outlives_its_idle_time(pid):
    # Only time can show that something does not happen.
    time.sleep(3)
    return is_alive(pid)


@pytest.fixture(scope="module")
def other_build(tmp_path_factory):
    program = bytearray(EXECUTABLE.read_bytes())
    build_id_note = struct.pack("=III", 4, 20, 3) + b"GNU\0"
    program[program.index(build_id_note) + len(build_id_note)] ^= 0xFF
    path = tmp_path_factory.mktemp("other") / "flame"
    path.write_bytes(program)
    path.chmod(0o755)
    return path


def test_status_and_down_start_nothing(newcomer):
    assert newcomer.is_refused("flame", "status") == NOT_RUNNING
    assert newcomer.sees("flame", "down") == "No local cluster is running."
    assert not newcomer.home.exists()


def test_the_first_client_starts_it_and_says_so_once(newcomer):
    assert mask(newcomer.run("flmping").stderr) == STARTED
    assert newcomer.run("flmping").stderr == ""
    assert newcomer.sees("flame", "status").splitlines()[0] == mask(
        f"Endpoint:  http://127.0.0.1:0 (local, process {pid_of(newcomer)}, state in {newcomer.home})"
    )


def test_history_survives_down(newcomer):
    id = session_in(newcomer.run("flmexec", "-t", 3, "-c", "echo kept").stdout)
    newcomer.register_probe()
    views = [["view", "-s", id], ["view", "-a", "probe"], ["list", "-s"]]
    before, pid = [newcomer.json("flmctl", *view) for view in views], pid_of(newcomer)

    assert newcomer.sees("flame", "down") == "The local cluster has stopped."
    eventually(lambda: not is_alive(pid), what="the cluster's process to end")
    assert newcomer.is_refused("flame", "status") == NOT_RUNNING
    assert [newcomer.json("flmctl", *view) for view in views] == before
    assert len(before[0]["tasks"]) == 3


def test_racing_starters_get_one_cluster(newcomer):
    racers = [newcomer.start("flmping", "-t", 1) for _ in range(8)]
    assert sorted(mask(finish(racer).stderr) for racer in racers) == [""] * 7 + [STARTED]
    assert len(newcomer.json("flmctl", "list", "-s")) == 8


def test_taken_ports_do_not_stop_it(newcomer):
    def ports():
        newcomer.run("flmping", "-t", 1)
        status = newcomer.json("flame", "status")
        return [int(status[key].rsplit(":", 1)[1]) for key in ("endpoint", "cache_endpoint")]

    last, taken = ports(), set()
    newcomer.run("flame", "down")
    with contextlib.ExitStack() as held:
        for port in last:
            # Another cluster on this machine may have taken it first.
            with contextlib.suppress(OSError):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
                taken.add(port)
        assert taken.isdisjoint(ports())


def test_a_worker_with_no_endpoint_joins_it(newcomer):
    newcomer.run("flmping", "-t", 1)
    worker = newcomer.start("flame", "worker", "--name", "extra")
    eventually(lambda: newcomer.json("flame", "status")["ready_nodes"] == 2, what="the worker to attach")
    worker.terminate()
    assert "as node <extra>" in finish(worker).stderr


def test_it_stays_for_an_open_session_and_then_exits(newcomer):
    id = session_in(newcomer.run("flmctl", "create", "-a", "flmping", env=IMPATIENT).stdout)
    pid = pid_of(newcomer)
    assert outlives_its_idle_time(pid)
    newcomer.run("flmctl", "close", "-s", id)
    eventually(lambda: not is_alive(pid), what="the unused cluster to exit")
    assert newcomer.session(id)["state"] == "Closed"


def test_it_stays_for_a_connected_client_and_then_exits(newcomer):
    script = "import flamepy, signal; flamepy.list_sessions(); print(flush=True); signal.pause()"
    client = newcomer.start(sys.executable, "-c", script, env=IMPATIENT)
    assert client.stdout.readline() == "\n"
    pid = pid_of(newcomer)
    assert outlives_its_idle_time(pid)
    client.kill()
    eventually(lambda: not is_alive(pid), what="the unused cluster to exit")


def test_another_build_replaces_an_unused_cluster(newcomer, other_build):
    id, old = session_in(newcomer.run("flmping").stdout), pid_of(newcomer)
    # The manager may take a moment to see that the last client has gone.
    eventually(lambda: mask(newcomer.run(other_build, "ping").stderr) == STARTED, what="the replacement")
    eventually(lambda: not is_alive(old), what="the old cluster to end")
    assert Path(f"/proc/{pid_of(newcomer)}/exe").samefile(other_build)
    assert newcomer.json(other_build, "ctl", "view", "-s", id)["succeed"] == 10


@pytest.mark.parametrize("why", ["it has an open session", "a person started it"])
def test_another_build_warns_about_a_cluster_that_it_must_leave(newcomer, other_build, why):
    if why == "a person started it":
        server = newcomer.start("flame", "up")
        assert any("ready at" in line for line in server.stderr)
    else:
        newcomer.run("flmctl", "create", "-a", "flmping")
    pid = pid_of(newcomer)
    assert newcomer.run(other_build, "ping").stderr == (
        f"flame: the local cluster runs another build (0.6.0 from {EXECUTABLE.resolve()}); "
        "`flame down` lets this one replace it\n"
    )
    assert pid_of(newcomer) == pid


def test_a_configured_endpoint_that_is_down_starts_nothing(newcomer, dead_endpoint):
    file = f"{{current-context: a, contexts: [{{name: a, cluster: {{endpoint: '{dead_endpoint}'}}}}]}}"
    clients = [
        newcomer.start("flmctl", "--config", newcomer.write("flame.yaml", file), "list", "-s"),
        newcomer.start("flmping", env={"FLAME_ENDPOINT": dead_endpoint}),
        newcomer.start("flame", "status", env={"FLAME_ENDPOINT": dead_endpoint}),
    ]
    for client in clients:
        assert finish(client, 1).stderr == (
            f"error: failed to connect to {dead_endpoint}: Connection refused (os error 111); check that the "
            "manager runs there, or unset FLAME_ENDPOINT and the configured endpoint to use a local cluster\n"
        )
    assert not newcomer.home.exists()


def test_all_state_is_private_and_under_its_home(newcomer, tmp_path):
    newcomer.run("flmexec", "-t", 1, "-c", "touch litter")
    newcomer.run("flame", "down")
    assert list(newcomer.directory.iterdir()) == []
    assert not (tmp_path / "user").exists()
    assert {path.name for path in newcomer.home.iterdir()} == {
        "api-key",
        "bin",
        "data",
        "logs",
        "run",
        "work",
    }
    assert newcomer.home.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    ("home", "place"),
    [("", "user/.flame"), ("state", "cwd/state"), ("é " + "/".join(["long" * 40] * 2), None)],
    ids=["unset", "relative", "longer than a socket's path"],
)
def test_any_home_works(newcomer, tmp_path, home, place):
    newcomer.env["FLAME_HOME"] = home
    expected = tmp_path / place if place else newcomer.directory / home
    text = newcomer.run("flmexec", "-t", 1, "-c", 'printf %s "$FLAME_HOME"').stdout
    assert printed(text) == [str(expected)]
    assert (expected / "data/flame.db").exists()


@pytest.mark.skipif(os.geteuid() != 0, reason="every other test already runs without privileges")
def test_it_needs_no_privileges(newcomer):
    # pytest's directories, and perhaps the checkout, are closed to other users.
    with tempfile.TemporaryDirectory() as directory:
        os.chown(directory, NOBODY, NOBODY)
        flame = shutil.copy(EXECUTABLE, directory)
        env = {"HOME": directory, "FLAME_HOME": "", "PATH": "/usr/bin:/bin"}
        nobody = {"env": env, "user": NOBODY, "group": NOBODY, "extra_groups": []}
        try:
            text = newcomer.run(flame, "exec", "-t", 1, "-c", "id -u", **nobody).stdout
        finally:
            stopped = newcomer.sees(flame, "down", **nobody)
    assert (printed(text), stopped) == ([f"{NOBODY}\n"], "The local cluster has stopped.")


def test_the_rust_example_runs_with_no_set_up(newcomer):
    pi = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"), "release/pi")
    done = newcomer.run(pi)
    assert mask(done.stderr) == STARTED
    estimate = re.fullmatch(r"pi is about (.*) \(200000000 darts in 10000 tasks\)\n", done.stdout)[1]
    assert float(estimate) == pytest.approx(3.1416, abs=0.001)
    assert newcomer.sees("flmctl", "list", "-s").splitlines()[1] == (
        " pi-[ID]  Closed  pi  cpu=1,mem=1Gi,gpu=0  0  0  0  10000  0  [TIME]"
    )
