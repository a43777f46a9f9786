"""Runs each file of tests in published/ with upstream's flamepy 0.6.0, against our cluster."""

from pathlib import Path

import pytest

SUITES = sorted((Path(__file__).parent / "published").glob("test_*.py"))


def test_the_published_package_is_not_ours(published):
    script = "import flamepy, importlib.util as u; print(flamepy.__version__, u.find_spec('flamepy._native'))"
    assert published("-c", script) == "0.6.0 None\n"


@pytest.mark.parametrize("suite", SUITES, ids=lambda path: path.stem.removeprefix("test_"))
def test_published_flamepy(published, suite, tmp_path):
    assert " passed" in published("-m", "pytest", suite, "--basetemp", tmp_path)
