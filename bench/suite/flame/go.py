"""The Go SDK."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from suite.flame.cluster import ROOT, running_cluster
from suite.workload import Round, check, workload


@workload(full=1_000_000, smoke=10_000)
def ping() -> Iterator[Round]:
    """By the program's own clock, which runs from the first submission to the last result."""
    with tempfile.TemporaryDirectory() as directory:
        program = Path(directory, "ping")
        subprocess.run(["go", "build", "-o", program, "./examples/ping"], cwd=ROOT / "sdk/go", check=True)

        def measure(count: int) -> float:
            printed = subprocess.check_output([program, "-t", str(count)], text=True)
            fields = dict(re.findall(r"^(\w+): +(\S+)", printed, re.MULTILINE))
            check(fields["Succeeded"], f"{count}/{count}")
            return float(fields["Throughput"])

        with running_cluster():
            yield measure
