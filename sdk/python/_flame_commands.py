"""Runs the `flame` executable under the name of the command that was typed.

It stands outside `flamepy` so that a command does not pay for importing the package.
"""

import os
import sys


def main() -> None:
    executable = os.path.join(os.path.dirname(os.path.abspath(__file__)), "flamepy", "bin", "flame")
    os.environ.setdefault("FLAME_PYTHON", sys.executable)
    os.execv(executable, sys.argv)
