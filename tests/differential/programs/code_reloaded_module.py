"""A pool that is made after a module is reloaded runs the new code."""

import importlib
from pathlib import Path

from backends import pool

for source in ["def reward(): return 1", "def reward(): return 1000"]:
    Path("rewards.py").write_text(source)
    importlib.invalidate_caches()
    rewards = importlib.reload(importlib.import_module("rewards"))
    with pool(1) as workers:
        print(workers.submit(rewards.reward).result())
