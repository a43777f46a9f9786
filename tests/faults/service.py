"""A service whose tasks misbehave on request. A task names a function below, as JSON: [name, *arguments]."""

import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import flamepy


def note(journal, label):
    """Leaves a trace of this attempt that no restart can undo."""
    with open(journal, "a") as file:
        file.write(f"{label} {os.getpid()}\n")


def square(number, seconds=0):
    """The random part tells one attempt's result from another's."""
    time.sleep(seconds)
    return [number * number, os.urandom(8).hex()]


def noted_square(journal, number, seconds=0):
    note(journal, number)
    return square(number, seconds)[0]


def hold(journal, label, gate):
    note(journal, label)
    while not Path(gate).exists():
        time.sleep(0.01)
    return os.getpid()


def work_then_hold(seconds, journal, label, gate):
    time.sleep(seconds)
    return hold(journal, label, gate)


def hold_stubbornly(journal, label, gate):
    while True:
        with contextlib.suppress(BaseException):
            return hold(journal, label, gate)


def hold_the_gil(journal, seconds):
    note(journal, "gil")
    # Unlike CDLL, PyDLL does not release the GIL around a call.
    return ctypes.PyDLL(None).sleep(seconds)


def segfault(journal, gates):
    """Each attempt waits for a gate of its own, named for its number."""
    attempt = Path(journal).read_text().count("segfault") + 1
    hold(journal, "segfault", Path(gates, str(attempt)))
    print("about to fault", file=sys.stderr, flush=True)
    os.kill(os.getpid(), signal.SIGSEGV)


def start_descendants(journal):
    """A child, and a grandchild that has left its parent, group and session, and ignores SIGTERM."""
    script = """
        (trap '' TERM; setsid sh -c 'echo daemon $$ >> "$0"; exec sleep 600' "$0" &) > /dev/null 2>&1
        echo child $$ >> "$0"; exec sleep 600
    """
    subprocess.Popen(["sh", "-c", script, journal], env={"PATH": os.defpath})
    while not all(label in Path(journal).read_text() for label in ("daemon", "child")):
        time.sleep(0.01)


def is_running(pid):
    return Path(f"/proc/{pid}").exists()


def say(text, times=1):
    print(f"{text}\n" * times, end="", flush=True)


def flood_and_die(mebibytes):
    for stream in (sys.stdout.buffer, sys.stderr.buffer):
        for _ in range(mebibytes):
            stream.write((b"\xff\xfe" + b"x" * 1021 + b"\n") * 1024)
        stream.write(b"last words on %s\n" % stream.name.encode())
        stream.flush()
    os.kill(os.getpid(), signal.SIGKILL)


def noise(size):
    """Output that the store cannot compress away."""
    return os.urandom(size // 2).hex()


def perform(request):
    name, *arguments = json.loads(request)
    return json.dumps(globals()[name](*arguments)).encode()


class Service(flamepy.FlameService):
    def on_task_invoke(self, context):
        return perform(context.input)


if __name__ == "__main__":
    flamepy.run(Service())
