"""Runs commands as a person does, and masks what differs between runs."""

import json
import re
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

from harness import ROOT, eventually

EXECUTABLE = ROOT / "sdk/python/flamepy/bin/flame"
SERVICE = Path(__file__).parent / "service.py"
HOST = socket.gethostname()

MASKS = [
    (r"[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}", "[EXECUTOR]"),
    (r"\b(flmping|flmexec|probe|pi)-[A-Za-z0-9]{6}\b", r"\1-[ID]"),
    (r"\b\d\d:\d\d:\d\d(\.\d{3})?\b", "[TIME]"),
    (r"<\d+ ms>", "<[N] ms>"),
    (r"<\d+> milliseconds", "<[N]> milliseconds"),
    (r"(127\.0\.0\.\d):\d+", r"\1:[PORT]"),
    (r"\b[0-9a-f]{64}\b", "[SHA256]"),
    (r"-[0-9a-f]{16}\.tar", "-[HASH].tar"),
    (rf"(?<![\w-]){re.escape(HOST)}(?![\w-])", "[HOST]"),
]


def mask(text):
    """Padding depends on the masked values, so runs of spaces inside a line shrink to two."""
    for pattern, replacement in MASKS:
        text = re.sub(pattern, replacement, text)
    return "\n".join(re.sub(r"(?<=\S) {2,}", "  ", line).rstrip() for line in text.splitlines())


def block(text):
    return textwrap.dedent(text).strip("\n")


class User:
    """A shell with an environment and a current directory."""

    def __init__(self, env, directory):
        self.env, self.directory, self.processes = dict(env), directory, []
        self.home = Path(env["FLAME_HOME"])

    def start(self, *words, env=None, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen(
            [str(word) for word in words],
            env={**self.env, **(env or {})},
            cwd=self.directory,
            text=True,
            **{**pipes, **options},
        )
        self.processes.append(process)
        return process

    def run(self, *words, status=0, **options):
        return finish(self.start(*words, **options), status)

    def sees(self, *words, **options):
        """The masked output of a command that succeeds and has nothing to say on stderr."""
        done = self.run(*words, **options)
        assert done.stderr == ""
        return mask(done.stdout)

    def is_refused(self, *words, status=1, **options):
        """The masked stderr of a command that fails before it prints anything else."""
        done = self.run(*words, status=status, **options)
        assert done.stdout == ""
        return mask(done.stderr).replace(str(self.home), "[HOME]")

    def json(self, *words, **options):
        return json.loads(self.run(*words, "-o", "json", **options).stdout)

    def write(self, name, text, mode=0o644):
        path = self.directory / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(block(text) + "\n")
        path.chmod(mode)
        return path

    def session(self, id):
        return next(it for it in self.json("flmctl", "list", "-s") if it["id"] == id)

    def wait_until_running(self, id, count=1):
        eventually(lambda: self.session(id)["running"] >= count, what="tasks to start")

    def register_probe(self, name="probe", **spec):
        """Registers `service.py`."""
        spec = {"command": sys.executable, "arguments": [str(SERVICE)], **spec}
        self.write("probe.yaml", json.dumps({"metadata": {"name": name}, "spec": spec}))
        self.run("flmctl", "register", "-f", "probe.yaml")

    def stop(self):
        for process in self.processes:
            with process:
                process.kill()


def finish(process, status=0):
    stdout, stderr = process.communicate(timeout=120)
    assert process.returncode == status, f"{process.args} exited with {process.returncode}:\n{stdout}{stderr}"
    return subprocess.CompletedProcess(process.args, status, stdout, stderr)


def session_in(text):
    return re.match(r"Session <(.+?)> was created", text)[1]


def printed(text):
    """What each task of an `flmexec` run printed."""
    return [bytes(json.loads(data)).decode() for data in re.findall(r"^Task \d+ *: (.*)$", text, re.M)]


def hold_until(path):
    """A script that runs until the file exists."""
    return f"until [ -e '{path}' ]; do sleep 0.02; done"
