"""Under `python -O`, a module that a task imports has no assertions."""

from pathlib import Path

from backends import pool, restart_with

restart_with("-O")
Path("checks.py").write_text("ENABLED = __debug__")


def look():
    import checks

    return checks.ENABLED


with pool(1) as workers:
    print(workers.submit(look).result())
