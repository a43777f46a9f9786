"""A task can run process pools and thread pools of its own over the script's functions and classes."""

import dataclasses
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

from backends import pool

BASE = 10


@dataclasses.dataclass
class Score:
    value: int


def score(x):
    return Score(BASE + x)


def sweep(count):
    context = multiprocessing.get_context("fork")
    with context.Pool(2) as inner:
        scores = inner.map(score, range(count))
    with ProcessPoolExecutor(2, context) as inner:
        scores += inner.map(score, range(count))
    with ThreadPoolExecutor(2) as inner:
        scores += inner.map(score, range(count))
    with context.Manager() as manager:
        return list(manager.list(scores))


with pool(1) as workers:
    print(list(workers.map(sweep, [1, 2])))
