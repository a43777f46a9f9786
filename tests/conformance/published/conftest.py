"""Fixtures for tests that run in the published flamepy's interpreter, on a cluster started for them."""

import os
import sys
from pathlib import Path

import flamepy
import grpc
import pytest
from flamepy.proto import frontend_pb2, frontend_pb2_grpc
from flamepy.util import short_name
from harness import eventually

if not (os.environ.get("FLAME_ENDPOINT") and os.environ.get("FLAME_CACHE_ENDPOINT")):
    pytest.exit("these tests need the cluster that tests/conformance/test_published.py starts", 2)

SERVICE = str(Path(__file__).parent / "service.py")


class Frontend:
    """The raw stub. `frontend.GetSession(session_id="s")` builds the request from its keywords."""

    def __init__(self, channel):
        self.stub = frontend_pb2_grpc.FrontendStub(channel)

    def __getattr__(self, method):
        request = getattr(frontend_pb2, f"{method}Request")
        return lambda **fields: getattr(self.stub, method)(request(**fields))

    def refusal(self, method, **fields):
        """The name of the status that the call fails with, and its text."""
        with pytest.raises(grpc.RpcError) as failure:
            reply = getattr(self, method)(**fields)
            if method in ("WatchTask", "ListTask"):
                next(reply)
        return failure.value.code().name, failure.value.details()


@pytest.fixture(scope="session")
def frontend():
    with grpc.insecure_channel(os.environ["FLAME_ENDPOINT"].removeprefix("http://")) as channel:
        yield Frontend(channel)


@pytest.fixture
def journal(tmp_path):
    """Reads what the services have noted, as (event, pid)."""
    (tmp_path / "journal").touch()
    return lambda: [(event, int(pid)) for event, pid in map(str.split, (tmp_path / "journal").open())]


@pytest.fixture
def register(tmp_path):
    """Registers service.py under a new name, and removes it with its sessions afterwards."""
    names = []

    def register(name=None, environments=None, **attributes):
        # With -E, the service has the published flamepy whatever an installer puts on PYTHONPATH.
        attributes = {"command": sys.executable, "arguments": ["-E", SERVICE], **attributes}
        environments = {"JOURNAL": str(tmp_path / "journal"), **(environments or {})}
        names.append(name or short_name("app"))
        flamepy.register_application(
            names[-1], flamepy.ApplicationAttributes(environments=environments, **attributes)
        )
        return names[-1]

    yield register
    (tmp_path / "gate").touch()
    for session in flamepy.list_sessions():
        if session.application in names:
            eventually(lambda id=session.id: flamepy.get_session(id).running == 0)
            session.close()
    for name in filter(flamepy.get_application, names):
        flamepy.unregister_application(name)


@pytest.fixture
def app(register):
    return register()


@pytest.fixture
def idle_app(register):
    """Its tasks stay pending, since it may have no instance."""
    return register(max_instances=0)


@pytest.fixture
def gate(tmp_path):
    """A file that `wait_for` tasks wait for."""
    return tmp_path / "gate"
