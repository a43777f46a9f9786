import contextlib
import json
import socket

import flamepy
import pytest
from flamepy.util import short_name
from harness import Cluster, eventually


@pytest.fixture(scope="session")
def shim_cluster(tmp_path_factory):
    # One failed start is final, so that no test waits for the pauses between attempts.
    settings = {"recovery": {"session": {"retry_limits": 1}}}
    with Cluster(tmp_path_factory.mktemp("shims"), cluster=settings) as cluster:
        cluster.up(env={"WORKER_ONLY": "private"})
        yield cluster


@pytest.fixture
def register(shim_cluster, tmp_path):
    """Registers a spec from an application file, and returns its new name."""

    def register(spec):
        name = short_name("shim")
        (tmp_path / "app.yaml").write_text(json.dumps({"metadata": {"name": name}, "spec": spec}))
        shim_cluster.run("flmctl", "register", "-f", tmp_path / "app.yaml")
        return name

    return register


@pytest.fixture
def start(shim_cluster, register):
    """Opens a session with one instance, of a spec or of an application's name."""
    with contextlib.ExitStack() as opened:
        connection = opened.enter_context(contextlib.closing(flamepy.connect(shim_cluster.endpoint)))

        def start(application, **options):
            name = application if isinstance(application, str) else register(application)
            attributes = flamepy.SessionAttributes(name, **{"max_instances": 1, **options})
            return opened.enter_context(connection.create_session(attributes))

        yield start


@pytest.fixture
def wait_for_log(shim_cluster):
    def wait(session, text):
        eventually(lambda: text in logs(session), seconds=60, what=f"{text!r} in the log")

    def logs(session):
        done = shim_cluster.run("flame", "logs", session.id)
        return done.stdout + done.stderr

    return wait


@pytest.fixture
def private(tmp_path):
    """Tasks that read a file of this test's and connect to a port of its own, if they can."""
    (tmp_path / "private").write_text("contents")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield [b"read " + bytes(tmp_path / "private"), b"connect %d" % listener.getsockname()[1]]
