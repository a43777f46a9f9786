import os

import pytest
from harness import Cluster
from lease.support import ACCEPTANCE, APPS, client_of, deploy


@pytest.fixture(scope="session")
def uv_cache(tmp_path_factory):
    """Variables for workers, so that an app's requirements are downloaded only once."""
    return {"UV_CACHE_DIR": os.environ.get("UV_CACHE_DIR") or str(tmp_path_factory.mktemp("uv"))}


@pytest.fixture(scope="session")
def apps(tmp_path_factory, uv_cache):
    """A cluster with `lease-demo`, `tests/forms` and `native` deployed."""
    with Cluster(tmp_path_factory.mktemp("apps")) as cluster:
        cluster.up("cpu=2,mem=128g", env=uv_cache)
        for directory in (ACCEPTANCE / "lease_app", APPS / "forms", APPS / "native"):
            deploy(cluster, directory)
        yield cluster


@pytest.fixture
def client(apps):
    """It starts with no session open, whichever tests ran before."""
    with client_of(apps) as client:
        for session in client.sessions.list():
            client.sessions.end(session.id)
        yield client
