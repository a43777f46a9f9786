"""Workers that the manager asks a real Slurm for."""

import itertools
import shutil
import subprocess
import sys
import time

import pytest
from faults.support import PATIENCE, kill, node_states, output_of, why
from harness import eventually
from operations.slurm import Slurm
from operations.support import Machine

NUMBERS = itertools.count()

# It prints the jobs that ran its tasks, each of which waits for the gate.
TASKS = """
import os, sys, time
from flamepy.runner import Runner

gate, count = sys.argv[1], int(sys.argv[2])

def job(number):
    with open(f"{gate}.arrivals", "a") as arrivals:
        print(number, file=arrivals)
    while not os.path.exists(gate):
        time.sleep(0.05)
    return os.environ["SLURM_JOB_ID"]

with Runner("jobs") as runner:
    print(*runner.service(job).map(range(count)))
"""

# It adds to a counter for each line that it reads.
LEASE = """
import sys
import time
from flamepy.runner import Runner

class Counter:
    total = 0

    def add(self):
        type(self).total += 1
        return self.total

with Runner("lease") as runner:
    counter = runner.service(Counter, idle_timeout=600)
    for _ in sys.stdin:
        print(counter.add().get(), flush=True)
"""


class Site(Machine):
    """A manager and a cache beside Slurm, with no worker."""

    def __init__(self, home, slurm, batch=None, **provisioner):
        self.name, self.slurm, self.gate = f"site{next(NUMBERS)}", slurm, home / "gate"
        defaults = {"resources": "cpu=1,mem=2g", "max_workers": 2, "idle_timeout": 1, "slurm": batch or {}}
        super().__init__(
            home, slurm.inside, cluster={"name": self.name, "provisioner": defaults | provisioner}
        )
        self.env |= slurm.variables
        self.project = home / "project"
        self.project.mkdir()

    def begin(self):
        self.start("cache")
        self.manager = self.start("manager")
        return self

    def script(self, source, *arguments, **options):
        return self.launch(sys.executable, "-c", source, *arguments, cwd=self.project, **options)

    def held_tasks(self, count):
        return self.script(TASKS, self.gate, count)

    def arrivals(self):
        path = self.gate.with_suffix(".arrivals")
        return path.read_text().split() if path.exists() else []

    def jobs(self, *states):
        return self.slurm.jobs(self.name, *states)

    def wait(self, check, what):
        try:
            return eventually(check, PATIENCE, what)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log()}") from None

    def wait_for_zero(self):
        self.wait(lambda: not self.jobs() and not node_states(self), "every job and node to go")


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    slurm = Slurm(tmp_path_factory.mktemp("slurm"))
    try:
        slurm.wait_until_ready()
        yield slurm
    finally:
        slurm.stop()


@pytest.fixture
def new_site(slurm, tmp_path):
    made = []

    def make(**settings):
        made.append(Site(tmp_path / "home", slurm, **settings))
        return made[-1]

    yield make
    for site in made:
        site.stop()
        if left := [job["id"] for job in site.jobs().values()]:
            slurm.run("scancel", *left)


def test_from_no_worker_to_finished_tasks_and_back_through_a_restart(new_site, slurm):
    stranger = slurm.run("sbatch", "--parsable", "--hold", "-J", "another-worker-1", "--wrap=true").strip()
    batch = {"partition": "other", "time_limit": 1800, "arguments": ["--comment=for the tests"]}
    site = new_site(resources="cpu=2,mem=3g", batch=batch).begin()
    assert site.jobs("all") == {} and node_states(site) == {}

    client = site.held_tasks(12)
    site.wait(lambda: len(site.arrivals()) == 4, "a task on each CPU")
    jobs = site.jobs()
    assert node_states(site) == dict.fromkeys(jobs, "Ready")
    asked = [
        (job["partition"], job["cpus"], job["memory"], job["limit"], job["comment"]) for job in jobs.values()
    ]
    assert asked == 2 * [("other", "2", "3G", "30:00", "for the tests")]
    # Its successor has to adopt these jobs, or it would ask for more and never release them.
    kill(site.manager)
    site.start("manager")
    site.wait(lambda: node_states(site) == dict.fromkeys(jobs, "Ready"), "the workers to attach again")
    site.gate.touch()

    ran_in = output_of(client).split()
    assert len(ran_in) == 12 and set(ran_in) == {job["id"] for job in jobs.values()}
    site.wait_for_zero()
    assert site.jobs("all").keys() == jobs.keys() and len(site.arrivals()) == 12
    assert [job["id"] for job in slurm.jobs("another").values()] == [stranger]


def test_a_worker_with_a_lease_drains_only_as_its_wall_time_nears(new_site):
    site = new_site(batch={"time_limit": 600, "drain_before": 592}).begin()
    client = site.script(LEASE, stdin=subprocess.PIPE)

    def add():
        print(file=client.stdin, flush=True)
        return client.stdout.readline()

    assert add() == "1\n"
    [node] = site.jobs()
    site.wait(lambda: node_states(site) == {node: "Draining"}, "the node to drain")
    # Had it been taken for idle, it would have drained sooner.
    assert site.jobs()[node]["elapsed"] >= "0:08"
    assert add() == "2\n"

    output_of(client)
    site.wait_for_zero()
    assert site.jobs("all").keys() == {node}


def test_a_cancelled_job_is_replaced_to_keep_the_minimum(new_site, slurm):
    site = new_site(min_workers=1, max_workers=1).begin()
    [first] = site.wait(lambda: node_states(site), "a worker, though nothing waits")
    client = site.held_tasks(1)
    site.wait(site.arrivals, "the task to start")
    slurm.run("scancel", site.jobs()[first]["id"])
    site.wait(lambda: len(site.arrivals()) == 2, "the task to start again")
    site.gate.touch()

    ran_in = output_of(client).split()
    assert ran_in == [job["id"] for name, job in site.jobs().items() if name != first]


def test_a_refused_job_backs_off_and_is_explained(new_site, slurm, tmp_path):
    site, failures = new_site(max_workers=1, batch={"partition": "later"}), tmp_path / "failures"
    timed = tmp_path / "bin/sbatch"
    timed.parent.mkdir()
    timed.write_text(
        f'#!/bin/sh\n{shutil.which("sbatch")} "$@" || {{ date +%s.%N >> {failures}; exit 1; }}\n'
    )
    timed.chmod(0o755)
    site.env["PATH"] = f"{timed.parent}:{site.env['PATH']}"
    ping = site.begin().launch("flmping", "-p")

    [session] = site.wait(lambda: site.listing("-s"), "the session")
    site.wait(lambda: "invalid partition" in why(site, session["id"]).lower(), "Slurm's words in `flame why`")
    site.wait(lambda: len(failures.read_text().split()) >= 3, "two more attempts")
    slurm.run("scontrol", "create", "PartitionName=later", "Nodes=node")
    site.wait(lambda: site.jobs("all"), "a job")
    # The third pause is the first that is longer than the provisioner's usual pace.
    assert time.time() - float(failures.read_text().split()[2]) >= 4
    assert "10/10" in output_of(ping)


def test_a_queued_job_is_withdrawn_when_its_tasks_are_cancelled(new_site):
    site = new_site(max_workers=1, batch={"arguments": ["--hold"]}).begin()
    site.launch("flmping")
    site.wait(lambda: site.jobs("PENDING"), "a job in the queue")
    [session] = site.listing("-s")
    site.run("flame", "cancel", session["id"])
    site.wait_for_zero()
    assert [job["state"] for job in site.jobs("all").values()] == ["CANCELLED"]
