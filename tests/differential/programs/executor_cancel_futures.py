"""`cancel_futures` drops the calls that wait, and lets the running one finish."""

import threading
from pathlib import Path

from backends import executor, wait_until


def hold(number):
    Path(f"{number}.started").touch()
    wait_until(Path("go").exists)
    return number


def release():
    wait_until(last.cancelled)
    Path("go").touch()


workers = executor(1)
first, *_, last = [workers.submit(hold, number) for number in range(8)]
wait_until(Path("0.started").exists)
threading.Thread(target=release).start()
workers.shutdown(cancel_futures=True)
print(first.done(), first.cancelled(), first.result(), last.cancelled(), Path("7.started").exists())
