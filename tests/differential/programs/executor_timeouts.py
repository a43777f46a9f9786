"""A timeout of `result`, `map` or `as_completed` ends only the waiting."""

from concurrent import futures
from pathlib import Path

from backends import executor, wait_until


def hold(number):
    Path(f"{number}.started").touch()
    wait_until(Path("go").exists)
    Path(f"{number}.finished").touch()
    return number


with executor(2) as workers:
    future, results = workers.submit(hold, 0), workers.map(hold, [1], timeout=0.01)
    wait_until(lambda: len(list(Path().glob("*.started"))) == 2)
    for wait in (
        lambda: future.result(0.01),
        lambda: future.exception(0),
        lambda: next(results),
        lambda: next(futures.as_completed([future], 0.01)),
    ):
        try:
            wait()
        except futures.TimeoutError:
            print("timed out")
    Path("go").touch()
print(future.result(), sorted(path.name for path in Path().glob("*.finished")))
