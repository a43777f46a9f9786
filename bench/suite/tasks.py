"""What the workers run. It imports nothing, so that no system is timed importing the harness."""


def double(number: int) -> int:
    return 2 * number


class Counter:
    def __init__(self) -> None:
        self.total = 0

    def add(self, amount: int) -> int:
        self.total += amount
        return self.total
