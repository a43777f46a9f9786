"""Functions that are submitted one after another share the globals of their process."""

from backends import executor

table = {}
total = 0


def store(key, value):
    global total
    table[key] = value
    total += value


def read():
    return table, total


with executor(1) as workers:
    for key, value in [("a", 1), ("b", 2)]:
        workers.submit(store, key, value).result()
        print(workers.submit(read).result())
print(table, total)
