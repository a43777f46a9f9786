"""What programs written for flamepy 0.6 rely on: records, the wire contract, applications and `get_data`."""

import os
import pickle

import cloudpickle
import flamepy
import pytest
from flamepy import FlameError, FlameErrorCode, ObjectRef
from flamepy.runner import (
    ErrorType,
    FlameRunpyService,
    Runner,
    RunnerContext,
    RunnerError,
    RunnerRequest,
    SessionContext,
    get_data,
)
from flamepy.util import short_name


@pytest.mark.parametrize(
    ("target", "options", "expected"),
    [
        (len, {}, (False, True, 0, None)),
        (len, {"warmup": 2}, (False, True, 2, None)),
        (dict, {"autoscale": False}, (False, False, 1, 1)),
        (dict, {"autoscale": False, "warmup": 3}, (False, False, 3, 3)),
        ({}, {"warmup": 1}, (True, False, 1, 1)),
    ],
)
def test_scaling_rules(target, options, expected):
    context = RunnerContext(target, **options)
    assert (context.stateful, context.autoscale, context.min_instances, context.max_instances) == expected


@pytest.mark.parametrize(
    ("record", "arguments", "text"),
    [
        (RunnerContext, (len, None, None, -1), "warmup must be a non-negative integer"),
        (RunnerContext, (len, True), "always stateless"),
        (RunnerContext, ({}, False), "always stateful"),
        (RunnerContext, ({}, None, True), "always fixed"),
        (RunnerContext, ({}, None, None, 2), "only support warmup=0 or warmup=1"),
        (RunnerRequest, (1,), "method must be a string or None"),
        (RunnerRequest, (None, "a"), "args must be a tuple or list"),
        (RunnerRequest, (None, None, []), "kwargs must be a dict"),
        (SessionContext, (None, 1), "application_name must be a string"),
        (SessionContext, ("",), "cannot be empty"),
        (SessionContext, ("x" * 129,), "too long"),
    ],
)
def test_records_check_their_fields(record, arguments, text):
    with pytest.raises(ValueError, match=text):
        record(*arguments)


def test_public_names_pickle_by_reference():
    for name in flamepy.runner.__all__:
        assert pickle.loads(pickle.dumps(value := getattr(flamepy.runner, name))) is value
    assert flamepy.runner.ObjectFuture.__module__ == "flamepy.runner.runner"


def stored_context(target):
    return flamepy.put_object(f"flmrun/{short_name('other')}", cloudpickle.dumps(RunnerContext(target)))


def test_a_hand_made_session_follows_the_wire_contract(cluster):
    context = stored_context([])
    with flamepy.create_session("flmrun", context.encode(), max_instances=1) as session:

        def call(*request):
            return ObjectRef.decode(session.invoke(cloudpickle.dumps(RunnerRequest(*request))))

        nothing = call("append", [flamepy.put_object("flmrun/shared", 1)])
        assert nothing.key.startswith(f"flmrun/{session.id}/")
        assert flamepy.get_object(nothing) is None
        assert pickle.loads(flamepy.get_object(context)).execution_object == [1]
        flamepy.update_object(context, cloudpickle.dumps(RunnerContext([7])))
        assert flamepy.get_object(call("pop")) == 7
        for method, text in [
            (None, "Execution object is not callable"),
            ("absent", "Execution object has no method 'absent'"),
            ("__doc__", "Attribute '__doc__' is not callable"),
        ]:
            with pytest.raises(FlameError, match=text):
                call(method)
        with pytest.raises(FlameError, match="Expected RunnerRequest in task input"):
            session.invoke(pickle.dumps((None, None, None)))


def test_the_service_class_works_by_itself(cluster):
    def enter(common_data):
        service, application = FlameRunpyService(), flamepy.ApplicationContext("flmrun")
        service.on_session_enter(flamepy.SessionContext(common_data, "session", application))
        return service

    for common_data, text in [
        (None, "Common data is None in session context"),
        (
            flamepy.put_object("flmrun/shared", pickle.dumps(1)).encode(),
            "Expected RunnerContext in common_data",
        ),
        (stored_context(None).encode(), "Execution object is None"),
    ]:
        with pytest.raises(ValueError, match=text):
            enter(common_data)
    service = enter(stored_context(abs).encode())
    output = service.on_task_invoke(
        flamepy.TaskContext("1", "session", pickle.dumps(RunnerRequest(None, (-2,))))
    )
    assert flamepy.get_object(ObjectRef.decode(output)) == 2
    with pytest.raises(ValueError, match="Task input is None"):
        service.on_task_invoke(flamepy.TaskContext("2", "session", None))


