"""A script's own error is caught by its class or a base, with its attributes and methods."""

from backends import pool


class TrainingError(Exception):
    pass


class Diverged(TrainingError, ArithmeticError):
    def __init__(self, step, loss):
        super().__init__(step, loss)
        self.step, self.loss = step, loss

    def advice(self):
        return f"go back to step {self.step - 1}"


def train(step):
    if step < 2:
        return step
    error = Diverged(step, float("inf"))
    error.history = [1.0, 9.0]
    raise error


with pool() as workers:
    error = workers.submit(train, 5).exception()
    print([isinstance(error, kind) for kind in (Diverged, TrainingError, ArithmeticError, ValueError)])
    print(error.args, error.loss, error.history, error.advice())
    try:
        for result in workers.map(train, range(4)):
            print(result)
    except Diverged as error:
        print("diverged at", error.step)
