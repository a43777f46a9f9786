"""An installation in a temporary directory, and a `systemctl` that only takes notes."""

import os
import shlex
import subprocess
from collections import defaultdict

from harness import BIN, clean_environment
from unprivileged import USER

MANAGER, WORKER, CACHE = "flame-session-manager", "flame-executor-manager", "flame-object-cache"

SYSTEMCTL = """#!/bin/sh
echo "$@" >> "$0.calls"
case "$*" in *is-active*) echo active ;; esac
"""


class Prefix:
    def __init__(self, directory, name="flame"):
        self.directory, self.path, self.unit_dir = directory, directory / name, directory / "units"
        self.unit_dir.mkdir(exist_ok=True)
        self.systemctl = directory / "tools/systemctl"
        self.systemctl.parent.mkdir(exist_ok=True)
        self.systemctl.write_text(SYSTEMCTL)
        self.systemctl.chmod(0o755)
        self.env = clean_environment(directory / "home")
        self.env["PATH"] = f"{self.systemctl.parent}{os.pathsep}{self.env['PATH']}"

    def __truediv__(self, path):
        return self.path / path

    def install(self, *flags, **options):
        return self.flmadm("install", "--user", USER.pw_name, *flags, **options)

    def uninstall(self, *flags, **options):
        return self.flmadm("uninstall", *flags, **options)

    def flmadm(self, verb, *flags, status=0, input="", executable=BIN / "flmadm"):
        """Returns all that it printed."""
        command = [executable, verb, "--prefix", self.path, "--unit-dir", self.unit_dir, *flags]
        streams = {"input": input, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(command, env=self.env, cwd=self.directory, timeout=280, **streams)
        assert done.returncode == status, done.stdout
        return done.stdout

    def calls(self):
        notes = self.systemctl.with_suffix(".calls")
        return notes.read_text().splitlines() if notes.exists() else []

    def units(self):
        return {path.stem for path in self.unit_dir.iterdir()}

    def unit(self, name):
        """Each key's words."""
        settings = defaultdict(list)
        for line in (self.unit_dir / f"{name}.service").read_text().splitlines():
            key, is_setting, value = line.partition("=")
            if is_setting and not key.startswith("#"):
                settings[key] += shlex.split(value)
        return settings

    def shell(self, script, *arguments, **variables):
        """Runs it in a bash that knows nothing of Flame until it has read flmenv.sh."""
        source = shlex.join(["source", str(self / "sbin/flmenv.sh"), *arguments])
        env = {"PATH": os.defpath, "HOME": str(self.directory), **variables}
        command = ["bash", "-euc", f"{source}\n{script}"]
        done = subprocess.run(
            command, env=env, cwd=self.directory / "tools", capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout
