"""A task has the caller's CPU affinity, niceness and limit on open files."""

import os
import resource

from backends import pool


def look():
    return os.sched_getaffinity(0), os.nice(0), resource.getrlimit(resource.RLIMIT_NOFILE)[0]


os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
os.nice(1)
resource.setrlimit(resource.RLIMIT_NOFILE, (900, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
with pool(1) as workers:
    print(workers.submit(look).result())
