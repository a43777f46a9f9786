"""The search for the shortest task at which a system still spends 90% of the cores on the tasks."""

import math
from collections.abc import Callable, Iterable

from suite.tasks import double
from suite.workload import CPUS, Round, Stopwatch, check

USEFUL = 0.9
# With fewer for each core, a trial would mostly measure its own start and end.
FEWEST_TASKS = 4

RunAll = Callable[[list[tuple[int, float]]], Iterable[int]]


def shortest_task(double_all_slowly: RunAll, guess: float) -> Round:
    """The size is the milliseconds of work that each trial gives a core. Infinity means that none did it."""

    def measure(milliseconds: int) -> float:
        work = milliseconds / 1000
        return crossing(lambda seconds: _waste(double_all_slowly, seconds, work), guess, work / FEWEST_TASKS)

    return measure


def crossing(waste_at: Callable[[float], float], guess: float, longest: float) -> float:
    """Halves or doubles the task until the waste crosses what is allowed, and interpolates the last step."""
    allowed = 1 / USEFUL - 1
    seconds = min(guess, longest)
    waste = waste_at(seconds)
    step = 2 if waste > allowed else 0.5
    while seconds * step <= longest:
        next_waste = waste_at(seconds * step)
        if (next_waste > allowed) != (waste > allowed):
            # A fixed cost for each task makes a straight line on logarithmic axes.
            return seconds * math.pow(step, math.log(allowed / waste) / math.log(next_waste / waste))
        seconds *= step
        waste = next_waste
    return math.inf


def _waste(double_all_slowly: RunAll, seconds: float, work: float) -> float:
    """The cores' time that did not go to the tasks, over the time that did."""
    each = round(work / seconds)
    jobs = [(number, seconds) for number in range(each * CPUS)]
    watch = Stopwatch()
    with watch:
        values = list(double_all_slowly(jobs))
    check(values, [double(number) for number, _ in jobs])
    return watch.median() / (each * seconds) - 1
