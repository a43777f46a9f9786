import shutil
import subprocess

import pytest
from harness import ROOT


@pytest.fixture(scope="session")
def go_programs(tmp_path_factory):
    """The directory of the examples, and of the `probe` in sdk/go/internal."""
    assert shutil.which("go"), "these tests need Go 1.26 or later on PATH"
    directory = tmp_path_factory.mktemp("go")
    command = ["go", "build", "-ldflags=-s", "-o", directory, "./examples/...", "./internal/probe"]
    subprocess.run(command, cwd=ROOT / "sdk/go", check=True)
    return directory


@pytest.fixture
def probe(go_programs):
    return go_programs / "probe"
