"""For programs that must not run as root, even when the tests do."""

import contextlib
import os
import pwd
import stat
import tempfile
from pathlib import Path

IS_ROOT = os.geteuid() == 0
USER = pwd.getpwnam("nobody") if IS_ROOT else pwd.getpwuid(os.geteuid())


def as_unprivileged(*command):
    """The command also ends with the thread that starts it."""
    identity = [f"--reuid={USER.pw_uid}", f"--regid={USER.pw_gid}", "--clear-groups"] if IS_ROOT else []
    return ["setpriv", *identity, "--pdeathsig=QUIT", *map(str, command)]


@contextlib.contextmanager
def reachable_directory():
    """A temporary directory that USER can enter, which pytest's own are not."""
    usual = Path(tempfile.gettempdir())
    is_open = not IS_ROOT or all(it.stat().st_mode & stat.S_IXOTH for it in (usual, *usual.parents))
    with tempfile.TemporaryDirectory(dir=usual if is_open else "/tmp") as directory:
        os.chmod(directory, 0o755)
        yield Path(directory)
