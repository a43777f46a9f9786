"""Whatever an instance started ends with it, however it ends."""

import os
import shutil
import signal
import sys

import pytest
from faults.support import HERE, kill, open_session, start_client, start_worker, wait_until_gone
from harness import is_alive
from python_services import command

RUNNER_CLIENT = """
import sys, time
import service
from flamepy.runner import Runner

with Runner("forked") as runner:
    perform = runner.service(service.perform, idle_timeout=float(sys.argv[1]) or None, autoscale=False)
    futures = [perform(task) for task in sys.argv[2:]]
    time.sleep(600)
"""


@pytest.fixture(params=["command", "runner"])
def run_in_one_instance(request, connect, tmp_path):
    def by_command(cluster, tasks, idle_timeout):
        session = open_session(connect(cluster), max_instances=1, idle_timeout=idle_timeout)
        for task in tasks:
            session.create_task(task)

    def by_runner(cluster, tasks, idle_timeout):
        project = tmp_path / "project"
        project.mkdir()
        shutil.copy(HERE / "service.py", project)
        arguments = [idle_timeout or 0, *map(bytes.decode, tasks)]
        start_client(cluster, sys.executable, "-c", RUNNER_CLIENT, *arguments, cwd=project)

    return {"command": by_command, "runner": by_runner}[request.param]


@pytest.mark.parametrize("ending", ["close", "cancel", "expiry", "crash", "worker_killed"])
def test_children_and_daemons_end_with_their_instance(
    new_cluster, run_in_one_instance, journal, gate, ending
):
    cluster = new_cluster()
    cluster.start("manager")
    cluster.start("cache")
    worker = start_worker(cluster, "a")
    # An instance that heeds a cancellation lives on, and so does what it started.
    hold = "hold_stubbornly" if ending == "cancel" else "hold"
    tasks = [command("start_descendants", journal), command(hold, journal, "instance", gate)]
    run_in_one_instance(cluster, tasks, idle_timeout=3 if ending == "expiry" else None)
    instance, *descendants = map(journal.wait_for, ["instance", "child", "daemon"])
    [session] = cluster.listing("-s")
    assert os.getsid(descendants[1]) != os.getsid(instance)
    assert all(map(is_alive, descendants))

    {
        "close": lambda: cluster.run("flame", "cancel", session["id"]),
        "cancel": lambda: cluster.run("flame", "cancel", session["id"], 2),
        "expiry": gate.touch,
        "crash": lambda: os.kill(instance, signal.SIGKILL),
        "worker_killed": lambda: kill(worker),
    }[ending]()
    wait_until_gone(instance, *descendants)
