"""Random kills, freezes and partitions under load. CHAOS_FAULTS sets how many, and CHAOS_SEED which."""

import json
import os
import random
import subprocess
import sys

import pytest
from faults.network import ISOLATED
from harness import ROOT, clean_environment

FAULTS = int(os.environ.get("CHAOS_FAULTS", "12"))
TIME_LIMIT = 240 + 2 * FAULTS


@pytest.mark.timeout(TIME_LIMIT + 30)
def test_no_result_is_lost_or_delivered_twice(tmp_path):
    seed = os.environ.get("CHAOS_SEED") or str(random.randrange(1 << 32))
    print(f"CHAOS_SEED={seed} CHAOS_FAULTS={FAULTS}, with the servers' log in {tmp_path}", flush=True)
    env = {**clean_environment(tmp_path), "PYTHONPATH": str(ROOT / "tests")}
    # Where `ip` and `nft` are, which an ordinary user's PATH may lack.
    env["PATH"] += ":/usr/sbin:/sbin"
    chaos = [*ISOLATED, sys.executable, "-m", "faults.chaos", tmp_path, seed, str(FAULTS)]
    subprocess.run(chaos, env=env, cwd=tmp_path, check=True, timeout=TIME_LIMIT)

    totals = json.loads((tmp_path / "totals.json").read_text())
    print(totals)
    assert totals.pop("tasks") > 1000 and totals.pop("lease_calls") > 0
    assert totals == {
        "faults": FAULTS,
        "lost": 0,
        "delivered_twice": 0,
        "accepted_twice": 0,
        "wrong": 0,
        "not_as_recorded": 0,
        "lease_calls_run_twice": 0,
    }
    assert "panicked" not in (tmp_path / "servers.log").read_text(errors="replace")
