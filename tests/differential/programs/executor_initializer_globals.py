"""What an initializer did is seen through every name for the object, and later calls do not undo it."""

from backends import executor

vocabulary = {}
pipeline = {"vocabulary": vocabulary}
settings = {"limits": []}
limits = settings["limits"]
STATE = {"done": 0}
DEVICE = 0


def start():
    global DEVICE
    DEVICE = 0
    vocabulary["cat"] = 7
    settings["limits"].append(3)
    STATE["scale"] = 10


def work():
    return pipeline, limits, STATE, DEVICE


with executor(1, initializer=start) as workers:
    for _ in range(2):
        print(workers.submit(work).result())
        STATE["done"] += 1
        DEVICE += 1
