"""Shutting down refuses new calls, and those already made still finish."""

from pathlib import Path

from backends import executor, wait_until


def hold(number):
    wait_until(Path("go").exists)
    return number


workers = executor(1)
futures = [workers.submit(hold, number) for number in range(4)]
workers.shutdown(wait=False)
try:
    workers.submit(hold, 5)
except RuntimeError as error:
    print(error, [future.done() for future in futures])
Path("go").touch()
print([future.result() for future in futures])
workers.shutdown()
