import pytest
from harness import ROOT, Cluster

# Those tests are for the published flamepy's own interpreter, in which test_published.py runs them.
collect_ignore = ["published"]

PYTHON = ROOT / ".venvs/published/bin/python"


@pytest.fixture(scope="package")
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
