"""The servers' own log: its format and its level."""

import json
from datetime import datetime

import pytest
from harness import API_KEY


def log_of_a_run(cluster, **variables):
    cluster.up(env=variables)
    cluster.run("flmping", "-t", 1)
    cluster.stop()
    return cluster.log()


def test_logs_are_text_by_default(new_cluster):
    log = log_of_a_run(new_cluster(), RUST_LOG="")
    assert " INFO " in log
    assert not any(line.startswith("{") for line in log.splitlines())


@pytest.mark.parametrize(
    ("level", "expected", "hidden"),
    [
        ("", {"INFO"}, {"DEBUG", "TRACE"}),
        ("debug", {"INFO", "DEBUG"}, {"TRACE"}),
        ("error", set(), {"INFO", "WARN"}),
    ],
)
def test_every_line_is_json_at_the_level_asked_for(new_cluster, level, expected, hidden):
    log = log_of_a_run(new_cluster(), FLAME_LOG_FORMAT="json", RUST_LOG=level)
    records = [json.loads(line) for line in log.splitlines()]
    levels = {record["level"] for record in records}
    assert expected <= levels and not hidden & levels
    for record in records:
        assert datetime.strptime(record["timestamp"], "%Y-%m-%dT%H:%M:%S.%fZ")
    assert all(record["message"] for record in records if record["level"] == "INFO")
    assert API_KEY not in log


def test_a_level_can_be_set_for_one_part(new_cluster):
    log = log_of_a_run(new_cluster(), FLAME_LOG_FORMAT="json", RUST_LOG="flame_manager=info")
    assert {json.loads(line)["target"].split("::")[0] for line in log.splitlines()} == {"flame_manager"}
