"""An initializer that raises breaks the executor, and one that is not callable is refused."""

from concurrent.futures import BrokenExecutor

from backends import executor


def load():
    raise FileNotFoundError("weights")


with executor(1, initializer=load) as workers:
    for _ in range(2):
        try:
            print(workers.submit(abs, -1).result(30))
        except BrokenExecutor:
            print("broken")
for options in [{"initializer": 3}, {"max_workers": 0}]:
    try:
        executor(**options)
    except (TypeError, ValueError) as error:
        print(type(error).__name__)
