"""The published clients of Flame 0.6 on the compatible protocol."""

import os
import subprocess
from collections.abc import Iterator

from suite.flame.cluster import built, running_cluster
from suite.workload import Round, workload


@workload(full=1000, smoke=20, rounds=2)
def flamepy_rate() -> Iterator[Round]:
    command = [str(built(".venvs/published/bin/python")), "-m", "suite.scripts.doubling_client"]
    with running_cluster():
        # It reads ~/.flame/flame.yaml whatever FLAME_HOME says.
        environment = {**os.environ, "HOME": os.environ["FLAME_HOME"]}
        pipe = subprocess.PIPE
        with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True) as client:

            def measure(count: int) -> float:
                print(count, file=client.stdin, flush=True)
                return float(next(client.stdout or iter(())))

            yield measure


@workload(full=10_000, smoke=50)
def flame_rs_rate() -> Iterator[Round]:
    program = built("target/release/published-flame-rs")
    with running_cluster():
        yield lambda count: float(subprocess.check_output([program, "rate", str(count)]))
