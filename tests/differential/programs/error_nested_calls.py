"""An error that crosses two pools is still caught by its own type."""

from backends import pool


class OutOfRange(ValueError):
    pass


def inner(x):
    raise OutOfRange(x)


def outer(x):
    with pool(1) as workers:
        return workers.submit(inner, x).result()


with pool(1) as workers:
    try:
        workers.submit(outer, 3).result()
    except OutOfRange as error:
        print(error.args)
