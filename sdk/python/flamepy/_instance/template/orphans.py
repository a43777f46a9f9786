"""Knowing which instance an orphaned process came from, so that it ends with that instance."""

import contextlib
import ctypes
import os
import resource
import signal
from collections.abc import Iterator

_PR_SET_CHILD_SUBREAPER = 36
# Linux ignores this limit, and every descendant inherits it. So it can say which instance a process is from.
_RLIMIT_LOCKS = 10
_FIRST_MARK = 1 << 40


def adopt_orphans() -> None:
    """Makes this process the parent of its orphaned descendants, so that none can slip away."""
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def mark_descendants() -> None:
    """Orphans go to the template, which reaps them, and must know whose they are.

    An instance that adopted its own could not reap them: it cannot tell them from the children whose
    status its task will ask for.
    """
    try:
        _, hard_limit = resource.getrlimit(_RLIMIT_LOCKS)
        resource.setrlimit(_RLIMIT_LOCKS, (_FIRST_MARK + os.getpid(), hard_limit))
    except (OSError, ValueError):
        # The administrator has set a lower hard limit. Zombies are better than daemons that slip away.
        adopt_orphans()


def kill_strays(instances: set[int]) -> None:
    """Kills the children that are neither one of these instances nor an orphan of one."""
    # Each that dies may leave orphans of its own. One that has become another user cannot be killed.
    with contextlib.suppress(PermissionError):
        while strays := _strays(instances):
            for pid in strays:
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def _strays(instances: set[int]) -> list[int]:
    return [pid for pid in _children() if pid not in instances and _instance_of(pid) not in instances]


def _children() -> Iterator[int]:
    for name in filter(str.isdigit, os.listdir("/proc")):
        try:
            with open(f"/proc/{name}/stat", "rb", buffering=0) as stat:
                _, _, after_command = stat.read(512).rpartition(b")")
            parent = int(after_command.split()[1])
        except (OSError, IndexError):
            continue
        if parent == os.getpid():
            yield int(name)


def _instance_of(pid: int) -> int | None:
    with contextlib.suppress(OSError, ValueError), open(f"/proc/{pid}/limits", "rb") as limits:
        for line in limits:
            if line.startswith(b"Max file locks"):
                return int(line.split()[3]) - _FIRST_MARK
    return None
