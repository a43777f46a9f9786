"""Classes that register themselves are registered once, in a task and in the caller."""

from typing import ClassVar

from backends import pool

CREATED = []


class Counted(type):
    def __init__(cls, *args, **kwargs):
        super().__init__(*args, **kwargs)
        CREATED.append(cls.__name__)


class Environment(metaclass=Counted):
    registry: ClassVar[dict] = {}

    def __init_subclass__(cls):
        assert cls.__name__ not in cls.registry, "registered twice"
        cls.registry[cls.__name__] = cls


class Maze(Environment):
    pass


class Pong(Environment):
    pass


def make(name):
    return Environment.registry[name](), sorted(Environment.registry), CREATED


with pool(1) as workers:
    for made, *facts in workers.map(make, ["Maze", "Pong", "Maze"]):
        print(type(made) is Environment.registry[type(made).__name__], facts)
print(CREATED, Environment.__subclasses__())