def test_the_module_also_runs_without_a_template(cluster):
    name = short_name("plain")
    flamepy.register_application(
        name, {"command": os.sys.executable, "arguments": ["-m", "flamepy.runner.runpy"]}
    )
    with Runner(name) as runner:
        service = runner.service(lambda: os.sys.modules["__main__"].__spec__.name)
        assert service().get() == "flamepy.runner.runpy"
        service.close()
    flamepy.unregister_application(name)


def test_get_data_reads_recorded_tasks(runner):
    service, ref = (
        runner.service(lambda *args, **kwargs: b"x" * kwargs.get("size", 1)),
        runner.put_object("value"),
    )
    runner.wait([service(), service([{"deep": ref}], ref, size=200_000)])
    empty, full = service._session.list_tasks()
    assert pickle.loads(empty.input) == RunnerRequest()
    assert get_data(empty.input) == {
        "type": "input",
        "method": None,
        "args": None,
        "kwargs": None,
        "metadata": {},
    }
    assert get_data(empty.output) == {"type": "output", "result": b"x", "metadata": {}}
    assert get_data(full.input)["args"] == ([{"deep": "value"}], "value")
    assert get_data(full.input)["kwargs"] == {"size": 200_000}
    assert get_data(full.output)["metadata"] == {"object_ref_key": ObjectRef.decode(full.output).key}
    for garbage in (b"", b"garbage", b"\x80\x05garbage"):
        with pytest.raises(RunnerError, match=r"^\[decode_error\] Failed to decode data"):
            get_data(garbage)
    with pytest.raises(RunnerError) as caught:
        get_data(ObjectRef(ref.endpoint, "a/b/c").encode())
    assert (caught.value.error_type, caught.value.key) == (ErrorType.CACHE_RETRIEVAL_ERROR, "a/b/c")


def test_the_application_is_a_copy_of_the_template_and_goes_with_its_objects(runner, cluster):
    ours, template = flamepy.get_application("tests"), flamepy.get_application("flmrun")
    assert (ours.command, ours.arguments, ours.installer) == (template.command, template.arguments, "python")
    assert ours.description == "Runner application: tests"
    assert ours.url == f"{cluster.cache_endpoint}/tests/pkg/tests.tar.gz"
    ref = runner.put_object(1)
    runner.close()
    runner.close()
    assert flamepy.get_application("tests") is None
    with pytest.raises(KeyError):
        flamepy.get_object(ref)
    with pytest.raises(FlameError, match="is closed"):
        runner.service(abs)
    with runner:
        assert runner.service(abs)(-1).get() == 1


def test_a_second_runner_reuses_the_application_and_leaves_it(runner):
    with pytest.raises(FlameError, match="Application 'tests' already exists") as caught:
        Runner("tests", fail_if_exists=True)
    assert caught.value.code == FlameErrorCode.ALREADY_EXISTS
    with Runner("tests") as guest:
        service = guest.service(abs)
        assert runner._app_registered and not guest._app_registered
    assert service(-1).get() == 1
    runner.close()
    assert flamepy.get_application("tests") is None


def test_a_configured_template_is_copied_or_missed(cluster, project, tmp_path, monkeypatch):
    name = short_name("template")
    (tmp_path / "flame.yaml").write_text(
        f"current-context: a\ncontexts: [{{name: a, runner: {{template: {name}}}}}]"
    )
    monkeypatch.setenv("FLAME_HOME", str(tmp_path))
    with pytest.raises(FlameError, match=f"Failed to register application: .*{name}"):
        Runner("copy")
    fields = {"environments": {"COLOUR": "red"}, "working_directory": str(tmp_path), "installer": "python"}
    flamepy.register_application(
        name, {**fields, "command": "python", "arguments": ["-m", "flamepy.runner.runpy"]}
    )
    with Runner("copy") as runner:
        where = runner.service(lambda: (os.getcwd(), os.environ["COLOUR"]))
        assert where().get() == (f"{tmp_path}/copy", "red")
    flamepy.unregister_application(name)
