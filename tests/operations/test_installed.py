"""One full installation, whose services run as their units say. No systemd runs them."""

import contextlib
import json
import os
import re
import stat
import subprocess

import pytest
from harness import eventually, free_ports
from operations.prefix import CACHE, MANAGER, WORKER, Prefix
from operations.support import probe
from unprivileged import IS_ROOT, USER, as_unprivileged, reachable_directory

# The system's, since the one that runs the tests may be in a home that the services cannot enter.
PYTHON = subprocess.check_output(
    ["python3", "-c", "import sys; print('%d.%d' % sys.version_info[:2], end='')"],
    env={"PATH": os.defpath},
    text=True,
)
FLAGS = ("--all", "--enable", "--python-version", PYTHON, "--python-version", "3.99")

RUNNER = """
import os
from flamepy.runner import Runner

with Runner("who") as runner:
    print(runner.service(lambda: os.getuid())().get())
"""


@pytest.fixture(scope="module")
def prefix():
    with reachable_directory() as directory:
        prefix = Prefix(directory)
        prefix.install(*FLAGS)
        yield prefix


def start(prefix, name, log):
    unit = prefix.unit(name)
    assert unit["User"] == [USER.pw_name]
    env = {"PATH": os.defpath, "HOME": USER.pw_dir, **dict(it.split("=", 1) for it in unit["Environment"])}
    command, [directory] = as_unprivileged(*unit["ExecStart"]), unit["WorkingDirectory"]
    return subprocess.Popen(command, env=env, cwd=directory, stdout=log, stderr=log)


@contextlib.contextmanager
def services(prefix, port):
    with contextlib.ExitStack() as stack:
        path = prefix.directory / "services.log"
        stack.callback(lambda: print(path.read_text()))
        log = stack.enter_context(open(path, "wb"))
        for name in (MANAGER, CACHE, WORKER):
            stack.callback(stack.enter_context(start(prefix, name, log)).terminate)
        eventually(lambda: probe(port, "/readyz") == probe(port + 2, "/readyz") == 200, what="the services")
        yield lambda script: prefix.shell(script, FLAME_ENDPOINT=f"http://127.0.0.1:{port}")


def test_the_layout(prefix):
    commands = {MANAGER, WORKER, CACHE, "flame", "flmctl", "flmadm", "flmping", "flmexec", "uv"}
    commands |= {"flmping-service", "flmexec-service"}
    assert commands <= {path.name for path in (prefix / "bin").iterdir()}
    assert (prefix / f"lib/python{PYTHON}/site-packages/flamepy/__init__.py").is_file()
    assert stat.S_IMODE((prefix / "data").stat().st_mode) == 0o700
    assert {(prefix / name).owner() for name in ("data", "work", "certs")} == {USER.pw_name}
    links = [path.resolve() for path in prefix.path.rglob("*") if path.is_symlink()]
    assert [
        target for target in links if not target.is_relative_to(prefix.path) and "/usr/" not in str(target)
    ] == []


def test_tasks_cannot_replace_what_root_runs_or_writes(prefix):
    logs = [prefix.unit(name)["StandardOutput"][0].removeprefix("append:") for name in prefix.units()]
    for name in ("bin/flame", "sbin/flmenv.sh", f"lib/python{PYTHON}/site-packages/flamepy/util.py", *logs):
        parents = [it for it in (prefix / name).parents if it.is_relative_to(prefix.path)]
        for path in (prefix / name, *parents):
            status = path.stat()
            assert status.st_uid == os.geteuid(), path
            # Whoever can write to a directory can rename what is in it, unless it is sticky.
            assert status.st_mode & stat.S_ISVTX or not status.st_mode & 0o022 or not IS_ROOT, path


