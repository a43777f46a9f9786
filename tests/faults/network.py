"""Hosts as network namespaces on one bridge, all inside namespaces that vanish with this process."""

import contextlib
import os
import subprocess

# The wrapper under which a program may make a Network. It needs no privileges.
ISOLATED = ["unshare", "--map-root-user", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]


def run(*command, input=None):
    return subprocess.run(command, input=input, check=True, stdout=subprocess.PIPE, text=True).stdout


class Network:
    def __init__(self, hosts):
        assert os.getpid() == 1, "this would change the machine's own network; run it under ISOLATED"
        self.hosts = hosts
        # `ip netns` keeps its names there.
        run("mount", "-t", "tmpfs", "tmpfs", "/run")
        self.ip("link set lo up", "link add name hub type bridge", "link set dev hub up")
        self.ip("address add 10.77.0.1/24 dev hub")
        for host in hosts:
            self.ip(
                f"netns add {host}",
                f"link add name to-{host} type veth peer name eth0 netns {host}",
                f"link set dev to-{host} master hub up",
                f"-netns {host} address add {self.address(host)}/24 dev eth0",
                f"-netns {host} link set dev eth0 up",
                f"-netns {host} link set dev lo up",
            )

    def ip(self, *commands):
        for command in commands:
            run("ip", *command.split())

    def address(self, host):
        return f"10.77.0.{self.hosts.index(host) + 2}"

    def inside(self, host):
        """The wrapper that runs a command on the host."""
        return ["nsenter", f"--net=/run/netns/{host}"]

    def processes(self, host):
        return [int(pid) for pid in run("ip", "netns", "pids", host).split()]

    @contextlib.contextmanager
    def dropping(self, host, directions):
        """Drops the host's `input` or `output` packets without a word to either end."""
        chains = "".join(
            f"chain {hook} {{ type filter hook {hook} priority 0; policy drop; }}\n" for hook in directions
        )
        run(*self.inside(host), "nft", "-f", "-", input=f"table inet fault {{\n{chains}}}\n")
        yield
        run(*self.inside(host), "nft", "delete", "table", "inet", "fault")
