import subprocess
import sys
import textwrap
import time
from pathlib import Path

import cloudpickle
import pytest
from flamepy.runner import Runner
from harness import BIN, clean_environment
from pyarrow import flight


@pytest.fixture
def project(tmp_path, monkeypatch):
    """An empty current directory, which is what a Runner packs."""
    directory = tmp_path / "project"
    directory.mkdir()
    monkeypatch.chdir(directory)
    return directory


@pytest.fixture
def runner(cluster, project, request):
    # No worker can import a test module, so what it defines travels by value, as a script's code does.
    cloudpickle.register_pickle_by_value(request.module)
    with Runner("tests", fail_if_exists=True) as runner:
        yield runner
    cloudpickle.unregister_pickle_by_value(request.module)


@pytest.fixture
def stored(cluster):
    """Counts an application's objects in the cache, apart from its package."""
    with flight.connect(cluster.cache_endpoint) as client:

        def count(application):
            keys = [info.endpoints[0].ticket.ticket.decode() for info in client.list_flights()]
            return sum(key.startswith(f"{application}/") and "/pkg/" not in key for key in keys)

        yield count


@pytest.fixture
def gate(tmp_path):
    """Holds tasks until the test opens it."""
    arrivals, opened = tmp_path / "arrivals", tmp_path / "opened"
    arrivals.mkdir()

    class Gate:
        def wait(self):
            import os

            (arrivals / str(os.getpid())).touch()
            while not opened.exists():
                time.sleep(0.01)

        def open(self):
            opened.touch()

        def arrived(self):
            """The id of a process that waits."""
            from harness import eventually

            return int(eventually(lambda: next(arrivals.iterdir(), None), what="a task at the gate").name)

    return Gate()


class Scripts:
    """Runs Python programs in a directory, as a user would."""

    def __init__(self, directory: Path, env):
        self.directory, self.env, self._started = directory, env, []

    def write(self, name, source):
        path = self.directory / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(source))

    def run(self, source, *, name="main.py", env=None):
        self.write(name, source)
        return self.command(sys.executable, name, env=env)

    def command(self, *words, env=None, input=None, check=True):
        done = subprocess.run(
            words,
            cwd=self.directory,
            env={**self.env, **(env or {})},
            input=input,
            capture_output=True,
            text=True,
        )
        assert not check or done.returncode == 0, f"{done.stdout}\n{done.stderr}"
        return done

    def start(self, source):
        self.write("main.py", source)
        process = subprocess.Popen(
            [sys.executable, "-u", "main.py"],
            cwd=self.directory,
            env=self.env,
            stdout=subprocess.PIPE,
            text=True,
        )
        self._started.append(process)
        return process

    def stop(self):
        for process in self._started:
            process.kill()
            process.communicate()


@pytest.fixture(scope="session")
def shared_local_env(tmp_path_factory):
    env = clean_environment(tmp_path_factory.mktemp("local"))
    yield env
    subprocess.run([BIN / "flame", "down"], env=env, check=True, capture_output=True)


@pytest.fixture
def scripts_for(project):
    made = []

    def make(env):
        made.append(Scripts(project, env))
        return made[-1]

    yield make
    for scripts in made:
        scripts.stop()


@pytest.fixture
def local(scripts_for, shared_local_env):
    """With nothing configured, so that tasks use the script's own interpreter and directory."""
    return scripts_for(shared_local_env)


@pytest.fixture
def remote(scripts_for, shared_cluster):
    """With a configured endpoint, so that the script's directory is packed."""
    return scripts_for(shared_cluster.env)


@pytest.fixture(params=["local", "remote"])
def scripts(request):
    return request.getfixturevalue(request.param)