def test_systemd_accepts_the_units(prefix):
    assert prefix.units() == {MANAGER, WORKER, CACHE}
    verify = ["systemd-analyze", "verify", *prefix.unit_dir.iterdir()]
    done = subprocess.run(verify, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # It frowns on the user that the tests chose, and may remark on the machine's own units.
    assert [it for it in done.stderr.splitlines() if "flame" in it and "Special user nobody" not in it] == []
    for name in prefix.units():
        unit = prefix.unit(name)
        assert unit["ExecStart"] == [
            f"{prefix.path}/bin/{name}",
            "--config",
            f"{prefix.path}/conf/flame-cluster.yaml",
        ]
        assert f"FLAME_HOME={prefix.path}" in unit["Environment"]
        assert unit["WantedBy"] == ["multi-user.target"] and unit["Restart"] != []


def test_the_services_are_enabled_in_order(prefix):
    reload, *calls = prefix.calls()
    assert reload == "daemon-reload"
    enabled = [re.search(r"flame-[a-z-]+", call)[0] for call in calls if call.startswith("enable")]
    assert enabled[:3] == [MANAGER, CACHE, WORKER]


def test_flmenv_is_silent_and_can_be_read_twice(prefix):
    names = "FLAME_HOME FLAME_PYTHON_VERSION PATH PYTHONPATH FLAME_ENDPOINT UV_LINK_MODE"
    assert prefix.shell(f'source "$FLAME_HOME/sbin/flmenv.sh"; printenv {names}').splitlines() == [
        str(prefix.path),
        PYTHON,
        f"{prefix.path}/bin:{os.defpath}",
        f"{prefix.path}/lib/python{PYTHON}/site-packages",
        re.search(r"http://\S+", (prefix / "conf/flame-cluster.yaml").read_text())[0],
        "copy",
    ]
    chosen = prefix.shell(
        "printenv FLAME_PYTHON_VERSION PYTHONPATH", "--python-version", PYTHON, PYTHONPATH="/mine"
    )
    assert chosen.splitlines() == [PYTHON, f"{prefix.path}/lib/python{PYTHON}/site-packages:/mine"]


def test_flmenv_points_only_the_services_own_user_at_their_caches(prefix):
    script = f'source {prefix.path}/sbin/flmenv.sh; echo "$UV_CACHE_DIR" "$PIP_CACHE_DIR"'
    caches = subprocess.check_output(
        as_unprivileged("bash", "-c", script), env={"PATH": os.defpath}, cwd="/", text=True
    )
    assert caches.split() == [f"{prefix.path}/data/cache/{name}" for name in ("uv", "pip")]
    assert bool(prefix.shell('echo -n "${UV_CACHE_DIR-}"')) != IS_ROOT


def test_it_runs_tasks_unprivileged_and_an_upgrade_keeps_its_data(prefix):
    port, settings = free_ports(3), prefix / "conf/flame-cluster.yaml"
    edited = settings.read_text().replace(":8080", f":{port}").replace(":9090", f":{port + 2}")
    assert f"127.0.0.1:{port}" in edited and f"127.0.0.1:{port + 2}" in edited
    settings.write_text(edited)
    (prefix.directory / "who.py").write_text(RUNNER)
    cache = "python3 -c 'from flamepy.cache import *; print({})'"

    with services(prefix, port) as client:
        assert "10/10" in client("flmping -p")
        assert str(list(b"%d\n" % USER.pw_uid)) in client("flmexec -t 1 -c 'id -u'")
        assert client("python3 ../who.py") == f"{USER.pw_uid}\n"
        reference = client(cache.format('put_object("flmping/shared", "kept").encode().hex()')).strip()
        sessions, key = json.loads(client("flmctl list -s -o json")), client("printenv FLAME_API_KEY")

        before, calls = (prefix / "bin/flame").stat().st_ino, len(prefix.calls())
        prefix.install(*FLAGS)
        assert (prefix / "bin/flame").stat().st_ino != before
        assert len([call for call in prefix.calls()[calls:] if call.startswith("restart")]) == 3

    assert settings.read_text() == edited
    with services(prefix, port) as client:
        assert json.loads(client("flmctl list -s -o json")) == sessions
        assert prefix.shell("printenv FLAME_ENDPOINT") == f"http://127.0.0.1:{port}\n"
        assert client("printenv FLAME_API_KEY") == key
        assert client(cache.format(f'get_object(ObjectRef.decode(bytes.fromhex("{reference}")))')) == "kept\n"
        assert client("python3 ../who.py") == f"{USER.pw_uid}\n"
