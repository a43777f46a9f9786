"""Whose work it is, in a process that acts for several."""

import os
import pickle

import flamepy
import numpy as np
import pytest
from flamepy import FlameError
from flamepy.core.cache import upload_object
from flamepy.runner import Runner
from flamepy.tools import Sandbox, SandboxAttr

pytestmark = pytest.mark.usefixtures("project")

SEES_THE_HOST = f"test -e {__file__} && echo host || echo sandbox"


@pytest.fixture
def key_of(cluster):
    return lambda tenant: cluster.run("flame", "key", "create", "--tenant", tenant).stdout.strip()


def where(sandbox):
    with sandbox:
        return sandbox.run_code(SEES_THE_HOST).text().strip()


def test_new_work_follows_the_key_and_earlier_work_keeps_its_own(key_of, monkeypatch):
    earlier = Sandbox.create(SandboxAttr("shell"))
    with Runner("identity") as runner:
        ones = runner.service(np.ones)
        with monkeypatch.context() as changed:
            changed.setenv("FLAME_API_KEY", key_of("changed"))
            assert flamepy.get_application("identity") is None
            assert where(Sandbox.create(SandboxAttr("shell"))) == "sandbox"
            assert where(earlier) == "host"
            assert runner.service(np.sum)(ones(100_000)).get() == ones(100_000).get().sum() == 100_000
            runner.close()
    assert flamepy.get_application("identity") is None
    assert where(Sandbox.create(SandboxAttr("shell"))) == "host"


def test_a_key_given_as_an_argument_wins_and_changes_nothing_else(key_of, cluster, stored):
    key = key_of("given")
    sandbox = Sandbox.create(SandboxAttr("shell"), api_key=key)
    with pytest.raises(FlameError, match="not found"):
        Sandbox.open(sandbox.sandbox_id)
    assert where(Sandbox.open(sandbox.sandbox_id, api_key=key)) == "sandbox"

    def produce(data):
        yield os.path.exists(path)
        yield data

    path, large = __file__, bytes(300_000)
    with Runner("given", api_key=key) as runner:
        assert flamepy.get_application("given") is None
        for connection in (flamepy.connect(cluster.endpoint, api_key=key), flamepy.connect(api_key=key)):
            assert connection.get_application("given")
        future = runner.service(produce)(runner.put_object(large))
        assert list(future.stream()) == future.get() == [False, large]
        assert list(runner.service(lambda data: data).map([large])) == [large]
        assert stored("given") == 0
    with flamepy.Executor(1, api_key=key) as executor:
        assert executor.submit(os.path.exists, path).result() is False
    assert where(Sandbox.create(SandboxAttr("shell"))) == "host"


@pytest.mark.parametrize(("key", "reason"), [("", "INVALID_ARGUMENT"), ("wrong", "UNAUTHENTICATED")])
def test_a_bad_key_never_falls_back_on_the_process_s_own(cluster, key, reason):
    for make in (
        lambda: Runner("refused", api_key=key),
        lambda: flamepy.Executor(api_key=key),
        lambda: Sandbox.create(SandboxAttr("shell"), api_key=key),
        lambda: flamepy.connect(cluster.endpoint, api_key=key),
    ):
        with pytest.raises(FlameError) as caught:
            make()
        assert caught.value.reason == reason


def test_one_tenant_s_object_is_not_served_to_another_from_memory(key_of, monkeypatch, tmp_path):
    keys = {tenant: key_of(tenant) for tenant in ("first", "second")}
    for tenant, key in keys.items():
        monkeypatch.setenv("FLAME_API_KEY", key)
        (tmp_path / "value").write_bytes(pickle.dumps(tenant))
        assert flamepy.get_object(upload_object("same/same/same", tmp_path / "value")) == tenant


def test_a_forked_child_uses_a_connection_as_the_identity_that_made_it(key_of, remote):
    source = """
        import os, flamepy
        connection = flamepy.connect(os.environ["FLAME_ENDPOINT"])
        connection.register_application("forked", {"command": "true"})
        del os.environ["FLAME_API_KEY"]
        if os.fork() == 0:
            print(bool(connection.get_application("forked")), bool(flamepy.get_application("forked")))
        else:
            os.wait()
    """
    assert remote.run(source, env={"FLAME_API_KEY": key_of("forking")}).stdout == "True False\n"


def test_a_changed_endpoint_is_followed(cluster, new_cluster, monkeypatch):
    other = new_cluster()
    other.up()
    other.run("python", "-c", "import flamepy; flamepy.register_application('other', {'command': 'true'})")
    assert flamepy.get_application("other") is None
    monkeypatch.setenv("FLAME_ENDPOINT", other.endpoint)
    assert flamepy.get_application("other")
