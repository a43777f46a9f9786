"""Decorators keep their state between calls, and the names and signatures of what they wrap."""

import contextlib
import functools
import inspect

from backends import pool


def counted(function):
    calls = 0

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        nonlocal calls
        calls += 1
        wrapper.history.append(args)
        return calls, function(*args, **kwargs)

    wrapper.history = []
    return wrapper


class Memoized:
    def __init__(self, function):
        functools.update_wrapper(self, function)
        self.known = {}

    def __call__(self, key):
        return self.known.setdefault(key, self.__wrapped__(key))


@Memoized
def square(x):
    return x * x


@contextlib.contextmanager
def offset():
    yield 100


@counted
def evaluate(x: int, *, scale=2):
    with offset() as base:
        return (
            base + square(x) * scale,
            dict(square.known),
            list(evaluate.history),
            str(inspect.signature(evaluate)),
        )


with pool(1) as workers:
    for x in range(3):
        print(workers.submit(evaluate, x).result())
print(evaluate.history, square.known)
