"""Runs one workload in this process: `python -m suite.measure WORKLOAD smoke|full RESULT_FILE`."""

import importlib
import json
import signal
import sys
from pathlib import Path

from suite.workload import ONLY_SERIES, Workload

WARM_UP_FRACTION = 5


def measure(workload: Workload, smoke: bool) -> dict[str, list[float]]:
    size = workload.smoke_size if smoke else workload.full_size
    rounds = 1 if smoke else workload.rounds
    series: dict[str, list[float]] = {}
    with workload.prepare() as one_round:
        one_round(max(1, size // WARM_UP_FRACTION))
        for _ in range(rounds):
            values = one_round(size)
            for name, value in (values if isinstance(values, dict) else {ONLY_SERIES: values}).items():
                series.setdefault(name, []).append(value)
    return series


def main(name: str, mode: str, result_file: str) -> None:
    # A workload that is stopped still stops its cluster.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Only the end of the output is shown, and a failed command's own message comes before the traceback.
    sys.tracebacklimit = 3
    module, _, function = name.rpartition(".")
    workload: Workload = getattr(importlib.import_module(f"suite.{module}"), function)
    series = measure(workload, mode == "smoke")
    Path(result_file).write_text(json.dumps(series))


if __name__ == "__main__":
    main(*sys.argv[1:])
