"""Arguments are copies in which cycles and shared parts survive, at any size."""

from backends import pool


def change(first, second, *, ring):
    first.append("changed")
    return second[-1], first is second, ring["next"] is ring, [first, first]


with pool() as workers:
    for size in (1, 300_000):
        items, ring = [bytes(size)], {}
        ring["next"] = ring
        *facts, pair = workers.submit(change, items, items, ring=ring).result()
        print(facts, pair[0] is pair[1], len(items))
