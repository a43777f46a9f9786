"""A task can use the queues and lists of the caller's `multiprocessing.Manager`."""

import multiprocessing

from backends import pool


def report(progress, seen):
    progress.put("half")
    seen.append(1)


with multiprocessing.get_context("fork").Manager() as manager, pool(1) as workers:
    progress, seen = manager.Queue(), manager.list()
    workers.submit(report, progress, seen).result()
    print(progress.get(timeout=10), list(seen))
