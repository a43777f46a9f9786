"""Reads a count from each line, and prints the rate of that many tasks. It suits either flamepy."""

import sys

import flamepy

from suite import rounds
from suite.scripts import doubling_service
from suite.workload import Round

APPLICATION = "double"


def register() -> None:
    service = {"command": sys.executable, "arguments": [doubling_service.__file__]}
    flamepy.register_application(APPLICATION, service)


def task_rate(session: flamepy.Session) -> Round:
    def double_all(numbers: range) -> list[int]:
        futures = [session.run(b"%d" % number) for number in numbers]
        return [int(future.result() or b"") for future in futures]

    return rounds.task_rate(double_all)


if __name__ == "__main__":
    register()
    measure = task_rate(flamepy.create_session(APPLICATION))
    for line in sys.stdin:
        print(measure(int(line)), flush=True)
