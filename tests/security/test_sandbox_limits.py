"""Limits on memory and processes, the network, and isolation that a worker cannot give."""

import shutil
import subprocess
import sys

import pytest
from commands.support import printed
from harness import BIN
from security.callers import MICROVM, SANDBOX, TaskFailed
from security.clusters import ONE_ATTEMPT, OUTSIDE, Guarded, Namespace

MIB = 1 << 20
MAX_PROCESSES = 48


@pytest.fixture(scope="module")
def acme(tmp_path_factory):
    with Guarded(tmp_path_factory.mktemp("limited"), isolation={"max_processes": MAX_PROCESSES}) as cluster:
        cluster.up()
        yield cluster.tenant("acme")


def test_a_task_that_takes_too_much_memory_fails_alone_and_says_so(acme):
    session = acme.open("flmping", resreq={"cpu": 1, "memory": 128 * MIB})
    # The second is what a worker says that has only rlimits.
    with pytest.raises(TaskFailed, match=r"ran out of memory|memory allocation failed"):
        acme.invoke(session, b'{"memory": %d}' % (300 * MIB))
    assert b"Completed" in acme.invoke(session, b'{"memory": %d}' % (16 * MIB))
    acme.close(session)


def test_its_private_directories_cannot_outgrow_its_memory(acme):
    session = acme.open("flmexec", resreq={"cpu": 1, "memory": 64 * MIB})
    fill = "head -c {}M /dev/zero > /tmp/ballast && echo filled"
    assert acme.script(session, fill.format(8)) == "filled\n"
    try:
        assert acme.script(session, fill.format(200)) == ""
    except TaskFailed as failure:
        assert "ran out of memory" in str(failure)
    acme.close(session)


COUNT_CHILDREN = f"""
import subprocess
children = []
try:
    while len(children) < {2 * MAX_PROCESSES}:
        children.append(subprocess.Popen(["sleep", "600"]))
except BlockingIOError:
    pass
print(len(children))
for child in children:
    child.kill()
"""


def test_it_can_start_only_so_many_processes(acme):
    assert MAX_PROCESSES // 2 < int(acme.script_alone(COUNT_CHILDREN, "python")) < MAX_PROCESSES


LISTEN = f"""
import socket, sys
listeners = [socket.create_server(it) for it in [("{OUTSIDE}", 7001), ("127.0.0.1", 7002)]]
print(flush=True)
sys.stdin.read()
"""
# slirp4netns would show the loopback of its host, which here is the Namespace, at 10.0.2.2.
DIAL = f"""
for it in {OUTSIDE}/7001 127.0.0.1/7002 10.0.2.2/7002; do
    timeout 20 bash -c ": <> /dev/tcp/$it" 2> /dev/null && echo $it
done
"""


def test_network_means_outbound_and_never_the_hosts_loopback(new_guarded):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        Namespace() as namespace,
        subprocess.Popen([*namespace.wrapper, sys.executable, "-c", LISTEN], **pipes) as listener,
    ):
        assert listener.stdout.readline() == b"\n"
        cluster = new_guarded(wrapper=namespace.wrapper, tenants=[{"name": "offline", "network": False}])
        cluster.up()

        def dial(tenant, *flags):
            key = cluster.run("flame", "key", "create", "--tenant", tenant).stdout.strip()
            return cluster.run(
                "flmexec", "-t", 1, "-c", DIAL, *flags, env={"FLAME_API_KEY": key}, check=False
            )

        assert printed(cluster.run("flmexec", "-t", 1, "-c", DIAL).stdout) == [
            f"{OUTSIDE}/7001\n127.0.0.1/7002\n"
        ]
        assert printed(dial("acme").stdout) == [""]
        assert printed(dial("acme", "--isolation", "sandbox", "--network").stdout) == [f"{OUTSIDE}/7001\n"]
        refused = dial("offline", "--isolation", "sandbox", "--network")
        assert refused.returncode == 1 and "network" in refused.stderr


@pytest.mark.parametrize(
    ("installed", "spec", "advice"),
    [
        ([], {"isolation": SANDBOX}, "bubblewrap"),
        (["bwrap"], {"isolation": SANDBOX, "network": True}, "slirp4netns"),
        (["bwrap"], {"isolation": MICROVM}, "qemu-system"),
        (["bwrap", "qemu-system-x86_64"], {"isolation": MICROVM}, "flmadm microvm build"),
    ],
    ids=["bubblewrap", "slirp4netns", "qemu", "image"],
)
def test_a_session_fails_rather_than_run_with_less(new_guarded, tmp_path, installed, spec, advice):
    programs, proof = tmp_path / "bin", tmp_path / "ran"
    programs.mkdir()
    for name in ["bash", *installed]:
        (programs / name).symlink_to(shutil.which(name))
    cluster = new_guarded(recovery=ONE_ATTEMPT)
    cluster.up(env={"PATH": f"{BIN}:{programs}"})

    with pytest.raises(TaskFailed, match=advice) as failure:
        cluster.admin.script_alone(f": > {proof}", **spec)
    assert failure.value.is_setup_failure and not proof.exists()
    cluster.admin.script_alone(f": > {proof}")
    assert proof.exists()
