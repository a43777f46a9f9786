"""A script's function, passed as an argument or returned, is the one that the receiver already has."""

import functools
import operator

from backends import pool

SCALE = 2


def is_even(n):
    return n == 0 or is_odd(n - 1)


def is_odd(n):
    return n != 0 and is_even(n - 1)


def scaled(x, shift=0):
    return x * SCALE + shift


def choose(function):
    return function(7), function is is_odd, scaled


with pool() as workers:
    results = list(workers.map(choose, [is_odd, functools.partial(scaled, shift=1), operator.neg]))
SCALE = 100
for value, is_same, function in results:
    print(value, is_same, function is scaled, function(1))
