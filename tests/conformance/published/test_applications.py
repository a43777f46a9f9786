"""Applications and nodes."""

import dataclasses
import json
import platform
import socket
import time

import flamepy
import pytest
from flamepy import ApplicationAttributes, ApplicationSchema, FlameError
from flamepy.proto import types_pb2


def test_the_built_in_applications():
    applications = {application.name: application for application in flamepy.list_applications()}
    assert sorted(applications) == ["flmexec", "flmping", "flmrun"]
    ping, script, run = (applications[name] for name in ("flmping", "flmexec", "flmrun"))
    assert (ping.command, ping.url) == ("${FLAME_HOME}/bin/flmping-service", f"file://{ping.command}")
    assert json.loads(script.schema.input)["required"] == ["language", "code"]
    assert (run.command, run.installer, run.url) == ("${FLAME_HOME}/bin/uv", "python", None)
    assert run.arguments[-3:] == ["python", "-m", "flamepy.runner.runpy"]


def test_flmping_and_flmexec_answer():
    ping, script = flamepy.create_session("flmping"), flamepy.create_session("flmexec")
    assert json.loads(ping.invoke(b'{"duration": 1}'))["message"].startswith("Completed on <")
    request = {"language": "shell", "code": "cat; echo done; exit 3", "input": None}
    assert bytes(json.loads(script.invoke(json.dumps(request).encode()))["data"]) == b"done\n"
    ping.close()
    script.close()


def test_every_field_is_kept_unexpanded(register):
    attributes = {
        "shim": flamepy.Shim.WASM,
        "image": "image:1",
        "description": "é",
        "labels": ["b", "a"],
        "command": "${HOME}/run",
        "arguments": ["$A", ""],
        "working_directory": "/somewhere",
        "max_instances": 3,
        "delay_release": -1,
        "schema": ApplicationSchema('{"type": "object"}', '{"type": "string"}', "true"),
        "url": "not checked",
        "installer": "nor this",
    }
    name = register(environments={"A": "$HOME"}, **attributes)
    application = flamepy.get_application(name)
    assert {field: getattr(application, field) for field in attributes} == attributes
    assert (application.id, application.name, application.environments["A"]) == (name, name, "$HOME")
    assert abs(application.creation_time.timestamp() - time.time()) < 600
    assert application in flamepy.list_applications()


def test_an_empty_spec_gets_the_defaults(frontend):
    twice = [{"name": "A", "value": "first"}, {"name": "A", "value": "last"}]
    result = frontend.RegisterApplication(
        name="bare", application={"working_directory": "", "environments": twice}
    )
    assert (result.return_code, result.HasField("message")) == (0, False)
    expected = types_pb2.ApplicationSpec(max_instances=1_000_000, delay_release=60, environments=twice[1:])
    assert frontend.GetApplication(name="bare").spec == expected
    assert flamepy.get_application("bare").state == flamepy.ApplicationState.ENABLED
    flamepy.unregister_application("bare")
    assert flamepy.get_application("bare") is None


@pytest.mark.parametrize("method", ["RegisterApplication", "UpdateApplication"])
@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (None, ""),
        ({"working_directory": "here"}, "working_directory must be an absolute path, got: here"),
        ({"schema": {"input": "{"}}, "invalid input schema: "),
        ({"schema": {"output": '{"type": 5}'}}, "invalid output schema: "),
        ({"schema": {"common_data": "[]"}}, "invalid common data schema: "),
    ],
)
def test_a_bad_spec_is_an_invalid_argument(frontend, method, spec, message):
    code, text = frontend.refusal(method, name="bad", application=spec)
    assert (code, text[: len(message)]) == ("INVALID_ARGUMENT", message)


@pytest.mark.parametrize("name", ["", ".a", "-a", "a..b", "a/b", "a b", "é", "a" * 254])
def test_a_bad_name_is_a_failed_result(frontend, name):
    result = frontend.RegisterApplication(name=name, application={})
    assert result.return_code == -1 and result.message


def test_a_name_is_taken_once(app):
    with pytest.raises(FlameError, match=f"Application '{app}' already exists"):
        flamepy.register_application(app, ApplicationAttributes())


def test_an_update_replaces_the_spec(frontend, app):
    before = flamepy.get_application(app)
    assert frontend.UpdateApplication(name=app, application={"command": "new"}).return_code == 0
    expected = dataclasses.replace(before, command="new", arguments=[], environments={})
    assert flamepy.get_application(app) == expected
    assert frontend.UpdateApplication(name="unknown", application={}).return_code == -1


def test_open_sessions_hold_an_application_and_closed_ones_go_with_it(frontend, register):
    name = register()
    session = flamepy.create_session(name)
    refused = frontend.UpdateApplication(name=name, application={})
    assert refused.return_code == -1
    assert f"Cannot update application '{name}': has open sessions" in refused.message
    with pytest.raises(FlameError, match=f"Cannot unregister application '{name}': has open sessions"):
        flamepy.unregister_application(name)

    session.close()
    flamepy.unregister_application(name)
    assert frontend.UnregisterApplication(name=name).return_code == -1
    register(name)
    assert frontend.refusal("GetSession", session_id=session.id)[0] == "NOT_FOUND"


def test_nodes(frontend):
    (node,) = flamepy.list_nodes()
    assert node.metadata.id == node.metadata.name == node.spec.hostname == socket.gethostname()
    assert types_pb2.NodeState.Name(node.status.state) == "Ready"
    assert node.status.capacity == node.status.allocatable
    assert (node.status.capacity.cpu, node.status.capacity.memory) == (4, 16 << 30)
    assert (node.status.info.arch, node.status.info.os) == (platform.machine(), "linux")
    assert frontend.GetNode(name=node.metadata.name).node.spec == node.spec
    assert frontend.refusal("GetNode", name="absent") == ("NOT_FOUND", "node <absent> not found")
