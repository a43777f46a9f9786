"""Cached properties, and cached class and static methods, compute once."""

import functools

from backends import pool

COMPUTED = []


class Dataset:
    def __init__(self, rows):
        self.rows = rows

    @functools.cached_property
    def mean(self):
        COMPUTED.append("mean")
        return sum(self.rows) / len(self.rows)

    @classmethod
    @functools.cache
    def default(cls):
        COMPUTED.append("default")
        return cls([1, 2, 3])

    @staticmethod
    @functools.lru_cache
    def scale():
        COMPUTED.append("scale")
        return 10

    def shifted(self, amount):
        return self.mean + amount

    plus_one = functools.partialmethod(shifted, 1)


def summarise(dataset):
    return dataset.plus_one() * dataset.scale(), Dataset.default().mean, list(COMPUTED), dataset


with pool(1) as workers:
    for *facts, dataset in workers.map(summarise, [Dataset([2, 4]), Dataset([6])]):
        print(facts, vars(dataset))
print(COMPUTED)
