"""Ways to run shell scripts in a Python service. Each returns, for each session, what its scripts printed."""

import json
import sys
from pathlib import Path

from flamepy.lease import Client

LEASE_APP = Path(__file__).parent / "app"

RUNNER = """
import json, subprocess, sys
from flamepy.runner import Runner

def bash(script):
    return subprocess.run(["bash", "-c", script], stdout=subprocess.PIPE, text=True).stdout

with Runner(sys.argv[1]) as runner:
    # Every session stays open while the later ones run.
    sessions = [(runner.service(bash, autoscale=False), scripts) for scripts in json.load(sys.stdin)]
    print(json.dumps([[service(script).get() for script in scripts] for service, scripts in sessions]))
"""


def in_flmexec(caller, *sessions):
    ids = [caller.open("flmexec", max_instances=1) for _ in sessions]
    printed = [[caller.script(id, it) for it in scripts] for id, scripts in zip(ids, sessions, strict=True)]
    for id in ids:
        caller.close(id)
    return printed


def in_runner(caller, *sessions):
    project = caller.cluster.home / "project"
    project.mkdir(exist_ok=True)
    done = caller.run(sys.executable, "-c", RUNNER, "shell-runner", input=json.dumps(sessions), cwd=project)
    return json.loads(done.stdout)


def in_lease(caller, *sessions):
    """LEASE_APP must be deployed."""
    with Client(base_url=caller.origin, api_key=caller.key) as client:
        leases = [client.session("shell", session_timeout=600) for _ in sessions]
        printed = [
            [lease.call("bash", {"script": script}).output["printed"] for script in scripts]
            for lease, scripts in zip(leases, sessions, strict=True)
        ]
        for lease in leases:
            lease.end()
    return printed
