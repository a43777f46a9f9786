"""Tells a worker, as one line of JSON, where flamepy is installed and what it needs."""

import json
import os
import sys
from importlib.metadata import requires

from uv import find_uv_bin

if __name__ == "__main__":
    installation = {
        "executable": sys.executable,
        "version": f"{sys.version_info.major}.{sys.version_info.minor}",
        "package": os.path.dirname(os.path.abspath(__file__)),
        "requirements": [line for line in requires("flamepy") or [] if not line.startswith("uv>")],
        "uv": find_uv_bin(),
    }
    print(json.dumps(installation))
