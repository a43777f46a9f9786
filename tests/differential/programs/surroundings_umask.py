"""What a task creates has the permissions that the caller's umask gives."""

import os
from pathlib import Path

from backends import pool


def create(directory):
    directory.mkdir()
    (directory / "file").touch()
    return [oct(path.stat().st_mode & 0o777) for path in (directory, directory / "file")]


for mask in (0o002, 0o077):
    os.umask(mask)
    with pool(1) as workers:
        print(workers.submit(create, Path(str(mask))).result())
