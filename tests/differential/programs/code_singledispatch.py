"""Generic functions and methods dispatch on built-in, abstract and script types."""

import functools
from collections.abc import Mapping

from backends import pool


class Tensor:
    pass


@functools.singledispatch
def shape(value):
    return "scalar"


@shape.register
def _(value: list):
    return [shape(item) for item in value]


@shape.register(Mapping)
def _(value):
    return {key: shape(item) for key, item in value.items()}


@shape.register
def _(value: Tensor):
    return "tensor"


class Encoder:
    @functools.singledispatchmethod
    def encode(self, value):
        return shape(value)

    @encode.register
    def _(self, value: str):
        return value.upper()


def encode(value):
    return Encoder().encode(value)


with pool() as workers:
    print(workers.submit(shape, [1, {"a": Tensor()}]).result())
    print(list(workers.map(encode, ["text", Tensor(), 2])))
