"""What the tests of operations share."""

import http.client
import subprocess

from harness import BIN, Cluster


def probe(port, path):
    """The status of a GET with no key, or None if nothing answers."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", path)
        return connection.getresponse().status
    except ConnectionError:
        return None
    finally:
        connection.close()


class Machine(Cluster):
    """A home whose servers and clients run through `inside`, which enters a network namespace."""

    def __init__(self, home, inside, **sections):
        super().__init__(home, **sections)
        self.inside = inside

    def run(self, *command, **options):
        return super().run(*self.inside, *command, **options)

    def spawn(self, *arguments):
        with open(self.home / "servers.log", "ab") as log:
            return self.launch(BIN / "flame", *arguments, stdout=log, stderr=log)

    def start(self, role):
        """Returns once the manager or cache is ready."""
        process, authority = self.spawn(role), self.home / "certs/ca.crt"
        url = {"manager": self.endpoint, "cache": self.cache_endpoint.replace("grpc", "http", 1)}[role]
        trust = ["--cacert", authority] if authority.exists() else []
        ask = ["curl", "-sf", "--noproxy", "*", *trust, f"{url}/readyz"]
        self._wait(process, lambda: self.run(*ask, check=False).returncode == 0)
        return process

    def launch(self, *command, **options):
        """Runs a command in the background, until the cluster stops at the latest."""
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, **options}
        process = subprocess.Popen([*self.inside, *map(str, command)], env=self.env, **options)
        self.processes.append(process)
        return process
