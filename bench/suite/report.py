"""Rows as Markdown."""

import math
from collections import Counter
from collections.abc import Iterable

from suite.figures import FLAME, PEERS, Unit
from suite.results import Row

SMOKE_WARNING = "**A smoke run: one round, at sizes far below those in the titles. The values mean little.**"


def tables(rows: list[Row]) -> str:
    beside_ray = [row for row in rows if row.figure.is_beside_ray]
    others = [row for row in rows if not row.figure.is_beside_ray]
    parts = [
        _table(
            ["Workload", FLAME, *PEERS, "Flame / Ray", "Required", "Aim"],
            ([row.figure.title, *_values(row, FLAME, *PEERS), *_verdicts(row)] for row in beside_ray),
        ),
        _table(
            ["Workload", FLAME, "Beside", "Ratio", "Required", "Aim"],
            ([row.figure.title, *_values(row, FLAME), _peers(row), *_verdicts(row)] for row in others),
        ),
        _warning(rows),
        _settings(rows),
    ]
    return "\n\n".join(filter(None, parts))


def headlines(rows: list[Row]) -> str:
    cells = ([row.figure.headline, *_values(row, FLAME, "Ray")] for row in rows if row.figure.headline)
    return "\n\n".join(filter(None, [_table(["Workload", FLAME, "Ray"], cells), _warning(rows)]))


def digits(value: float) -> str:
    """Three significant ones."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 1000 else f"{rounded:g}"


def _table(header: list[str], cells: Iterable[list[str]]) -> str:
    head, *body = (f"| {' | '.join(line)} |" for line in (header, *cells))
    return "\n".join([head, "|---" * len(header) + "|", *body]) if body else ""


def _warning(rows: list[Row]) -> str:
    return SMOKE_WARNING if any(row.is_smoke for row in rows) else ""


def _settings(rows: list[Row]) -> str:
    """Those of the run that gave most rows, then how each other run differs."""
    runs = [run for run, _ in Counter(tuple(row.setting.items()) for row in rows).most_common()]
    lines = [f"- {name}: {value}" for run in runs[:1] for name, value in run]
    for run in runs[1:]:
        names = ", ".join(f"`{row.figure.name}`" for row in rows if row.setting == dict(run))
        differences = "; ".join(value for name, value in run if (name, value) not in runs[0])
        lines.append(f"- Run apart, with their own peers: {names} ({differences})")
    return "\n".join(lines)


def _values(row: Row, *systems: str) -> list[str]:
    def value(system: str) -> str:
        median = row.median(system)
        if median is not None:
            return _show(median, row.figure.unit)
        return "failed" if system in row.figure.systems() else ""

    return [value(system) for system in systems]


def _peers(row: Row) -> str:
    return ", ".join(f"{peer}: {_values(row, peer)[0]}" for peer in row.figure.peers)


def _verdicts(row: Row) -> list[str]:
    figure = row.figure
    ratio = row.ratio()
    margin = row.margin()

    def bound(limit: float | None, missed: str) -> str:
        if limit is None:
            return ""
        amount = digits(limit) if figure.relative else _show(limit, figure.unit)
        verdict = {True: ", met", False: f", {missed}", None: ""}[row.meets(limit)]
        return f"{'≥' if figure.more_is_better else '≤'} {amount}{verdict}"

    shown = "" if ratio is None else digits(ratio) + ("" if margin is None else f" ± {margin:.2f}")
    return [shown, bound(figure.required, "**missed**"), bound(figure.target, "not met")]


def _show(value: float, unit: Unit) -> str:
    if math.isinf(value):
        return "not reached"
    match unit:
        case "tasks/s":
            return f"{digits(value)}/s"
        case "seconds" if value < 2e-4:
            return f"{digits(value * 1e6)} µs"
        case "seconds" if value < 1:
            return f"{digits(value * 1e3)} ms"
        case "seconds":
            return f"{digits(value)} s"
        case "bytes":
            return f"{digits(value / 1e6)} MB"
        case "share":
            return f"{digits(value * 100)}%"
        case "times":
            return f"{digits(value)} times"
