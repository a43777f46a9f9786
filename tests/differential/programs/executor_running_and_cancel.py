"""A call that has started is running, and one far back in the queue is not, and can be cancelled."""

from concurrent.futures import CancelledError, wait
from pathlib import Path

from backends import executor, wait_until


def hold(number):
    Path(f"{number}.started").touch()
    wait_until(Path("go").exists)
    return number


with executor(1) as workers:
    first, *others, last = [workers.submit(hold, number) for number in range(8)]
    wait_until(Path("0.started").exists)
    wait_until(first.running)
    print(first.done(), last.running(), last.cancel(), last.cancelled(), last.done())
    Path("go").touch()
    print(first.result(), first.running(), first.cancel(), len(wait([*others, last], 30).done))
try:
    last.result()
except CancelledError:
    print("cancelled", Path("7.started").exists())
