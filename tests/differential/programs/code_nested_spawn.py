"""A task can spawn, as users of CUDA must, a pool over a function of the script."""

import multiprocessing

from backends import pool


def cube(x):
    return x**3


def sweep():
    with multiprocessing.get_context("spawn").Pool(1) as inner:
        return inner.map_async(cube, range(4)).get(20)


if __name__ == "__main__":
    with pool(1) as workers:
        print(workers.submit(sweep).result())
