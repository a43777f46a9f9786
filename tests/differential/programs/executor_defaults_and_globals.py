"""A default or a class attribute is the global that it was set from, even if another call brought that."""

import dataclasses

from backends import executor

MISSING = object()
CACHE = {}


@dataclasses.dataclass
class Options:
    limit: object = MISSING


class Store:
    entries = CACHE


def first():
    return MISSING is None, len(CACHE)


def is_missing(limit=MISSING, *, other=MISSING):
    return limit is MISSING, other is MISSING, Options().limit is MISSING


def remember(cache=CACHE):
    cache["a"] = 1
    Store.entries["b"] = 2
    return CACHE


with executor(1) as workers:
    for function in (first, is_missing, remember, first):
        print(workers.submit(function).result())
