"""A real PostgreSQL on loopback, in a temporary directory.

Run as a program, it prints the URL of an empty database, and serves until its input ends.
"""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

from harness import eventually, free_ports
from unprivileged import USER, as_unprivileged, reachable_directory

# It has characters that a URL must escape.
PASSWORD = "open:sesame@1/2"


def find_programs():
    """Debian keeps the server's programs off PATH."""
    versions = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda it: float(it.parts[-3]))
    initdb = versions[-1] if versions else shutil.which("initdb")
    assert initdb, "PostgreSQL is not installed; scripts/system-packages installs it"
    return Path(initdb).resolve().parent


class Postgres:
    """Like Debian's own, it asks for passwords, and offers TLS with a certificate that nobody trusts."""

    def __init__(self, directory):
        self.directory, self.port = directory, free_ports(1)
        self.ca_file = directory / "ca.crt"
        self._programs, self._numbers = find_programs(), itertools.count()
        self._run(
            self._programs / "initdb",
            *("--pgdata=data", "--username=postgres", "--encoding=UTF8", "--no-locale", "--no-sync"),
            *("--auth-local=trust", "--auth-host=scram-sha-256"),
        )
        self._make_certificate()

    def start(self):
        settings = {
            "listen_addresses": "127.0.0.1",
            "port": self.port,
            "unix_socket_directories": self.directory,
            "ssl": "on",
        }
        flags = [f"--{name}={value}" for name, value in settings.items()]
        with open(self.directory / "log", "ab") as log:
            self._server = subprocess.Popen(
                as_unprivileged(self._programs / "postgres", "-D", "data", *flags),
                cwd=self.directory,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        eventually(lambda: self._server.poll() is not None or self._is_ready(), 90, "PostgreSQL to start")
        assert self._server.poll() is None, (self.directory / "log").read_text()

    def stop(self):
        """With no checkpoint, so the next start recovers as it would from a crash."""
        self._server.send_signal(signal.SIGQUIT)
        self._server.wait(60)

    def new_database(self):
        name = f"flame{next(self._numbers)}"
        self.query(f"CREATE DATABASE {name} OWNER flame")
        return name

    def url(self, database, password=PASSWORD):
        return f"postgres://flame:{quote(password, safe='')}@127.0.0.1:{self.port}/{database}"

    def query(self, statement, database="postgres"):
        """Runs it as the superuser, and returns the rows as lines."""
        flags = ("--no-psqlrc", "--no-align", "--tuples-only", "--command", statement)
        return self._run(self._programs / "psql", *self.login(database), *flags).splitlines()

    def login(self, database):
        return [
            f"--host={self.directory}",
            f"--port={self.port}",
            "--username=postgres",
            f"--dbname={database}",
        ]

    def _is_ready(self):
        return not subprocess.run([self._programs / "pg_isready", "-q", *self.login("postgres")]).returncode

    def _make_certificate(self):
        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        authority = "-subj /CN=authority -keyout ca.key -out ca.crt"
        server = (
            "-subj /CN=postgres -keyout data/server.key -out data/server.crt -CA ca.crt -CAkey ca.key "
            "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        )
        for subject in (authority, server):
            self._run(*request.split(), *subject.split())

    def _run(self, *command):
        done = subprocess.run(as_unprivileged(*command), cwd=self.directory, capture_output=True, text=True)
        assert done.returncode == 0, f"{command} failed:\n{done.stdout}\n{done.stderr}"
        return done.stdout


@contextlib.contextmanager
def running_postgres():
    with reachable_directory() as directory:
        os.chown(directory, USER.pw_uid, USER.pw_gid)
        postgres = Postgres(directory)
        try:
            postgres.start()
            postgres.query(f"CREATE ROLE flame LOGIN CREATEDB PASSWORD '{PASSWORD}'")
            yield postgres
        finally:
            postgres.stop()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with running_postgres() as server:
        print(server.url(server.new_database()), flush=True)
        sys.stdin.read()
