"""Tells a worker, as one line of JSON, where flamepy is installed and what it needs."""

import json
import os
import sys
from importlib.metadata import requires


def _uv() -> str | None:
    """`flmadm install` brings the program without its package."""
    try:
        from uv import find_uv_bin
    except ImportError:
        return None
    return find_uv_bin()


if __name__ == "__main__":
    installation = {
        "executable": sys.executable,
        "version": f"{sys.version_info.major}.{sys.version_info.minor}",
        "package": os.path.dirname(os.path.abspath(__file__)),
        "requirements": [line for line in requires("flamepy") or [] if not line.startswith("uv>")],
        "uv": _uv(),
    }
    print(json.dumps(installation))
