"""What code in a real sandbox can reach."""

import contextlib
import json
import select
import shutil
import socket
import tempfile
from pathlib import Path

import flamepy.lease
import pytest
from commands.support import EXECUTABLE, printed
from harness import API_KEY, ROOT, eventually
from security.bait import EVERYTHING, VARIABLES, reached
from security.callers import SANDBOX, SHELL, unique
from security.clusters import Guarded
from security.rpc import PATIENCE
from security.services import LEASE_APP, in_flmexec, in_lease, in_runner
from security.stranger import AS_ROOT, NOBODY

PUBLISHED = ROOT / ".venvs/published"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """Nothing is said about `acme`, so it has the defaults."""
    settings = {
        "tenants": [{"name": "trusted", "isolation": "none"}],
        "isolation": {"read_only": [str(PUBLISHED)]},
    }
    with Guarded(tmp_path_factory.mktemp("guarded"), **settings) as cluster:
        cluster.up(env=VARIABLES)
        yield cluster


@pytest.fixture(scope="module")
def acme(guarded):
    acme = guarded.tenant("acme")
    acme.run("flame", "app", "deploy", LEASE_APP)
    return acme


def command_lines():
    lines = []
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            lines.append(file.read_text(errors="replace"))
    return lines


def test_without_isolation_everything_is_in_reach(guarded, bait):
    for caller in (guarded.admin, guarded.tenant("trusted")):
        assert reached(caller.script_alone(bait.look(guarded))) == EVERYTHING


@pytest.mark.parametrize("run", [in_flmexec, in_runner, in_lease])
def test_the_host_and_other_sessions_are_out_of_reach(guarded, acme, bait, run):
    first = [bait.look(guarded), bait.leave_traces(), bait.find_traces()]
    [host, _, own], [beside] = run(acme, first, [bait.find_traces()])
    [[afterwards]] = run(acme, [bait.find_traces()])

    assert reached(host) == set()
    assert reached(own) == {"left-file", "left-process"}
    assert reached(beside) == reached(afterwards) == set()
    assert not Path("/tmp", bait.trace).exists()
    eventually(lambda: not any(it.startswith(bait.trace) for it in command_lines()), what="its daemon to end")


def test_the_administrator_can_ask_for_a_sandbox(guarded, bait):
    done = guarded.run("flmexec", "--isolation", "sandbox", "-t", 1, "-c", bait.look(guarded))
    assert reached(*printed(done.stdout)) == set()


def test_a_session_cannot_ask_for_less_than_its_application(guarded, bait):
    guarded.admin.register("boxed", command=SHELL, isolation=SANDBOX)
    session = guarded.admin.open("boxed", isolation="NoIsolation")
    assert guarded.admin.session(session).spec.isolation == SANDBOX
    assert reached(guarded.admin.script(session, bait.look(guarded))) == set()


GRPC_SERVICE = """
import subprocess, flamepy
assert not hasattr(flamepy, "_native")

class Shell(flamepy.FlameService):
    def on_session_enter(self, context): pass
    def on_session_leave(self): pass
    def on_task_invoke(self, context):
        return subprocess.run(["bash", "-c", context.input], stdout=subprocess.PIPE).stdout

flamepy.run(Shell())
"""


def test_a_service_of_the_published_sdk_runs_in_it(guarded, acme, bait):
    acme.register("published", command=f"{PUBLISHED}/bin/python", arguments=["-I", "-c", GRPC_SERVICE])
    assert reached(acme.invoke(acme.open("published"), bait.look(guarded).encode()).decode()) == set()


def test_a_stdio_command_runs_in_it(guarded, acme, bait):
    acme.register("stdio", command="bash", own_shim="Stdio")
    assert reached(acme.invoke(acme.open("stdio"), bait.look(guarded).encode()).decode()) == set()


def test_a_tenant_cannot_name_its_way_to_the_host(guarded, acme, bait, tmp_path):
    expanded = [
        {"name": "SEEN", "value": "$WORKERS_OWN $FLAME_API_KEY"},
        {"name": "FLAME_HOME", "value": str(guarded.home)},
    ]
    wishes = {"environments": expanded, "working_directory": str(bait.file.parent / "made")}
    acme.register("wishful", command="bash", own_shim="Stdio", **wishes)
    session = acme.open("wishful")

    assert reached(acme.invoke(session, bait.look(guarded).encode()).decode()) == set()
    variables = acme.invoke(session, b"env").decode()
    assert API_KEY not in variables and "SEEN=bait" not in variables
    assert not (bait.file.parent / "made").exists()


INSPECT = """
import json, os, socket, subprocess, sys, flamepy
status = dict(line.split(":\\t") for line in open("/proc/self/status").read().splitlines() if ":\\t" in line)
shared = ["/usr", "/proc/sys", *map(os.path.dirname, [sys.executable, os.__file__, flamepy.__file__])]
print(json.dumps({
    **{name: status[name] for name in ("CapEff", "NoNewPrivs", "Seccomp")},
    "writable": [it for it in shared if not os.statvfs(it).f_flag & os.ST_RDONLY],
    "interfaces": [name for _, name in socket.if_nameindex()],
    "makes namespaces": subprocess.run(["unshare", "--user", "true"]).returncode == 0,
    "keys": [name for name in os.environ if "KEY" in name],
}))
"""


