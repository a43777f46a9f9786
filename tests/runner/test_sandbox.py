import flamepy
import pytest
from flamepy import FlameError, ResourceRequirement
from flamepy.tools import Sandbox, SandboxAttr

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
