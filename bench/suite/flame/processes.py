"""What Linux says about a cluster's processes."""

import contextlib
import re
import time
from collections import defaultdict
from pathlib import Path


def family(ancestor: int) -> set[int]:
    """The process and all its descendants."""
    children = defaultdict(list)
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            state, parent = stat.read_bytes().rpartition(b")")[2].split()[:2]
            if state != b"Z":
                children[int(parent)].append(int(stat.parent.name))
    members = [ancestor]
    for member in members:
        members.extend(children[member])
    return set(members)


def cpu_seconds(pid: int) -> float:
    # The id that clock_getcpuclockid(3) would give. /proc counts in ticks of 10 ms, which is too coarse.
    return time.clock_gettime(~pid << 3 | 2)


def peak_memory(pid: int) -> int:
    return _bytes_in(f"/proc/{pid}/status", "VmHWM")


def forget_peak_memory(pid: int) -> None:
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def private_memory(pid: int) -> int:
    return _bytes_in(f"/proc/{pid}/smaps_rollup", "Private_(?:Clean|Dirty)")


def _bytes_in(path: str, field: str) -> int:
    return 1024 * sum(map(int, re.findall(rf"^{field}:\s*(\d+) kB", Path(path).read_text(), re.MULTILINE)))
