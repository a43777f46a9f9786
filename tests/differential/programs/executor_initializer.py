"""An initializer runs once in each process, and its globals are there for every function."""

import os
import sqlite3

from backends import executor

database = None
starts = 0


def connect(rows):
    global database, starts, only_set_here
    database, starts, only_set_here = sqlite3.connect(":memory:"), starts + 1, "set"
    database.execute("create table numbers (n)").executemany("insert into numbers values (?)", rows)
    os.environ["SHARD"] = "7"


def count(least):
    return database.execute("select count(*) from numbers where n >= ?", [least]).fetchone()[0], starts


def settings():
    return only_set_here, os.environ["SHARD"], starts


with executor(2, initializer=connect, initargs=([(1,), (2,), (3,)],)) as workers:
    print(list(workers.map(count, range(5))), workers.submit(settings).result())
print(database, starts, "SHARD" in os.environ)
