"""The self-check: runs a function, a chain of calls and a stateful object on the cluster."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

from flamepy.core.types import FlameContext, short_name
from flamepy.runner import _self_check
from flamepy.runner.runner import Runner


@dataclasses.dataclass(frozen=True)
class RunnerE2EResult:
    app_name: str
    template: str | None
    workdir: str
    function_results: list[int]
    chained_result: int
    stateful_result: int


def run_runner_e2e(
    name: str | None = None,
    tasks: int = 4,
    python_version: str | None = None,
    dependencies: Sequence[str] | None = None,
    workdir: str | os.PathLike[str] | None = None,
    keep_workdir: bool = False,
) -> RunnerE2EResult:
    """Raises if the cluster fails or gives a wrong answer. A `workdir` that was given is never removed."""
    if tasks < 1:
        raise ValueError("tasks must be at least 1")
    name = name or short_name("runner-e2e")
    with (
        _inside(workdir, keep_workdir) as directory,
        Runner(name, True, dependencies, python_version) as runner,
    ):
        square = runner.service(_self_check.square)
        add = runner.service(_self_check.add)
        squares = runner.get(square(number) for number in range(tasks))
        _expect("the function", squares, [number**2 for number in range(tasks)])
        chained = add(square(tasks), square(tasks + 1)).get()
        _expect("the chain of calls", chained, tasks**2 + (tasks + 1) ** 2)
        tally = runner.service(_self_check.Tally())
        total = runner.get(tally.add(amount) for amount in (1, 2, 3))[-1]
        _expect("the stateful object", total, 6)
    return RunnerE2EResult(name, FlameContext().runner.template, directory, squares, chained, total)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="flamepy-runner-e2e", description=__doc__)
    parser.add_argument("--name", help="the application's name (default: a random one)")
    parser.add_argument("--tasks", type=int, default=4, help="calls of the function (default: 4)")
    parser.add_argument("--python-version", help="the tasks' Python (default: this one)")
    parser.add_argument("--dependency", action="append", help="a requirement to install; may be repeated")
    parser.add_argument("--workdir", help="the directory to run from (default: a temporary one)")
    parser.add_argument("--keep-workdir", action="store_true", help="keep the temporary directory")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")
    asked = parser.parse_args(argv)
    try:
        result = run_runner_e2e(
            asked.name, asked.tasks, asked.python_version, asked.dependency, asked.workdir, asked.keep_workdir
        )
    except Exception as error:
        print(f"Flame Runner cluster e2e failed: {error}", file=sys.stderr)
        return 1
    if asked.json:
        print(json.dumps(dataclasses.asdict(result), indent=2))
    else:
        print("Flame Runner cluster e2e passed")
    return 0


@contextlib.contextmanager
def _inside(workdir: str | os.PathLike[str] | None, keep: bool) -> Iterator[str]:
    previous = os.getcwd()
    directory = os.path.abspath(workdir or tempfile.mkdtemp(prefix="flame-runner-e2e-"))
    os.makedirs(directory, exist_ok=True)
    os.chdir(directory)
    try:
        yield directory
    finally:
        os.chdir(previous)
        if not workdir and not keep:
            shutil.rmtree(directory, ignore_errors=True)


def _expect(what: str, got: Any, expected: Any) -> None:
    if got != expected:
        raise RuntimeError(f"{what} gave {got}, not {expected}")


if __name__ == "__main__":
    sys.exit(main())
