"""Writes the saved results into docs/performance.md, README.md and docs/images/performance.svg."""

import argparse
import sys
from pathlib import Path

from suite import plot, report, results
from suite.figures import FIGURES
from suite.launch import BENCH

START = "<!-- bench:start -->"
END = "<!-- bench:end -->"
PICTURE = "images/performance.svg"


def with_block(page: Path, block: str) -> str:
    before, _, rest = page.read_text().partition(START)
    _, found, after = rest.partition(END)
    if not found:
        raise ValueError(f"{page} has no place for the figures; add the lines {START} and {END}")
    return f"{before}{START}\n\n{block}\n\n{END}{after}"


def publish(rows: list[results.Row], root: Path) -> None:
    performance = root / "docs/performance.md"
    readme = root / "README.md"
    # Nothing is written until all of it can be.
    texts = {
        performance: with_block(performance, f"![{plot.TITLE}]({PICTURE})\n\n{report.tables(rows)}"),
        readme: with_block(readme, report.headlines(rows)),
        root / "docs" / PICTURE: plot.svg(rows),
    }
    for path, text in texts.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--json", type=Path, default=results.DEFAULT_FILE, metavar="FILE", help="default: bench/results.json"
    )
    parser.add_argument("--root", type=Path, default=BENCH.parent, help="default: this repository")
    options = parser.parse_args()
    try:
        rows = results.load(options.json)
        publish(rows, options.root)
    except (OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    whole = {row.figure.name for row in rows if row.is_whole}
    if lacking := [figure.name for figure in FIGURES if figure.name not in whole]:
        print(f"warning: some rows lack values; run with --only {','.join(lacking)}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
