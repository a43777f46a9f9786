import contextlib
import json
import socket

import flamepy
import pytest
from commands.support import User
from harness import Cluster, clean_environment


@pytest.fixture
def new_user(tmp_path):
    """Makes shells that share one empty current directory, and have no `~/.flame`."""
    made, directory = [], tmp_path / "cwd"
    directory.mkdir()

    def make(env):
        made.append(User({**env, "HOME": str(tmp_path / "user")}, directory))
        return made[-1]

    yield make
    for user in made:
        user.stop()


@pytest.fixture
def running(tmp_path):
    """A cluster for one test, since listings show all that ever ran."""
    with Cluster(tmp_path / "home") as cluster:
        cluster.up()
        yield cluster


@pytest.fixture
def user(running, new_user):
    return new_user(running.env)


@pytest.fixture
def newcomer(tmp_path, new_user):
    """Has configured nothing, so a client starts a local cluster."""
    # Tests tell that nothing was started by this home's absence.
    user = new_user({**clean_environment(tmp_path), "FLAME_HOME": str(tmp_path / "local")})
    yield user
    # A client that is still connected would start the cluster again.
    user.stop()
    user.run("flame", "down")


@pytest.fixture
def dead_endpoint():
    """Bound but not listening, so that it refuses connections and nobody else can take it."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def probe():
    """Runs one task of an application that serves `service.py`, and returns its report."""

    def run(cluster, application, **options):
        with (
            contextlib.closing(flamepy.connect(cluster.endpoint)) as connection,
            connection.create_session(flamepy.SessionAttributes(application, **options)) as session,
        ):
            return json.loads(session.invoke(b""))

    return run
