"""Cached functions recurse through their caches, keep their options, and stay warm between calls."""

import functools

from backends import pool


@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


@functools.lru_cache(maxsize=2, typed=True)
def kind(value):
    """Names the type."""
    return type(value).__name__


def work(n):
    return (
        fibonacci(n),
        tuple(fibonacci.cache_info()),
        kind(1),
        kind(1.0),
        kind.cache_parameters(),
        kind.__doc__,
    )


with pool(1) as workers:
    print(*workers.map(work, [80, 81]), sep="\n")
    print(workers.submit(fibonacci, 90).result())
print(fibonacci.cache_info())
