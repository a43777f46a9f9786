"""An executor raises the very type and text, and the printed error shows where the task failed."""

import traceback

from backends import executor


class Rejected(Exception):
    def __init__(self, code):
        super().__init__(code)
        self.code, self.message, self.reason = code, "slow down", "quota"


def deep_inside(error):
    raise error


with executor() as workers:
    for raised in (KeyError("answer"), Rejected(429), StopIteration(1)):
        error = workers.submit(deep_inside, raised).exception()
        printed = "".join(traceback.format_exception(error))
        print(type(error) is type(raised), repr(error), str(error), "in deep_inside" in printed)
    error = workers.submit(deep_inside, Rejected(429)).exception()
    print(error.code, error.message, error.reason)
