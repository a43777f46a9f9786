"""What the workers run. It imports nothing of the harness, so that no system is timed doing so."""

from time import thread_time


def double(number: int) -> int:
    return 2 * number


def double_slowly(job: tuple[int, float]) -> int:
    """Takes a number and the CPU time to use, however fast the core is and however often it is taken away."""
    number, seconds = job
    until = thread_time() + seconds
    while thread_time() < until:
        pass
    return 2 * number


def echo(payload: bytes) -> bytes:
    return payload


class Counter:
    def __init__(self) -> None:
        self.total = 0

    def add(self, amount: int) -> int:
        self.total += amount
        return self.total
