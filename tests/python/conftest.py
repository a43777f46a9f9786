import itertools

import flamepy
import pytest
from python_services import Gate, application


@pytest.fixture
def register(cluster):
    """Registers one of the test services under a new name, and removes it with its sessions afterwards."""
    names = []

    def register(script, /, *arguments, **attributes):
        names.append(flamepy.util.short_name("service"))
        flamepy.register_application(names[-1], {**application(script, *arguments), **attributes})
        return names[-1]

    yield register
    for session in flamepy.list_sessions():
        if session.application in names:
            session.close(force=True)
    for name in names:
        flamepy.unregister_application(name)


@pytest.fixture
def app(register):
    return register("commands.py")


@pytest.fixture
def session(app):
    return flamepy.create_session(app, max_instances=1)


@pytest.fixture
def new_gate(tmp_path):
    numbers = itertools.count()
    return lambda: Gate(tmp_path / f"gate{next(numbers)}")


@pytest.fixture
def gate(new_gate):
    return new_gate()
