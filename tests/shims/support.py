"""Applications that run program.py under each shim."""

import sys
from pathlib import Path

import flamepy
import pytest

PROGRAM = Path(__file__).parent / "program.py"
KINDS = {
    "task": ("Stdio", {}, ["task"]),
    "lines": ("Stdio", {"mode": "lines"}, ["lines"]),
    "web": ("Http", {}, ["web", "${PORT}"]),
}


def program(kind, script=PROGRAM, **options):
    shim, own_options, arguments = KINDS[kind]
    return {
        "shim": shim,
        "shim_options": {**own_options, **options},
        "command": sys.executable,
        "arguments": ["-IS", str(script), *arguments],
    }


def shell(script, shim="Stdio", **options):
    return {"shim": shim, "shim_options": options, "command": "sh", "arguments": ["-c", script]}


def failure(session, task):
    with pytest.raises(flamepy.FlameError) as raised:
        session.invoke(task)
    return raised.value
