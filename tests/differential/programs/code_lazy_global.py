"""A global that a task fills on first use is still there for the next call."""

from backends import pool

model = None
loads = 0


def load():
    global model, loads
    if model is None:
        model, loads = {"bias": 7}, loads + 1


def predict(x):
    load()
    return x + model["bias"], loads


def remember(x, seen=[]):  # noqa: B006
    seen.append(x)
    return list(seen)


with pool(1) as workers:
    print([workers.submit(predict, x).result() for x in range(3)], list(workers.map(predict, range(3))))
    print([workers.submit(remember, x).result() for x in range(3)])
print(model, loads)
