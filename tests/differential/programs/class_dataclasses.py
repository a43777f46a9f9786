"""Dataclasses work with slots, freezing, factories, inheritance and the module's helpers."""

import dataclasses
from typing import ClassVar

from backends import pool


@dataclasses.dataclass(slots=True, frozen=True, order=True)
class Optimizer:
    rate: float = 0.1


@dataclasses.dataclass(slots=True)
class Config:
    version: ClassVar[int] = 2
    optimizer: Optimizer = dataclasses.field(default_factory=Optimizer)
    layers: list = dataclasses.field(default_factory=list)


@dataclasses.dataclass(slots=True, kw_only=True)
class Run(Config):
    seed: int


def tune(run):
    tuned = dataclasses.replace(run, optimizer=Optimizer(0.5))
    return tuned, dataclasses.asdict(tuned), hasattr(Run(seed=0), "__dict__"), run.optimizer < tuned.optimizer


with pool() as workers:
    tuned, *facts = workers.submit(tune, Run(layers=[8], seed=1)).result()
print(tuned, facts, tuned == Run(Optimizer(0.5), [8], seed=1), tuned.optimizer in {Optimizer(0.5)})
