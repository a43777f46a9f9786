"""Measured rows, and the file that keeps them between runs."""

import json
import math
import statistics
from dataclasses import dataclass
from pathlib import Path

from suite.figures import FIGURES, FLAME, Figure, source
from suite.launch import BENCH, Series

DEFAULT_FILE = BENCH / "results.json"
# With fewer pairs of rounds, their spread says too little about the error of their ratio.
PAIRS_FOR_A_MARGIN = 6


@dataclass
class Row:
    """All of a row comes from one run, so a rerun never sets Flame beside an older peer."""

    figure: Figure
    # By system. One whose workload failed is missing.
    rounds: dict[str, list[float]]
    setting: dict[str, str]
    is_smoke: bool

    @classmethod
    def of(cls, figure: Figure, measured: dict[str, Series], setting: dict[str, str], smoke: bool) -> "Row":
        sources = {system: source(name) for system, name in figure.systems().items()}
        rounds = {
            system: measured[workload][series]
            for system, (workload, series) in sources.items()
            if series in measured.get(workload, {})
        }
        return cls(figure, rounds, setting, smoke)

    @property
    def is_whole(self) -> bool:
        return self.rounds.keys() >= self.figure.systems().keys()

    def median(self, system: str) -> float | None:
        return statistics.median(self.rounds[system]) if system in self.rounds else None

    def ratio(self) -> float | None:
        """Flame's value over its first peer's."""
        if logs := self._paired_logs():
            return math.exp(statistics.mean(logs))
        flame = self.median(FLAME)
        peer = self.median(self.figure.baseline)
        return flame / peer if flame and peer and math.isfinite(flame + peer) else None

    def margin(self) -> float | None:
        """Two standard errors of the ratio."""
        logs = self._paired_logs()
        if len(logs) < PAIRS_FOR_A_MARGIN:
            return None
        return math.exp(statistics.mean(logs)) * 2 * statistics.stdev(logs) / math.sqrt(len(logs))

    def meets(self, bound: float) -> bool | None:
        value = self.ratio() if self.figure.relative else self.median(FLAME)
        if value is None or self.is_smoke:
            return None
        return value >= bound if self.figure.more_is_better else value <= bound

    def _paired_logs(self) -> list[float]:
        if not (self.figure.is_paired and self.is_whole):
            return []
        pairs = zip(self.rounds[FLAME], self.rounds[self.figure.baseline], strict=True)
        return [math.log(flame / peer) for flame, peer in pairs]


def load(path: Path) -> list[Row]:
    """In the order of `FIGURES`, without any that have left it."""
    saved = json.loads(path.read_text())
    rows = []
    for figure in FIGURES:
        if entry := saved.get(figure.name):
            rows.append(Row(figure, entry["rounds"], entry["setting"], entry["smoke"]))
    return rows


def merge(path: Path, row: Row) -> None:
    """A row that failed does not replace one that is whole."""
    rows = {old.figure.name: old for old in (load(path) if path.exists() else [])}
    if row.is_whole or not rows.get(row.figure.name, row).is_whole:
        rows[row.figure.name] = row
    lines = []
    for figure in FIGURES:
        if kept := rows.get(figure.name):
            entry = {"rounds": kept.rounds, "setting": kept.setting, "smoke": kept.is_smoke}
            lines.append(f'  "{figure.name}": {json.dumps(entry)}')
    unfinished = path.with_name(f"{path.name}.new")
    unfinished.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    unfinished.replace(path)
