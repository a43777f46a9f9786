"""examples/interpreter."""

import json
import sys

import pytest
from flamepy.lease import TaskCancelledError
from harness import ROOT, eventually
from lease.support import deploy

EXAMPLE = ROOT / "examples/interpreter"


@pytest.fixture(scope="module", autouse=True)
def deployed(apps):
    deploy(apps, EXAMPLE / "app")


def test_the_python_driver(apps):
    printed = apps.run(sys.executable, EXAMPLE / "drive.py").stdout
    assert "IndexError" in printed and printed.endswith("the total was 12\n>>> max(prices)\n5\n")


def test_the_curl_driver(apps, client):
    printed = apps.run("sh", EXAMPLE / "drive.sh", env={"FLAME_HTTP_ENDPOINT": apps.endpoint}).stdout
    task = json.loads(printed.splitlines()[-1])["data"]
    assert task["output"] == {"stdout": "", "result": "(5, '12')", "error": None}
    assert client.sessions.get(task["session_id"]).status == "ended"


def test_the_code_runs_in_a_sandbox(client, tmp_path):
    (tmp_path / "marker").touch()
    code = f"import os; os.path.exists({str(tmp_path / 'marker')!r}), os.environ.get('FLAME_API_KEY')"
    assert client.run({"app": "interpreter", "input": {"code": code}}).output["result"] == "(False, None)"


def test_variables_survive_errors_and_a_cancelled_endless_loop(apps, client):
    with client.session("interpreter", input={"code": "kept = 7"}) as session:
        for code, error in [("1 +", "SyntaxError"), ("raise SystemExit(2)", "SystemExit: 2")]:
            assert error in session.call({"code": code}).output["error"]
        endless = "import os; os.write(1, b'began\\n')\nwhile True: pass"
        task = session.call({"code": endless}, wait=False)
        eventually(lambda: "began" in apps.run("flame", "logs", session.session_id).stdout)
        client.tasks.cancel(task.id)
        with pytest.raises(TaskCancelledError):
            client.tasks.wait(task.id)
        assert session.call({"code": "kept"}).output["result"] == "7"
    assert "NameError" in client.run({"app": "interpreter", "input": {"code": "kept"}}).output["error"]
