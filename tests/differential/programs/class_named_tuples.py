"""Named tuples, typed dicts and generic classes keep their types, defaults and hints."""

import collections
import typing

from backends import pool

T = typing.TypeVar("T")
Transition = collections.namedtuple("Transition", "state reward done", defaults=[False])


class Point(typing.NamedTuple):
    x: float
    y: float = 0.0

    def norm(self):
        return abs(self.x) + abs(self.y)


class Options(typing.TypedDict, total=False):
    rate: float


class Box(typing.Generic[T]):
    def __init__(self, item: T):
        self.item = item


def advance(point):
    moved = point._replace(y=2.0)
    return Box[Transition](Transition(moved, moved.norm())), typing.get_type_hints(Options), Options.__total__


with pool() as workers:
    box, *hints = workers.submit(advance, Point(1.0)).result()
print(box.item, hints, type(box) is Box, type(box.item) is Transition, type(box.item.state) is Point)
