"""numpy's seed reaches functions imported by name, and a generator that is passed keeps its place."""

import numpy as np
from backends import pool
from numpy.random import randint


def draw(generator):
    np.random.seed(3)
    return randint(1000), generator.integers(1000), generator


with pool() as workers:
    for *numbers, generator in workers.map(draw, np.random.default_rng(0).spawn(2)):
        print(numbers, generator.integers(1000))
