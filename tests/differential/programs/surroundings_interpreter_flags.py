"""A task has the flags and `PYTHON*` variables that the caller's interpreter started with."""

import sys

from backends import pool, restart_with

restart_with("-B", "-Xutf8", "-Wignore::FutureWarning", PYTHONHASHSEED="42")


def look():
    return (
        sys.dont_write_bytecode,
        sys.flags.utf8_mode,
        sys.warnoptions,
        hash("text"),
        list({"left", "right", "up", "down"}),
    )


with pool(1) as workers:
    print(workers.submit(look).result())
