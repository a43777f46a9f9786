"""What the self-check runs. Being outside the command, it travels by name, to any Python version."""


def square(number: int) -> int:
    return number * number


def add(left: int, right: int) -> int:
    return left + right


class Tally:
    def __init__(self) -> None:
        self.total = 0

    def add(self, amount: int) -> int:
        self.total += amount
        return self.total
