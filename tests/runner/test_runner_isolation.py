"""Runners, executors and script sandboxes that ask for isolation."""

import subprocess
import sys

import flamepy
import pytest
from flamepy import FlameError
from flamepy.runner import Runner
from flamepy.tools import Sandbox, SandboxAttr
from harness import clean_environment


@pytest.fixture
def marker(tmp_path):
    """A file of the host's, outside the project."""
    (tmp_path / "marker").touch()
    return str(tmp_path / "marker")


def test_an_isolated_runner_on_the_local_cluster_packs_its_code_and_sends_no_variable(local, marker):
    local.write("sibling.py", "NAME = 'packed'")
    source = f"""
        import os, flamepy, sibling
        from flamepy.runner import Runner
        def look():
            return sibling.NAME, os.path.exists({marker!r}), os.environ.get("PRIVATE")
        with Runner("confined", isolation="sandbox") as runner:
            print(*runner.service(look)().get())
            open("sibling.py", "w").write("NAME = 'edited'")
            print(*Runner("confined").service(look)().get())
            with Runner("free") as free:
                print(*free.service(lambda: Runner("confined").service(look)().get())().get())
    """
    printed = local.run(source, env={"PRIVATE": "mine"}).stdout
    assert printed == "packed False None\nedited False None\npacked False None\n"


def test_a_tenant_on_the_local_cluster_packs_its_code(local):
    key = local.command("flame", "key", "create", "--tenant", "guest").stdout.strip()
    source = """
        import os, flamepy
        with flamepy.runner.Runner("guest") as runner:
            found = flamepy.get_application("guest")
            print(found.isolation, bool(found.url), runner.service(lambda: os.environ.get("PRIVATE"))().get())
    """
    assert local.run(source, env={"FLAME_API_KEY": key, "PRIVATE": "mine"}).stdout == "sandbox True None\n"


def test_local_tasks_keep_their_secrets_and_never_get_the_caller_s_key(local):
    key = local.command("flame", "key", "create", "--admin").stdout.strip()
    source = """
        import dataclasses, os, flamepy
        template = flamepy.get_application("flmrun")
        flamepy.register_application("secretive", dataclasses.replace(template, secrets={"PASSWORD": "hush"}))
        service = flamepy.runner.Runner("secretive").service(lambda: dict(os.environ))
        seen, key = service().get(), os.environ["FLAME_API_KEY"]
        stored = flamepy.get_object(flamepy.ObjectRef.decode(service._session.common_data()))
        print(seen["PASSWORD"], seen["SHARED"], key in seen.values(), key.encode() in stored)
        service.close()
        flamepy.unregister_application("secretive")
    """
    env = {"FLAME_API_KEY": key, "PASSWORD": "the caller's", "SHARED": "sent"}
    assert local.run(source, env=env).stdout == "hush sent False False\n"


def test_a_runner_does_not_join_an_application_that_is_less_isolated(cluster, project):
    with Runner("networked", isolation="sandbox", network=True):
        for asked in ({"isolation": "microvm", "network": True}, {"isolation": "sandbox"}):
            with pytest.raises(FlameError, match="less isolated"):
                Runner("networked", **asked)
        Runner("networked", isolation="sandbox", network=True).close()
    with pytest.raises(FlameError, match="isolation must be"):
        Runner("networked", isolation="docker")
    assert flamepy.get_application("networked") is None


def test_an_executor_can_be_isolated(cluster, project, marker):
    with flamepy.Executor(1, isolation="sandbox") as executor:
        assert isinstance(executor.submit(open, marker).exception(), FileNotFoundError)


@pytest.mark.parametrize(
    ("language", "script"),
    [("shell", "test -e {} || echo False"), ("python", "import os; print(os.path.exists({!r}))")],
)
def test_a_script_sandbox_can_be_isolated(cluster, marker, language, script):
    with Sandbox.create(SandboxAttr(language, isolation="sandbox")) as sandbox:
        assert sandbox.run_code(script.format(marker)).text() == "False\n"
        assert Sandbox.open(sandbox.sandbox_id).attr == SandboxAttr(language, isolation="sandbox")


@pytest.mark.parametrize(
    ("module", "slow"),
    [
        ("flamepy.runner.runpy", {"asyncio", "cloudpickle"}),
        ("flamepy.lease.host", {"pydantic", "inferencesh"}),
    ],
)
def test_an_instance_with_no_template_imports_before_it_connects(tmp_path, module, slow):
    # The worker supplies this library to lease apps, and this interpreter need not have it.
    (tmp_path / "inferencesh.py").write_text(
        "from flamepy.lease import BaseAppInput, BaseAppOutput\nclass File: ..."
    )
    env = {**clean_environment(tmp_path), "FLAME_NATIVE_SOCKET": str(tmp_path / "no-worker")}
    env["FLAME_APP_DIR"] = str(tmp_path)
    command = [sys.executable, "-v", "-m", module]
    done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
    before, failure, _ = done.stderr.partition("failed to start the service")
    assert failure and all(f"import {name!r}" in before for name in slow)
