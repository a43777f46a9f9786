"""Processes draw different numbers from `random`'s functions, and a seed set in a task reaches them."""

import os
import random
from pathlib import Path
from random import gauss, getrandbits

from backends import pool, wait_until


def draw(_):
    Path(f"{os.getpid()}.arrived").touch()
    wait_until(lambda: len(list(Path().glob("*.arrived"))) == 2)
    return getrandbits(64)


def seeded(seed):
    random.seed(seed)
    return getrandbits(16), gauss(0, 1)


with pool(2) as workers:
    draws = [workers.submit(draw, number) for number in range(2)]
    print(len({future.result() for future in draws}), list(workers.map(seeded, [1, 1, 2])))
