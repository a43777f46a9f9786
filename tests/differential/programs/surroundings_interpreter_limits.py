"""A task has the recursion limit and the limit on digits that the caller set."""

import sys

from backends import pool


def depth(n):
    return 1 + depth(n - 1) if n else 0


def look():
    return sys.getrecursionlimit(), depth(2500), len(str(10**5000))


sys.setrecursionlimit(3000)
sys.set_int_max_str_digits(6000)
with pool(1) as workers:
    print(workers.submit(look).result())
