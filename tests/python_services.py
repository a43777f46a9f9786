"""Drives the services in tests/python/services."""

import json
import sys
from pathlib import Path

from harness import eventually

SERVICES = Path(__file__).parent / "python/services"


def application(script, *arguments):
    return {"command": sys.executable, "arguments": [str(SERVICES / script), *arguments]}


def command(name, *arguments):
    return json.dumps([name, *arguments], default=str).encode()


class Gate:
    """Holds a task of the commands service until it is opened."""

    def __init__(self, directory):
        self.directory = directory
        directory.mkdir()

    def task(self, how="hold"):
        return command(how, self.directory)

    def open(self):
        (self.directory / "open").touch()

    def saw(self, what):
        return (self.directory / what).exists()

    def wait_for(self, what):
        eventually(lambda: self.saw(what), what=f"the task to be {what}")
