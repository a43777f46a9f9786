"""Tasks and their children have the caller's variables and time zone, and none of the cluster's starter."""

import os
import subprocess
import time

from backends import pool


def look():
    shown = subprocess.check_output('echo "$STAGE ${ONLY_THE_STARTER-unset} ${EMPTY-unset}."', shell=True)
    settings = [os.environ.get(name) for name in ("PYTHONHASHSEED", "PYTHONUTF8", "PYTHONWARNINGS")]
    return shown, os.environb[b"RAW"], settings, time.strftime("%H %Z", time.localtime(0))


os.environb[b"RAW"], os.environ["EMPTY"] = b"\xff=\n", ""
for stage, zone in [("test", "BBB-3"), ("production", "CCC+5")]:
    os.environ.update(STAGE=stage, TZ=zone)
    time.tzset()
    with pool(1) as workers:
        print(workers.submit(look).result())
