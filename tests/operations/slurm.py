"""A real Slurm of one node, in a network that has only loopback.

It checks no credentials, so nothing outside may reach it. Its daemons and jobs end with this process.
"""

import os
import socket
import subprocess
import time

from harness import eventually
from unprivileged import IS_ROOT

SETTINGS = """
ClusterName=tests
SlurmctldHost={host}(127.0.0.1)
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
StateSaveLocation={directory}/state
SlurmdSpoolDir={directory}/spool
SlurmctldPidFile={directory}/slurmctld.pid
SlurmdPidFile={directory}/slurmd.pid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
ReturnToService=2
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=65536
PartitionName=main Nodes=node Default=YES State=UP
PartitionName=other Nodes=node State=UP
"""

# With no address but 127.0.0.1, the resolver takes the machine to have no IPv4, and Slurm finds no host.
DAEMONS = """
ip link set lo up
ip address add 127.0.0.2/8 dev lo
slurmctld -D >&2 &
slurmd -D -N node >&2 &
echo started
read -r _
"""


class Slurm:
    def __init__(self, directory):
        self.directory = directory
        for name in ("state", "spool"):
            (directory / name).mkdir()
        host = socket.gethostname().partition(".")[0]
        settings = SETTINGS.format(host=host, user=os.geteuid(), directory=directory)
        (directory / "slurm.conf").write_text(settings)
        self.variables = {"SLURM_CONF": str(directory / "slurm.conf")}
        self._env = {**os.environ, **self.variables, "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
        # As root, Slurm sets a job's groups, which a user namespace forbids.
        user = [] if IS_ROOT else ["--map-current-user", "--keep-caps"]
        with open(directory / "log", "wb") as log:
            self._holder = subprocess.Popen(
                ["unshare", *user, "--net", "--pid", "--mount-proc", "--kill-child", "sh", "-ec", DAEMONS],
                env=self._env,
                cwd=directory,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
            )
        user = [] if IS_ROOT else ["--user", "--preserve-credentials"]
        self.inside = ["nsenter", f"--target={self._holder.pid}", *user, "--net"]

    def wait_until_ready(self):
        assert self._holder.stdout.readline(), self.log()
        eventually(lambda: self.run("sinfo", "-h", "-p", "main", "-o", "%T") == "idle\n", 90, "Slurm's node")

    def stop(self):
        self._holder.communicate(timeout=60)

    def run(self, *command):
        # A test that polls would otherwise take a core from the daemons.
        time.sleep(0.1)
        done = subprocess.run([*self.inside, *command], env=self._env, capture_output=True, text=True)
        assert done.returncode == 0, f"{command} failed:\n{done.stderr}\n{self.log()}"
        return done.stdout

    def jobs(self, cluster, states="PENDING,RUNNING,COMPLETING"):
        """A Flame cluster's jobs, by name."""
        fields = {"name": "j", "id": "i", "state": "T", "partition": "P", "cpus": "C", "memory": "m"}
        fields |= {"limit": "l", "elapsed": "M", "comment": "k"}
        form = "|".join(f"%{letter}" for letter in fields.values())
        lines = self.run("squeue", "-h", "-t", states, "-o", form).splitlines()
        jobs = (dict(zip(fields, line.split("|"), strict=True)) for line in lines)
        return {job["name"]: job for job in jobs if job["name"].startswith(f"{cluster}-worker-")}

    def log(self):
        return (self.directory / "log").read_text(errors="replace")
