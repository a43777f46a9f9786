"""Gives each workload a process, a temporary directory and a time limit of its own."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

BENCH = Path(__file__).resolve().parent.parent
PEER_PYTHON = BENCH.parent / ".venvs/bench/bin/python"
# The only way in which a peer is ever run.
PEER_COMMAND = [str(BENCH / "loopback-only"), str(PEER_PYTHON)]
PEER_PACKAGES = {"Ray": "ray", "Dask": "distributed", "HyperQueue": "hyperqueue"}
LIMIT_SECONDS = 150
STOP_SECONDS = 20
LOG_LINES_SHOWN = 25

Series = dict[str, list[float]]


class Failed(Exception):
    pass


def is_peer(workload: str) -> bool:
    return workload.startswith("peers.")


def measure(workload: str, smoke: bool) -> Series:
    python = PEER_COMMAND if is_peer(workload) else [sys.executable]
    with tempfile.TemporaryDirectory(prefix="bench-", ignore_cleanup_errors=True) as scratch:
        result = Path(scratch, "result.json")
        log = Path(scratch, "output.log")
        command = [*python, "-m", "suite.measure", workload, "smoke" if smoke else "full", str(result)]
        if trouble := _run(command, _environment(scratch), log):
            last_lines = log.read_text(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
            raise Failed("\n  ".join([trouble, *last_lines]))
        series: Series = json.loads(result.read_text())
        return series


def peer_versions() -> dict[str, str]:
    """Also proves that the peers can be run at all."""
    if not PEER_PYTHON.exists():
        raise Failed(
            "the peers are not installed; from the repository's root, run\n"
            "  uv venv .venvs/bench && uv pip install --python .venvs/bench -r bench/requirements.txt"
        )
    program = "import sys; from importlib.metadata import version; print(*map(version, sys.argv[1:]))"
    command = [*PEER_COMMAND, "-c", program, *PEER_PACKAGES.values()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    if done.returncode != 0:
        raise Failed(f"cannot run the peers under bench/loopback-only:\n{done.stderr.strip()}")
    return dict(zip(PEER_PACKAGES, done.stdout.split(), strict=True))


def _environment(scratch: str) -> dict[str, str]:
    # Nothing may point at another cluster, and installed packages normally have their bytecode.
    dropped = ("FLAME_", "RAY_", "DASK_", "PYTHONDONTWRITEBYTECODE")
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith(dropped)},
        "FLAME_HOME": os.path.join(scratch, "home"),
        "PYTHONPATH": str(BENCH),
        # Despite its name, this makes Ray choose loopback on any system, and not look for a route out.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "TMPDIR": scratch,
    }


def _run(command: list[str], environment: dict[str, str], log: Path) -> str | None:
    """Returns what went wrong, if anything did."""
    # A Runner packs its directory and looks through it for edits, so the cluster's state must not be in it.
    directory = log.with_name("project")
    directory.mkdir()
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            env=environment,
            cwd=directory,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        status = process.wait(LIMIT_SECONDS)
        return f"it exited with status {status}" if status else None
    except subprocess.TimeoutExpired:
        return f"it was stopped after {LIMIT_SECONDS} s"
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(STOP_SECONDS)
        # Whatever it left behind would take CPU from the next workload.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
