"""Connections that come from another OS user. Run as a program, this is what makes them."""

import contextlib
import encodings.idna  # noqa: F401  Sockets import it late, when this user may no longer read it.
import json
import os
import socket
import subprocess
import sys
import threading

NOBODY = 65534
# As for installing system packages, only root can change users.
AS_ROOT = [] if os.geteuid() == 0 else ["sudo", "--non-interactive"]


@contextlib.contextmanager
def ports_of_a_stranger(cluster):
    """Three ports that lead to the cluster's, by way of a process that belongs to `nobody`."""
    command = [*AS_ROOT, sys.executable, __file__, *map(str, range(cluster.port, cluster.port + 3))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as forwarder:
        yield json.loads(forwarder.stdout.readline())


def in_background(function, *arguments):
    threading.Thread(target=function, args=arguments, daemon=True).start()


def copy(source, target):
    with contextlib.suppress(OSError):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            target.sendall(data)
    with contextlib.suppress(OSError):
        target.shutdown(socket.SHUT_WR)


def forward(listener, port):
    while True:
        near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
        in_background(copy, near, far)
        in_background(copy, far, near)


def main(ports):
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)
    listeners = {int(port): socket.create_server(("127.0.0.1", 0)) for port in ports}
    for port, listener in listeners.items():
        in_background(forward, listener, port)
    print([listener.getsockname()[1] for listener in listeners.values()], flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1:])
