import contextlib
import itertools

import pytest
from security.bait import Bait
from security.clusters import ONE_ATTEMPT, TRUSTED, Guarded
from security.stranger import ports_of_a_stranger


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """A cluster without TLS, whose tenants need no isolation."""
    with Guarded(tmp_path_factory.mktemp("plain"), tenants=TRUSTED, recovery=ONE_ATTEMPT) as cluster:
        cluster.up()
        yield cluster


@pytest.fixture(scope="module")
def stranger_ports(plain):
    with ports_of_a_stranger(plain) as ports:
        yield ports


@pytest.fixture
def new_guarded(tmp_path):
    numbers = itertools.count()
    with contextlib.ExitStack() as made:
        yield lambda **options: made.enter_context(Guarded(tmp_path / f"home{next(numbers)}", **options))


@pytest.fixture(scope="module")
def bait(tmp_path_factory):
    with Bait(tmp_path_factory.mktemp("bait")) as bait:
        yield bait
