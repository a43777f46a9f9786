import contextlib
import itertools
import os
import uuid
from unittest import mock

import pytest
from cache.flight_calls import Flight
from harness import Cluster


class Node(Cluster):
    """A cache with no manager or worker, and a plain Flight client of it."""

    def __init__(self, home, **cache):
        super().__init__(home, cache=cache)
        # Only a manager can vouch for a key, so the clients here come as the cache's own OS user.
        self.variables["FLAME_API_KEY"] = self.env["FLAME_API_KEY"] = ""
        self.root = self.home / "data/objects"
        self.begin()

    def begin(self):
        self.process = self.start("cache")
        self.flight = Flight(self.cache_endpoint)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        self.kill()
        self.begin()

    def as_default(self):
        return mock.patch.dict(os.environ, self.variables)


@pytest.fixture(scope="package")
def shared_node(tmp_path_factory):
    with Node(tmp_path_factory.mktemp("cache")) as node:
        yield node


@pytest.fixture
def node(shared_node):
    """The node that most tests share. This process's own flamepy uses it too."""
    with shared_node.as_default():
        yield shared_node


@pytest.fixture
def new_node(tmp_path):
    """Makes nodes for tests that configure or kill one. flamepy uses the latest."""
    numbers = itertools.count()
    with contextlib.ExitStack() as made:

        def make(**cache):
            node = made.enter_context(Node(tmp_path / f"home{next(numbers)}", **cache))
            made.enter_context(node.as_default())
            return node

        yield make


@pytest.fixture
def plain(node):
    return node.flight


@pytest.fixture
def app(node):
    """An application name that no other test uses."""
    return f"app-{uuid.uuid4().hex[:8]}"
