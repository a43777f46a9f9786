"""A process for each task: `flame map`, and xargs in turns with it."""

import subprocess
from collections.abc import Callable, Iterator

from suite import rounds
from suite.flame.cluster import COMMANDS, running_cluster
from suite.workload import CPUS, Round, Stopwatch, check, workload

MAP = [str(COMMANDS / "flame"), "map", "--"]
XARGS = ["xargs", "-P", str(CPUS), "-n", "1"]


def lines(count: int) -> bytes:
    return b"".join(b"%d\n" % number for number in range(count))


def command_rate(launcher: list[str]) -> Callable[[int], float]:
    # /bin/true says nothing, so this is what shows that every line gets a process.
    echoed = subprocess.check_output([*launcher, "/bin/echo"], input=lines(20))
    check(sorted(echoed.split()), sorted(lines(20).split()))

    def measure(count: int) -> float:
        given = lines(count)
        watch = Stopwatch()
        with watch:
            subprocess.run([*launcher, "/bin/true"], input=given, check=True)
        return count / watch.median()

    return measure


@workload(full=2000, smoke=20)
def map_rate() -> Iterator[Round]:
    with running_cluster():
        yield rounds.in_turns(flame=command_rate(MAP), xargs=command_rate(XARGS))
