"""The machine and the versions that a run's figures hold for."""

import os
import platform
import re
import subprocess
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

from suite.workload import CPUS


def describe(peer_versions: dict[str, str]) -> dict[str, str]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    # A flush costs nothing on tmpfs, so a reader has to know where the store was.
    disk = subprocess.check_output(["df", "--output=fstype", tempfile.gettempdir()], text=True).split()[-1]
    versions = {"Flame": version("flamepy"), **peer_versions, "Python": platform.python_version()}
    return {
        "Hardware": f"{CPUS} CPUs ({model[1] if model else platform.machine()}), {memory:.0f} GiB of memory",
        "System": f"Linux {platform.release()}, state on {disk}",
        "Versions": ", ".join(f"{name} {number}" for name, number in versions.items()),
        "Run": f"{time.strftime('%Y-%m-%d %H:%M UTC', time.gmtime())}, at a load of {os.getloadavg()[0]:.1f}",
    }
