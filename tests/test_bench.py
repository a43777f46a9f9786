"""The benchmarks' results file, and what is published from it."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from harness import ROOT

PAGE = "before\n<!-- bench:start -->\nstale\n<!-- bench:end -->\nafter\n"


def bench(script, *arguments):
    command = [sys.executable, ROOT / "bench" / script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=200)


def row(run="first", **rounds):
    return {"rounds": rounds, "setting": {"Hardware": "2 CPUs", "Run": run}, "smoke": False}


@pytest.fixture
def saved(tmp_path):
    (tmp_path / "docs").mkdir()
    for page in ("README.md", "docs/performance.md"):
        (tmp_path / page).write_text(PAGE)
    rows = {
        "ping": row(Flame=[9e5, 1e6, 2e6], Ray=[1000], Dask=[500]),
        "stateful-call": row(Flame=[0.002], Ray=[0.001], Dask=[0.003]),
        "watched-ping": row("second", Flame=[98, 196] * 3, neither=[100, 200] * 3),
    }
    (tmp_path / "results.json").write_text(json.dumps(rows))
    return tmp_path / "results.json"


def test_publishing_fills_the_marked_places_and_judges_each_row(saved, tmp_path):
    done = bench("publish.py", "--json", saved, "--root", tmp_path)
    assert done.returncode == 0 and "--only ping," in done.stderr
    page, readme = (tmp_path / "docs/performance.md").read_text(), (tmp_path / "README.md").read_text()
    assert page.startswith("before\n") and page.endswith("\nafter\n") and "stale" not in page
    assert "| 1,000,000/s | 1,000/s | 500/s | failed | 1,000 | ≥ 300, met |" in page
    assert "| 2 ms | 1 ms | 3 ms |  | 2 | ≤ 0.8, **missed** |" in page
    assert "| 147/s | neither: 150/s | 0.98 ± 0.00 | ≥ 0.95, met |" in page
    assert "`watched-ping` (second)" in page
    assert "| 1,000,000/s | 1,000/s |\n" in readme and "2 ms" not in readme
    picture = ElementTree.parse(tmp_path / "docs/images/performance.svg")
    assert [bar.get("class") for bar in picture.findall("{*}rect")] == ["paper", "ahead", "behind"]


def test_a_page_without_markers_stops_all_publishing(saved, tmp_path):
    (tmp_path / "README.md").write_text("no markers")
    done = bench("publish.py", "--json", saved, "--root", tmp_path)
    assert done.returncode == 1 and "README.md has no place for the figures" in done.stderr
    assert (tmp_path / "docs/performance.md").read_text() == PAGE


def test_a_partial_run_is_merged_into_the_saved_rows(saved):
    before = json.loads(saved.read_text())
    done = bench("run.py", "--smoke", "--only", "patch-read", "--json", saved)
    assert done.returncode == 0, done.stderr
    after = json.loads(saved.read_text())
    assert after.pop("patch-read")["rounds"]["Flame"][0] > 0
    assert after == before
