import pytest
from faults.conftest import connect, gate, journal
from postgres import running_postgres

__all__ = ["connect", "gate", "journal"]


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server
