"""A result or an argument that cannot be pickled fails that call alone."""

import threading

from backends import pool


def make(what):
    return threading.Lock() if what == "lock" else what


with pool(1) as workers:
    for argument in ("lock", threading.Lock(), "fine"):
        try:
            print(workers.submit(make, argument).result())
        except Exception as error:
            print("failed", "lock" in str(error))
