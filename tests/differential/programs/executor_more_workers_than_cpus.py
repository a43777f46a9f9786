"""All of `max_workers` run at once, though there are fewer CPUs, and no more than that."""

import os
from pathlib import Path

from backends import executor, wait_until

WORKERS = os.cpu_count() + 2


def meet(_):
    Path(f"{os.getpid()}.arrived").touch()
    wait_until(lambda: len(list(Path().glob("*.arrived"))) >= WORKERS)
    return os.getpid()


with executor(WORKERS) as workers:
    print(len(set(workers.map(meet, range(2 * WORKERS)))) == WORKERS)
