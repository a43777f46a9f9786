"""Arrays can be changed in place by a task and by the caller, alone or in a container, at any size."""

import numpy as np
from backends import pool


def double(array):
    array *= 2
    return array


def rollout(size):
    observations = np.ones((size, 2), order="F")
    return {"observations": observations, "again": observations, "rewards": [np.ones(size, np.float32)]}


with pool() as workers:
    for size in (4, 20_000, 600_000):
        sent = np.ones(size)
        result = workers.submit(double, sent).result()
        result += 1
        batch = workers.submit(rollout, size).result()
        batch["observations"] += 1
        batch["rewards"][0] *= 3
        print(
            sent.sum(),
            result.sum(),
            batch["again"].sum(),
            batch["again"].flags.fnc,
            batch["rewards"][0].sum(),
        )
