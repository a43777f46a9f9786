"""A task gets the exit status of its own children, even of one that ended between two calls."""

import os
import subprocess

from backends import pool

children = []


def step(code):
    statuses = [child.wait() for child in children]
    children.append(subprocess.Popen(["sh", "-c", f"exit {code}"]))
    os.waitid(os.P_PID, children[-1].pid, os.WEXITED | os.WNOWAIT)
    return statuses, os.waitstatus_to_exitcode(os.system(f"exit {code}"))


with pool(1) as workers:
    print([workers.submit(step, code).result() for code in (3, 4, 5)])
