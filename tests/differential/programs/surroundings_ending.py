"""A process finishes its threads before it ends."""

import threading
from pathlib import Path

from backends import pool, wait_until


def upload():
    threading.main_thread().join()
    Path("uploaded").touch()


def start_upload():
    threading.Thread(target=upload).start()


with pool(1) as workers:
    workers.submit(start_upload).result()
wait_until(Path("uploaded").exists)
print("uploaded")
