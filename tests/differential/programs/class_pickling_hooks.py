"""A value's own pickling hooks decide what travels, and a singleton stays single."""

import copyreg
import threading

from backends import pool


class Buffer:
    def __init__(self):
        self.items, self.lock = [], threading.Lock()

    def __getstate__(self):
        return {"items": self.items}

    def __setstate__(self, state):
        self.items, self.lock = state["items"], threading.Lock()


class Missing:
    def __reduce__(self):
        return "MISSING"


class Connection:
    def __init__(self, address):
        self.address, self.lock = address, threading.Lock()


MISSING = Missing()
copyreg.pickle(Connection, lambda connection: (Connection, (connection.address,)))


def fill(buffer, connection, default):
    with buffer.lock:
        buffer.items += [connection.address, default is MISSING]
    return buffer, default


with pool() as workers:
    buffer, default = workers.submit(fill, Buffer(), Connection("db"), MISSING).result()
print(buffer.items, buffer.lock.locked(), default is MISSING)
