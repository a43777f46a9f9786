"""Each script in `programs` prints the same on Flame as on a `ProcessPoolExecutor`.

To add one, add a file that takes its pool from `backends`. It starts in an empty directory.
"""

import contextlib
import functools
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from harness import BIN, clean_environment

HERE = Path(__file__).parent

STARTER = """
import os, resource, signal
from flamepy.runner import Runner

os.umask(0o027)
for ignored in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT):
    signal.signal(ignored, signal.SIG_IGN)
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1, signal.SIGALRM])
resource.setrlimit(resource.RLIMIT_NOFILE, (777, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
with Runner("starter") as runner:
    runner.service(os.getpid)().get()
"""
STARTER_VARIABLES = {
    "ONLY_THE_STARTER": "1",
    "STAGE": "starter",
    "TZ": "AAA-11",
    "PYTHONDONTWRITEBYTECODE": "1",
    "PYTHONFAULTHANDLER": "1",
    "PYTHONHASHSEED": "1",
    "PYTHONINTMAXSTRDIGITS": "700",
    "PYTHONIOENCODING": "latin-1",
    "PYTHONUTF8": "1",
    "PYTHONWARNINGS": "ignore",
}


def programs_and_backends():
    for program in sorted(HERE.glob("programs/*.py")):
        needs_executor = re.search(r"^from backends import .*\bexecutor\b", program.read_text(), re.MULTILINE)
        for backend in ["executor"] if needs_executor else ["executor", "runner"]:
            yield pytest.param(program, backend, id=f"{program.stem}-{backend}")


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    """A local cluster is running, started by a process that no task should take after."""
    env = clean_environment(tmp_path_factory.mktemp("local"))
    env = {name: value for name, value in env.items() if name not in STARTER_VARIABLES}
    try:
        subprocess.run(
            [sys.executable, "-c", STARTER, "--of-the-starter"],
            cwd=tmp_path_factory.mktemp("starter"),
            env={**env, **STARTER_VARIABLES},
            check=True,
        )
        yield env
    finally:
        subprocess.run([BIN / "flame", "down"], env=env, check=True, capture_output=True)


@pytest.fixture(scope="module")
def output_of(env, tmp_path_factory):
    @functools.cache
    def run(program, backend):
        directory = tmp_path_factory.mktemp(backend)
        shutil.copy(HERE / "backends.py", directory)
        shutil.copy(program, directory / "main.py")
        # Standard error is left to pytest, which shows it with a failure.
        with subprocess.Popen(
            [sys.executable, "main.py", "--epochs", "3", "two words"],
            cwd=directory,
            env={**env, "BACKEND": backend},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                output = process.communicate(timeout=60)[0]
            finally:
                # A process pool's workers would outlive a program that hung.
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        assert process.returncode == 0, f"it failed on {backend}, after printing:\n{output}"
        assert output, f"it printed nothing on {backend}"
        return output

    return run


@pytest.mark.parametrize(("program", "backend"), list(programs_and_backends()))
def test_a_program_prints_what_it_does_on_a_process_pool(output_of, program, backend):
    expected = output_of(program, "processes")
    assert output_of(program, backend).splitlines() == expected.splitlines()
