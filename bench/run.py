"""Measures Flame beside its peers, prints Markdown tables, and saves the results."""

import argparse
import signal
import sys
import time
from pathlib import Path

from suite import launch, report, results, setting
from suite.figures import FIGURES, Figure


def figures_named(text: str) -> list[Figure]:
    names = [name.strip() for name in text.split(",")]
    known = [figure.name for figure in FIGURES]
    for name in names:
        if name not in known:
            raise argparse.ArgumentTypeError(f"there is no figure <{name}>; there are {', '.join(known)}")
    return [figure for figure in FIGURES if figure.name in names]


def parse_options() -> argparse.Namespace:
    names = ", ".join(figure.name for figure in FIGURES)
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The figures are {names}.")
    parser.add_argument("--smoke", action="store_true", help="one tiny round, to check that everything runs")
    parser.add_argument(
        "--only", type=figures_named, default=FIGURES, metavar="NAMES", help="figures, with commas between"
    )
    parser.add_argument(
        "--json",
        type=Path,
        metavar="FILE",
        help="merge the rows into this file (default: bench/results.json, or none with --smoke)",
    )
    options = parser.parse_args()
    if not (options.json or options.smoke):
        options.json = results.DEFAULT_FILE
    if options.json and not options.json.parent.is_dir():
        parser.error(f"--json: there is no directory {options.json.parent}")
    if options.json and options.json.exists():
        try:
            results.load(options.json)
        except (OSError, ValueError, LookupError, AttributeError, TypeError) as error:
            parser.error(f"{options.json} does not hold results: {error}")
    return options


def main() -> int:
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    workloads = {name for figure in options.only for name in figure.workloads()}
    try:
        facts = setting.describe(launch.peer_versions() if any(map(launch.is_peer, workloads)) else {})
    except launch.Failed as error:
        print(f"error: {error}", file=sys.stderr)
        return 1

    measured: dict[str, launch.Series] = {}
    rows = []
    began = time.monotonic()
    # A figure's systems run back to back, so that a change in the machine's load touches them alike.
    for figure in options.only:
        for workload in (name for name in figure.workloads() if name not in measured):
            measured[workload] = {}
            progress = f"{len(measured)}/{len(workloads)}, {time.monotonic() - began:.0f} s"
            print(f"[{progress}] {workload}", file=sys.stderr)
            try:
                measured[workload] = launch.measure(workload, options.smoke)
            except launch.Failed as error:
                print(f"error: {workload}: {error}", file=sys.stderr)
        rows.append(results.Row.of(figure, measured, facts, options.smoke))
        if options.json:
            results.merge(options.json, rows[-1])

    print(report.tables(rows))
    if failed := [row.figure.name for row in rows if not row.is_whole]:
        print(f"error: some rows failed; run them again with --only {','.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
