"""Values of the standard library keep their exact types."""

import array
import collections
import datetime
import decimal
import fractions
import pathlib
import re

from backends import pool

VALUES = [
    True,
    -0.0,
    float("nan"),
    2**70,
    1j,
    "\udc80",
    bytearray(b"a"),
    b"endpoint",
    (),
    frozenset([1]),
    range(1, 9, 2),
    ...,
    {1: "a", "1": "b", (1,): None},
    array.array("h", [1]),
    collections.OrderedDict(b=1, a=2),
    collections.Counter("aab"),
    collections.defaultdict(list, a=[1]),
    collections.deque([1], maxlen=2),
    datetime.datetime(2020, 1, 1, fold=1, tzinfo=datetime.timezone.utc),
    decimal.Decimal("1.10"),
    fractions.Fraction(1, 3),
    pathlib.PurePath("a"),
    re.compile("a", re.I),
    ValueError("returned"),
    int,
]


def echo(value):
    return value


with pool() as workers:
    print([workers.submit(echo, value=value).result() for value in VALUES])
    print(list(workers.map(echo, VALUES)))
