"""A task can checkpoint a script's objects with plain pickle, and read the caller's checkpoints."""

import copy
import dataclasses
import pickle
from pathlib import Path

from backends import pool


def relu(x):
    return max(x, 0)


@dataclasses.dataclass
class Checkpoint:
    step: int
    activation: object = relu


def resume():
    checkpoint = copy.deepcopy(pickle.loads(Path("first.pickle").read_bytes()))
    Path("second.pickle").write_bytes(pickle.dumps(Checkpoint(checkpoint.step + 1)))
    return type(checkpoint) is Checkpoint, Checkpoint.__module__, Checkpoint.__qualname__


Path("first.pickle").write_bytes(pickle.dumps(Checkpoint(1)))
with pool() as workers:
    print(workers.submit(resume).result())
print(pickle.loads(Path("second.pickle").read_bytes()) == Checkpoint(2))
