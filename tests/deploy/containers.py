"""Stands in for a container engine, with bubblewrap on the hosts of a Network.

The checkout's build stands in for the image. A container has the image's user, variables and paths, a
read-only root, and nothing else but what is mounted for it.
"""

import itertools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from faults.network import Network
from harness import BIN, ROOT

from deploy import image


def _image_files():
    """/usr is bound in parts, to leave room for mount points in it."""
    system = [Path("/", name) for name in ("bin", "lib", "lib64", "sbin", "sys")]
    system += [
        path for path in [*Path("/usr").iterdir(), *Path("/usr/local").iterdir()] if path.name != "local"
    ]
    system += [Path("/etc", name) for name in ("alternatives", "ld.so.cache", "ssl")]
    flame = {sys.prefix, sys.base_prefix, ROOT / "sdk/python"} - {"/usr", "/usr/local"}
    flags = [flag for path in [*system, *flame] for flag in ("--ro-bind-try", path, path)]
    return [*flags, "--ro-bind", ROOT / "examples", "/opt/examples"]


class Engine:
    def __init__(self, directory):
        self.directory, self.containers = directory, []
        self.network = Network([f"host{number}" for number in range(16)])
        self._free_hosts, self._numbers = iter(self.network.hosts), itertools.count()
        self.etc = self.write_files(
            {
                "passwd": f"flame:x:{image.UID}:{image.UID}::{image.WORKDIR}:/bin/bash\n",
                "nsswitch.conf": "passwd: files\nhosts: files\n",
                "hosts": "127.0.0.1 localhost\n".ljust(4096),
            }
        )
        self._names = {"localhost": "127.0.0.1"}

    def new_host(self):
        return next(self._free_hosts)

    def new_directory(self):
        path = self.directory / f"volume{next(self._numbers)}"
        path.mkdir()
        return path

    def write_files(self, files):
        directory = self.new_directory()
        for name, text in files.items():
            (directory / name).write_text(text)
        return directory

    def point(self, name, address):
        """Stands in for DNS. The file is written over in place, because containers have it mounted."""
        self._names[name] = address
        with open(self.etc / "hosts", "r+") as hosts:
            hosts.write("".join(f"{address} {name}\n" for name, address in self._names.items()).ljust(4096))

    def start(self, name, host, command, *, env=(), mounts=(), directory=image.WORKDIR):
        """`mounts` are (source, target, is read-only). With no `host` there is no network."""
        flags = ["--unshare-user", "--uid", image.UID, "--gid", image.UID, "--unshare-pid", "--as-pid-1"]
        flags += ["--unshare-uts", "--hostname", name, "--unshare-ipc", "--proc", "/proc", "--dev", "/dev"]
        own = [(self.new_directory(), path, False) for path in ("/tmp", image.WORKDIR)]
        own += [(path, f"/etc/{path.name}", True) for path in self.etc.iterdir()]
        for source, target, is_read_only in [*own, *mounts]:
            flags += ["--ro-bind" if is_read_only else "--bind", source, target]
        flags += [*_image_files(), "--remount-ro", "/", "--chdir", directory]
        wrapper = self.network.inside(host) if host else ["unshare", "--net"]
        env = {
            "PATH": f"{BIN}:/usr/sbin:/usr/bin:/sbin:/bin",
            "HOME": image.WORKDIR,
            **image.ENV,
            **dict(env),
        }
        log = self.directory / f"{name}.{next(self._numbers)}.log"
        self.containers.append(Container(name, [*wrapper, "bwrap", *flags], command, env, log))
        return self.containers[-1]

    def stop(self):
        for container in self.containers:
            container.kill()
            container.wait()
            print(f"--- {container.name}\n{container.output()[-4000:]}")


class Container:
    """Has the methods of a Popen."""

    def __init__(self, name, wrapper, command, env, log):
        self.name, self._log = name, log
        reader, writer = os.pipe()
        with open(log, "wb") as output:
            self._process = subprocess.Popen(
                [str(word) for word in [*wrapper, "--info-fd", writer, "--", *command]],
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=[writer],
            )
        os.close(writer)
        with open(reader) as info:
            text = info.read()
        assert text, self.output()
        self._pid = json.loads(text)["child-pid"]
        self.poll, self.wait = self._process.poll, self._process.wait

    def terminate(self):
        self._signal(signal.SIGTERM)

    def kill(self):
        self._signal(signal.SIGKILL)

    def _signal(self, number):
        try:
            if self.poll() is None:
                os.kill(self._pid, number)
        except ProcessLookupError:
            pass

    def output(self):
        return self._log.read_text(errors="replace")

    def result(self):
        assert self.wait(120) == 0, self.output()
        return self.output()