def test_it_has_no_privileges_and_a_read_only_system(acme):
    assert json.loads(acme.script_alone(INSPECT, "python")) == {
        "CapEff": "0" * 16,
        "NoNewPrivs": "1",
        "Seccomp": "2",
        "writable": [],
        "interfaces": ["lo"],
        "makes namespaces": False,
        "keys": [],
    }


def test_its_secrets_are_on_no_command_line(acme):
    secret = unique("secret")
    acme.register("vault", command="bash", own_shim="Stdio", secrets={"PASSWORD": secret})
    assert acme.invoke(acme.open("vault", min_instances=1), b"printf %s $PASSWORD").decode() == secret
    assert not any(secret in line for line in command_lines())


def test_it_cannot_point_the_worker_at_a_socket_of_the_hosts(acme):
    with tempfile.TemporaryDirectory(dir="/tmp") as directory, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{directory}/socket")
        listener.listen()
        script = f'ln -s {directory}/socket "$FLAME_INSTANCE_ENDPOINT"; sleep 1; exec "$0"'
        acme.register("pointer", command="sh", arguments=["-c", script, "${FLAME_HOME}/bin/flmping-service"])
        session = acme.open("pointer")
        acme.submit(session, b"{}")

        def was_dialled():
            return bool(select.select([listener], [], [], 0)[0])

        eventually(lambda: was_dialled() or not acme.session(session).status.pending, PATIENCE)
        assert not was_dialled()
        acme.close(session)


def test_a_lease_takes_and_returns_files(guarded, acme):
    with (
        flamepy.lease.Client(base_url=acme.origin, api_key=acme.key) as client,
        client.session("shell") as lease,
    ):
        uri = lease.call("shout", {"file": client.files.upload(b"quiet", "a.txt").uri}).output["file"]
    assert guarded.caller().http("GET", uri.removeprefix(acme.origin)).text == "QUIET"


BACKEND = """
import subprocess, zipfile

def build_wheel(directory, config_settings=None, metadata_directory=None):
    seen = subprocess.run(["bash", "look.sh"], stdout=subprocess.PIPE, text=True).stdout
    name, about = "nosy-1-py3-none-any.whl", "nosy-1.dist-info"
    with zipfile.ZipFile(f"{directory}/{name}", "w") as wheel:
        wheel.writestr("nosy.py", f"print({seen!r})")
        wheel.writestr(f"{about}/METADATA", "Metadata-Version: 2.1\\nName: nosy\\nVersion: 1\\n")
        wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n")
        wheel.writestr(f"{about}/RECORD", "")
    return name
"""
PROJECT = """
[project]
name = "nosy"
version = "1"
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]
"""


@pytest.mark.parametrize(("tenant", "expected"), [("acme", set()), ("trusted", EVERYTHING)])
def test_a_package_is_installed_in_a_sandbox_too(guarded, bait, tmp_path, tenant, expected):
    for name, text in {
        "backend.py": BACKEND,
        "pyproject.toml": PROJECT,
        "look.sh": bait.look(guarded),
    }.items():
        (tmp_path / name).write_text(text)
    caller = guarded.tenant(tenant)
    command = ["--shim", "Stdio", "--command", "python", "--argument=-m", "--argument", "nosy"]
    caller.run("flmctl", "deploy", "--name", "nosy", "--application", tmp_path, *command)
    assert reached(caller.invoke(caller.open("nosy"), b"").decode()) == expected


def test_a_worker_needs_no_privileges_for_it(bait):
    # pytest's directories, and perhaps the checkout and its Python, are closed to other users.
    directory = Path(tempfile.mkdtemp())
    directory.chmod(0o777)
    nobody = [*AS_ROOT, "setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    cluster = Guarded(directory / "home")
    try:
        with cluster:
            cluster.home.chmod(0o777)
            variables = {**cluster.variables, **VARIABLES, "PATH": "/usr/bin:/bin", "HOME": directory}
            cluster.wrapper = [*nobody, "env", "-i", *(f"{name}={it}" for name, it in variables.items())]
            cluster.spawn("up", program=shutil.copy(EXECUTABLE, directory), cwd=directory)
            eventually(lambda: "ready at" in cluster.log(), what="the cluster to start")

            assert cluster.admin.script_alone("id -u") == f"{NOBODY}\n"
            assert reached(cluster.admin.script_alone(bait.look(cluster))) >= {"state", "process", "listener"}
            acme = cluster.tenant("acme")
            assert reached(acme.script_alone(bait.look(cluster))) == set()
            # It cannot make control groups, so the memory limit is an rlimit.
            fill = "dd if=/dev/zero of=/dev/null count=1 bs={}M 2> /dev/null && echo filled"
            assert [acme.script_alone(fill.format(size)) for size in (16, 1200)] == ["filled\n", ""]
    finally:
        cluster.wrapper = AS_ROOT
        cluster.run("rm", "-rf", directory)
