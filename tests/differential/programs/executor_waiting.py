"""Futures work with `wait`, `as_completed`, callbacks that submit, and asyncio."""

import asyncio
import queue
from concurrent import futures
from pathlib import Path

from backends import executor, wait_until


def hold():
    wait_until(Path("go").exists)
    return "held"


async def gather():
    loop = asyncio.get_running_loop()
    return await asyncio.gather(*(loop.run_in_executor(workers, pow, 2, n) for n in range(3)))


with executor(2) as workers:
    held, failed, chained = workers.submit(hold), workers.submit(int, "x"), queue.Queue()
    held.add_done_callback(lambda future: chained.put(workers.submit(str.upper, future.result())))
    print(futures.wait([held, failed], return_when=futures.FIRST_EXCEPTION) == ({failed}, {held}))
    completed = futures.as_completed([held, failed])
    print(next(completed) is failed)
    Path("go").touch()
    print(next(completed) is held, chained.get(timeout=30).result(), asyncio.run(gather()))
