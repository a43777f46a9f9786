import signal

import flamepy
import pytest
from flamepy import FlameError, ResourceRequirement
from flamepy.tools import Sandbox, SandboxAttr, SandboxOutput
from harness import eventually, is_alive

pytestmark = pytest.mark.usefixtures("cluster")


def test_each_script_has_its_input_and_a_new_directory():
    with Sandbox.create(SandboxAttr(" Shell ", "sh")) as sandbox:
        assert sandbox.run_code("touch left; cat; echo hidden >&2; exit 3", b"\xff\0").data == b"\xff\0"
        assert sandbox.submit_code("ls").result().text() == "main.sh\n"
        with pytest.raises(FlameError, match="input must be bytes or None"):
            sandbox.run_code("cat", "text")


def test_a_python_script_can_use_a_runner():
    code = "import flamepy\nprint(flamepy.runner.Runner('sandboxed').service(lambda x: x + 1)(1).get())"
    with Sandbox.create(SandboxAttr("python")) as sandbox:
        assert sandbox.run_code(code).text() == "2\n"


def test_another_handle_has_the_same_attr_and_closes_for_both():
    attr = SandboxAttr("shell", "nologin", 0, 1, ResourceRequirement(cpu=1))
    sandbox = Sandbox.create(attr)
    other = Sandbox.open(sandbox.sandbox_id)
    assert other.attr == attr and sandbox.attr.resreq is not attr.resreq
    with pytest.raises(FlameError, match="Unsupported shell runtime"):
        other.run_code("true")
    other.close()
    other.close()
    with pytest.raises(FlameError, match="sandbox is closed"):
        other.run_code("true")
    with pytest.raises(FlameError, match="is not open"):
        Sandbox.open(sandbox.sandbox_id)
    sandbox.close()


def test_what_is_not_a_sandbox_is_refused():
    for attr, text in [("python", "attr must be a SandboxAttr"), (SandboxAttr("perl"), "language must be")]:
        with pytest.raises(FlameError, match=text):
            Sandbox.create(attr)
    for application, common_data, text in [
        ("flmping", None, "is not a script sandbox"),
        ("flmexec", None, "sandbox attr is missing"),
        ("flmexec", b"[1]", "is not a Sandbox attr"),
        ("flmexec", b'{"language": "perl"}', "is not a Sandbox attr"),
    ]:
        with (
            flamepy.create_session(application, common_data) as session,
            pytest.raises(FlameError, match=text),
        ):
            Sandbox.open(session.id)


def test_a_result_has_the_exit_code_and_standard_error():
    with Sandbox.create(SandboxAttr("python")) as sandbox:
        failed = sandbox.run_code("print('before'); 1 / 0")
        assert (failed.text(), failed.exit_code) == ("before\n", 1)
        assert failed.stderr_text().endswith("ZeroDivisionError: division by zero\n")
        assert sandbox.run_code("import os; os.abort()").exit_code == -signal.SIGABRT
        assert sandbox.run_code("import os; os.write(1, b'caf\\xe9')").text() == "caf\ufffd"
        assert sandbox.run_code("print(1)") == SandboxOutput(b"1\n")


def test_the_limits_on_output():
    with Sandbox.create(SandboxAttr("shell")) as sandbox:
        full = sandbox.run_code("head -c 4194300 /dev/zero; head -c 3000000 /dev/zero >&2; echo end >&2")
        assert (len(full.data), len(full.stderr), full.stderr[-4:]) == (4_194_300, 1 << 20, b"end\n")
        with pytest.raises(FlameError, match="more than 4194300 bytes"):
            sandbox.run_code("yes")


@pytest.mark.parametrize("isolation", ["none", "sandbox"])
def test_a_timeout_kills_the_script_and_quotes_its_last_output(isolation):
    with Sandbox.create(SandboxAttr("python", isolation=isolation)) as sandbox:
        with pytest.raises(TimeoutError, match="longer than its timeout") as caught:
            sandbox.run_code("print('so far')\nwhile True: pass", timeout=3)
        assert caught.value.reason == "TIMED_OUT" and caught.value.message.endswith("so far")
        assert sandbox.run_code("print(1)", timeout=60).text() == "1\n"
        for timeout in (0, -1, float("nan"), "1"):
            with pytest.raises(FlameError, match="timeout must be"):
                sandbox.run_code("", timeout=timeout)


def test_a_script_ends_with_its_main_process_and_its_server_goes_on(tmp_path):
    server = f"until [ -e {tmp_path}/go ]; do sleep 0.02; done; echo still; echo here >&2; cp own {tmp_path}/"
    with Sandbox.create(SandboxAttr("shell")) as sandbox:
        started = sandbox.submit_code(f"touch own; ({server}; sleep 600) & echo $!").result(30)
        (tmp_path / "go").touch()
        eventually((tmp_path / "own").exists)
    eventually(lambda: not is_alive(int(started.text())))
