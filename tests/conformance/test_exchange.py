"""Objects written by either flamepy are read by the other."""

import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parent / "exchange.py"


@pytest.fixture
def ours(conformance_cluster):
    return lambda *arguments: conformance_cluster.run(sys.executable, *arguments).stdout


def exchange(writer, reader):
    refs = writer(SCRIPT, "write")
    assert reader(SCRIPT, "check", refs) == "all read\n"
    assert reader(SCRIPT, "amend", refs) == "['replaced', 'patched']\n"


def test_published_reads_what_ours_writes(ours, published):
    exchange(ours, published)


def test_ours_reads_what_published_writes(ours, published):
    exchange(published, ours)


def test_ours_reads_the_files_that_published_writes_itself(ours, published, conformance_cluster):
    storage = {"FLAME_CACHE_STORAGE": str(conformance_cluster.home / "data/objects")}
    exchange(lambda *arguments: published(*arguments, env=storage), ours)
