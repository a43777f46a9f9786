"""The table, and the machine that it holds for."""

import os
import platform
import re
import statistics
import subprocess
import tempfile
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from suite.figures import PEERS, Figure, Unit
from suite.launch import Series
from suite.workload import CPUS, ONLY_SERIES, ROUNDS

SYSTEMS = ("Flame", *PEERS)
LEGEND = (
    f"Each value is the median of {ROUNDS} rounds after a warm-up, and every result is checked. Ray, Dask "
    "and Pool (`ProcessPoolExecutor`) run their nearest equivalent from Python, one task for each item; "
    "a lease is compared with an actor. Only Flame records its tasks on disk."
)
QUICK_WARNING = "**A smoke run: one round, at sizes far below those in the titles. The values mean little.**"


@dataclass
class Row:
    figure: Figure
    # By system. One whose workload failed is missing.
    rounds: dict[str, list[float]]

    @classmethod
    def of(cls, figure: Figure, results: dict[str, Series]) -> "Row":
        rounds = {
            system: results[workload][figure.series if system == "Flame" else ONLY_SERIES]
            for system, workload in figure.workloads().items()
            if workload in results
        }
        return cls(figure, rounds)

    def median(self, system: str) -> float | None:
        return statistics.median(self.rounds[system]) if system in self.rounds else None

    def ratio(self) -> float | None:
        flame, ray = self.median("Flame"), self.median("Ray")
        return flame / ray if flame is not None and ray else None

    def meets(self, bound: float) -> bool | None:
        value = self.ratio() if self.figure.against_ray else self.median("Flame")
        if value is None:
            return None
        return value >= bound if self.figure.more_is_better else value <= bound

    def as_json(self) -> dict[str, object]:
        figure = self.figure
        return {
            "name": figure.name,
            "unit": figure.unit,
            "rounds": self.rounds,
            "medians": {system: self.median(system) for system in figure.workloads()},
            "ratio_to_ray": self.ratio(),
            "bounds_are_ratios": figure.against_ray,
            "required": figure.required,
            "target": figure.target,
            "meets_required": self.meets(figure.required),
        }


def markdown(rows: list[Row], setting: dict[str, str], smoke: bool) -> str:
    header = ["Workload", *SYSTEMS, "Flame / Ray", "Required", "Target"]
    lines = [header, *(_cells(row, smoke) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    table = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
    facts = "\n".join(f"- {name}: {value}" for name, value in setting.items())
    return "\n\n".join([table, QUICK_WARNING if smoke else LEGEND, facts])


def describe_setting(peer_versions: dict[str, str]) -> dict[str, str]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    # A flush costs nothing on tmpfs, so a reader has to know where the store was.
    disk = subprocess.check_output(["df", "--output=fstype", tempfile.gettempdir()], text=True).split()[-1]
    versions = {"Flame": version("flamepy"), **peer_versions, "Python": platform.python_version()}
    return {
        "Hardware": f"{CPUS} CPUs ({model[1] if model else platform.machine()}), {memory:.0f} GiB of memory",
        "System": f"Linux {platform.release()}, state on {disk}, load {os.getloadavg()[0]:.1f} at the start",
        "Versions": ", ".join(f"{name} {number}" for name, number in versions.items()),
    }


def _cells(row: Row, smoke: bool) -> list[str]:
    figure, ratio = row.figure, row.ratio()

    def value(system: str) -> str:
        if (median := row.median(system)) is not None:
            return _show(median, figure.unit)
        return "failed" if system in figure.workloads() else ""

    def bound(limit: float | None) -> str:
        if limit is None:
            return ""
        amount = f"{limit:g} of Ray" if figure.against_ray else _show(limit, figure.unit)
        verdict = {True: ", met", False: ", **missed**", None: ""}[None if smoke else row.meets(limit)]
        return f"{'≥' if figure.more_is_better else '≤'} {amount}{verdict}"

    shown_ratio = "" if ratio is None else _digits(ratio)
    return [figure.title, *map(value, SYSTEMS), shown_ratio, bound(figure.required), bound(figure.target)]


def _show(value: float, unit: Unit) -> str:
    match unit:
        case "tasks/s":
            return f"{_digits(value)}/s"
        case "seconds":
            return f"{_digits(value * 1000)} ms"
        case "bytes":
            return f"{_digits(value / 1e6)} MB"
        case "share":
            return f"{_digits(value * 100)}%"
        case "times":
            return f"{_digits(value)} times"


def _digits(value: float) -> str:
    """Three significant ones."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 1000 else f"{rounded:g}"
