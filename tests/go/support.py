"""Drives the probe in sdk/go/internal."""

import contextlib
import json
import subprocess

SQUARES = "0\n1\n4\n"


def register(cluster, name, env=None, **spec):
    file = cluster.home / f"{name}.yaml"
    file.write_text(json.dumps({"metadata": {"name": name}, "spec": spec}, default=str))
    cluster.run("flmctl", "register", "-f", file, env=env)


def register_square(cluster, probe, env=None):
    register(cluster, "square", env, command=probe, arguments=["serve", "square"])


@contextlib.contextmanager
def running(*command, env):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=env, text=True, bufsize=1, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def ask(client, line):
    """Runs a task in `probe lines`."""
    client.stdin.write(f"{line}\n")
    return client.stdout.readline().strip()
