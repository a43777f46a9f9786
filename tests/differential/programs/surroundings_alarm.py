"""A task is on the main thread, so it can limit its own time with an alarm, and interrupt a child."""

import signal
import subprocess
import threading
import time

from backends import pool


def expire(*_):
    raise TimeoutError


def limited():
    child = subprocess.Popen(["sleep", "10"])
    signal.signal(signal.SIGALRM, expire)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        time.sleep(10)
    except TimeoutError:
        child.send_signal(signal.SIGINT)
    return child.wait(), threading.current_thread() is threading.main_thread()


# A shell ignores this signal for what it runs in the background, as the tests may be.
signal.signal(signal.SIGINT, signal.default_int_handler)
with pool(1) as workers:
    print(workers.submit(limited).result())
