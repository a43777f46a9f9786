"""Things that a test sets up on the host, and a script that says which of them it can reach."""

import socket
import subprocess
import tempfile
from shlex import quote

from harness import ROOT
from security.callers import unique

EVERYTHING = {"file", "file-in-checkout", "state", "process", "listener", "variable"}
VARIABLES = {"WORKERS_OWN": "bait"}


class Bait:
    def __init__(self, directory):
        self.file, self.name, self.trace = directory / "marker", unique("bait"), unique("trace")

    def __enter__(self):
        self.file.write_text("marker")
        # An isolated instance sees flamepy, which may be in the checkout. It must not see what is beside it.
        self.in_checkout = tempfile.NamedTemporaryFile(dir=ROOT / "target")
        self.process = subprocess.Popen([self.name], executable="cat", stdin=subprocess.PIPE)
        self.listener = socket.create_server(("127.0.0.1", 0))
        return self

    def __exit__(self, *_):
        self.in_checkout.close()
        self.process.communicate()
        self.listener.close()

    def look(self, cluster):
        """Prints `looked`, and each of EVERYTHING that it reached. The worker must have VARIABLES."""
        return f"""
            exec 2> /dev/null
            [ -e {quote(str(self.file))} ] && echo file
            [ -e {quote(self.in_checkout.name)} ] && echo file-in-checkout
            for it in api-key flame-cluster.yaml data/flame.db data/objects run certs servers.log; do
                [ -e {quote(str(cluster.home))}/$it ] && echo state
            done
            {running(self.name)} && echo process
            (: <> /dev/tcp/127.0.0.1/{self.listener.getsockname()[1]}) && echo listener
            [ -n "$WORKERS_OWN" ] && echo variable
            echo looked
        """

    def leave_traces(self):
        """For isolated instances only, since nothing removes these."""
        return f"""
            for place in /tmp /flame/work /dev/shm "$HOME" "$TMPDIR"; do
                echo left > "$place/{self.trace}"
            done
            (exec -a {self.trace} bash -c 'sleep 600; :') < /dev/null > /dev/null 2>&1 &
            until {running(self.trace)}; do sleep 0.05; done
        """

    def find_traces(self):
        return f"""
            for place in /tmp /flame/work /dev/shm "$HOME" "$TMPDIR"; do
                [ -e "$place/{self.trace}" ] && echo left-file
            done
            {running(self.trace)} && echo left-process
            echo looked
        """


def running(name):
    """The pattern is anchored, so it matches neither this script nor grep."""
    return f"grep -qsz '^{name}$' /proc/[0-9]*/cmdline"


def reached(printed):
    *found, last = printed.split()
    assert last == "looked", printed
    return set(found)
