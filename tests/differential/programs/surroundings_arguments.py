"""A task has the caller's command line, directory and import path."""

import argparse
import os
import sys
from pathlib import Path

from backends import pool

Path("run/library").mkdir(parents=True)
Path("run/library/plugin.py").write_text("NAME = 'plugin'")
Path("run/data.txt").write_text("data")
sys.path.insert(0, os.path.abspath("run/library"))
os.chdir("run")


def look():
    import plugin

    parser = argparse.ArgumentParser()
    parser.add_argument("--epochs", type=int)
    return sys.argv, parser.prog, parser.parse_known_args(), Path("data.txt").read_text(), plugin.NAME


with pool() as workers:
    print(workers.submit(look).result())
