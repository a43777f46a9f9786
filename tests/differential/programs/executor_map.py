"""`map` zips its inputs, takes them at once, keeps their order, and outlives the `with` block."""

from backends import executor

taken = []


def bases():
    for base in range(6):
        taken.append(base)
        yield base


with executor() as workers:
    powers = workers.map(pow, bases(), [2] * 9, chunksize=4)
    print(taken, list(workers.map(abs, [])))
    try:
        workers.map(abs, [1], chunksize=0)
    except ValueError as error:
        print(error)
print(list(powers))
