"""Each call gets its own copy of its callable and arguments."""

import functools

from backends import executor


class Accumulator:
    def __init__(self):
        self.items = []

    def __call__(self, item):
        self.items.append(item)
        return self.items


def extend(items, item):
    items.append(item)
    return items


accumulator = Accumulator()
with executor(1) as workers:
    for function in (accumulator, accumulator.__call__, functools.partial(extend, [])):
        print(list(workers.map(function, "ab")), [workers.submit(function, item).result() for item in "ab"])
    accumulator.items.append("from the caller")
    print(workers.submit(accumulator, "c").result())
