"""Measures Flame beside Ray, Dask and the standard process pool, and prints a Markdown table."""

import argparse
import json
import signal
import sys
import time
from pathlib import Path

from suite import launch, report
from suite.figures import FIGURES, Figure


def figures_named(text: str) -> list[Figure]:
    names = [name.strip() for name in text.split(",")]
    known = [figure.name for figure in FIGURES]
    for name in names:
        if name not in known:
            raise argparse.ArgumentTypeError(f"there is no figure <{name}>; there are {', '.join(known)}")
    return [figure for figure in FIGURES if figure.name in names]


def main() -> int:
    names = ", ".join(figure.name for figure in FIGURES)
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The figures are {names}.")
    parser.add_argument("--smoke", action="store_true", help="one tiny round, to check that everything runs")
    parser.add_argument(
        "--only", type=figures_named, default=FIGURES, metavar="NAMES", help="figures, with commas between"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every round's value here")
    options = parser.parse_args()
    if options.json and not options.json.parent.is_dir():
        parser.error(f"--json: there is no directory {options.json.parent}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    with_peers = any(figure.peers for figure in options.only)
    try:
        setting = report.describe_setting(launch.peer_versions() if with_peers else {})
    except launch.Failed as error:
        print(f"error: {error}", file=sys.stderr)
        return 1

    # A figure's systems run back to back, so that a change in the machine's load touches them alike.
    workloads = dict.fromkeys(name for figure in options.only for name in figure.workloads().values())
    results, began = {}, time.monotonic()
    for number, workload in enumerate(workloads, 1):
        print(f"[{number}/{len(workloads)}, {time.monotonic() - began:.0f} s] {workload}", file=sys.stderr)
        try:
            results[workload] = launch.measure(workload, options.smoke)
        except launch.Failed as error:
            print(f"error: {workload}: {error}", file=sys.stderr)

    rows = [report.Row.of(figure, results) for figure in options.only]
    print(report.markdown(rows, setting, options.smoke))
    if options.json:
        document = {"smoke": options.smoke, "setting": setting, "figures": [row.as_json() for row in rows]}
        options.json.write_text(json.dumps(document, indent=2) + "\n")
    return 0 if len(results) == len(workloads) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
