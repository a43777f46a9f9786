"""An object that the script takes from a module is the one that the module's own functions use."""

from pathlib import Path

from backends import pool

Path("tables.py").write_text("""
import types

NOTHING = object()
TABLE = {}
SETTINGS = {"rate": 1}
STEPS = ["warm up"]
stats = types.SimpleNamespace(calls=0)

def find():
    return NOTHING

def load():
    TABLE["a"] = 1
    stats.calls += 1
""")

import os  # noqa: E402
from os import environ  # noqa: E402

from tables import NOTHING, SETTINGS, STEPS, TABLE, find, load, stats  # noqa: E402

SETTINGS["rate"] = 2
STEPS.clear()


def look():
    load()
    environ["STEP"] = "loaded"
    return find() is NOTHING, TABLE, stats.calls, SETTINGS, STEPS, os.getenv("STEP")


with pool(1) as workers:
    print([workers.submit(look).result() for _ in range(2)])
