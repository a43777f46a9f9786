import itertools
import os
import subprocess
from unittest import mock

import pytest
from harness import BIN, Cluster, clean_environment


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("home")) as cluster:
        cluster.up()
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """The two-CPU cluster that most tests share. This process's own flamepy uses it too."""
    with mock.patch.dict(os.environ, shared_cluster.variables):
        yield shared_cluster


@pytest.fixture
def new_cluster(tmp_path):
    """Makes clusters for tests that configure, kill or restart one."""
    made, numbers = [], itertools.count()

    def make(**sections):
        made.append(Cluster(tmp_path / f"home{next(numbers)}", **sections))
        return made[-1]

    yield make
    for cluster in made:
        cluster.stop()


@pytest.fixture
def local_env(tmp_path):
    """An environment with nothing configured, in which a client starts a local cluster."""
    env = clean_environment(tmp_path / "local")
    yield env
    subprocess.run([BIN / "flame", "down"], env=env, check=True, capture_output=True)
