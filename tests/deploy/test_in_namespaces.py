"""Runs each file of in_namespaces/ with a network of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
from faults.network import ISOLATED
from harness import ROOT, clean_environment

SUITES = sorted((Path(__file__).parent / "in_namespaces").glob("run_*.py"))


@pytest.mark.parametrize("suite", SUITES, ids=lambda path: path.stem.removeprefix("run_"))
def test_real_servers(suite, tmp_path):
    env = clean_environment(tmp_path / "home")
    # Where `ip` is, which an ordinary user's PATH may lack.
    env["PATH"] += ":/usr/sbin:/sbin"
    pytest_there = [*ISOLATED, sys.executable, "-m", "pytest", "-x", "--tb=short", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*pytest_there, "--basetemp", tmp_path / "inside", suite],
        env=env,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, f"{done.stdout}\n{done.stderr}"
