import flamepy
import grpc
import pytest
from conformance.support import RUST_07, built
from flamepy.proto import frontend_pb2_grpc
from flamepy.util import short_name
from harness import ROOT, Cluster

# Those tests are for the published flamepy's own interpreter, in which test_published.py runs them.
collect_ignore = ["published"]

PYTHON = ROOT / ".venvs/published/bin/python"


@pytest.fixture(scope="module")
def conformance_cluster(tmp_path_factory):
    settings = {"recovery": {"session": {"retry_limits": 2}}}
    with Cluster(tmp_path_factory.mktemp("conformance"), cluster=settings) as cluster:
        cluster.up("cpu=4,mem=16g")
        yield cluster


@pytest.fixture
def published(conformance_cluster):
    """Runs the published flamepy's interpreter with these arguments, and returns what it printed."""
    assert PYTHON.exists(), (
        f"{PYTHON} is missing; `make test` installs tests/conformance/requirements.txt there"
    )

    def run(*arguments, env=None):
        # It reads ~/.flame/flame.yaml whatever FLAME_HOME says.
        env = {"HOME": str(conformance_cluster.home), "PYTHONPATH": "", **(env or {})}
        return conformance_cluster.run(PYTHON, *arguments, env=env, timeout=280).stdout

    return run


@pytest.fixture
def connect(new_cluster):
    """Connects our own client. Open sessions are closed before `new_cluster` stops its clusters."""
    made = []
    yield lambda cluster: made.append(flamepy.connect(cluster.endpoint)) or made[-1]
    for connection in made:
        for session in connection.list_sessions():
            session.close(force=True)
        connection.close()


@pytest.fixture
def connection(conformance_cluster, connect):
    return connect(conformance_cluster)


@pytest.fixture
def service_07(connection):
    """An application that runs flame-rs-0.7/src/service.rs."""
    name = short_name("rust-07")
    connection.register_application(name, {"command": str(built(RUST_07))})
    return name


@pytest.fixture
def frontend_07(conformance_cluster):
    """The raw stub. Its user agent is not Python's, which would be answered in the 0.6 dialect."""
    options = [("grpc.primary_user_agent", "conformance")]
    with grpc.insecure_channel(conformance_cluster.endpoint.removeprefix("http://"), options) as channel:
        yield frontend_pb2_grpc.FrontendStub(channel)
