"""How an App is built, called, cancelled and ended."""

import os
import time

import pytest
from flamepy.lease import TaskCancelledError, TaskFailedError, TaskStatus, WorkerLostError
from harness import eventually, is_alive
from lease.support import SECRET, begin, deploy, request, write_app


def about(session):
    return session.call("about").output["value"]


def test_only_methods_from_model_to_model_are_functions(apps):
    functions = request(apps, "GET", "/apps/tests/forms").json()["data"]["version"]["functions"]
    assert set(functions) == {
        *("about", "blocking", "exit", "gated", "inherited", "later", "make", "make_missing", "plain"),
        *("plain_steps", "read", "spawn", "spinning", "steps_then_error", "stubborn", "waiting"),
    }
    assert functions["about"]["description"] == "Says what the app was given."
    assert functions["plain_steps"]["output_schema"]["required"] == ["count"]
    many = functions["read"]["input_schema"]["properties"]["many"]
    assert many["items"] == {"type": "string", "format": "file"}


def test_an_app_gets_its_setup_metadata_and_environment(client):
    with client.session("tests/forms", setup={"label": "special"}) as session:
        task = session.call("about")
        value, info = task.output["value"], session.info()
    assert value["metadata"].items() >= {
        "app_id": info.app_id,
        "app_version_id": info.app_version_id,
        "app_variant": "default",
        "worker_id": info.worker_id,
        "task_id": task.id,
    }.items()  # fmt: skip
    assert value["is_their_metadata"] and value["same_loop"] and value["setup_worker"] == info.worker_id
    assert (value["label"], value["events"]) == ("special", ["init"])
    assert value["environment"] == ["hello", SECRET, None]
    assert task.output["output_meta"] is None


def test_stateless_calls_share_an_instance_only_for_equal_setup(client):
    def pid(**setup):
        return client.run({"app": "forms:about", "setup": setup}).output["value"]["pid"]

    assert pid(label="a", journal=None) == pid(journal=None, label="a") != pid(label="b")


def test_inherited_and_plain_methods_and_generators(client):
    with client.session("forms") as session:
        assert session.call("inherited").output["value"] == "from the parent"
        assert session.call("plain", {"count": 1}).output == {"count": 2}
        assert session.call("plain_steps", {"count": 3}).output == {"count": 2}
        assert session.call("plain_steps", {"count": 0}).output is None
        assert about(session)["same_loop"]


@pytest.mark.parametrize(
    ("function", "error"),
    [
        ("steps_then_error", "KeyError: 'after one step'"),
        ("exit", "SystemExit: 3"),
        ("plain", r"count\s+Field required"),
        ("make_missing", "never-written, which is not a file"),
    ],
)
def test_an_error_fails_only_its_call(client, function, error):
    with client.session("forms") as session:
        pid = about(session)["pid"]
        with pytest.raises(TaskFailedError, match=error):
            session.call(function)
        assert about(session)["pid"] == pid


def test_the_event_loop_runs_between_calls(client, tmp_path):
    with client.session("forms", "later", {"echo": str(tmp_path / "touched")}):
        eventually((tmp_path / "touched").exists)


@pytest.mark.parametrize("app", ["forms", "native"])
def test_a_session_opens_even_if_run_is_missing_or_needs_an_input(client, app):
    task = client.run({"app": app, "function": "run", "session": "new"})
    assert (task.status, task.output) == (TaskStatus.COMPLETED, None)
    assert client.sessions.get(task.session_id).status == "active"


def test_a_failed_setup_loses_the_session_and_says_why(client):
    task = client.run({"app": "forms:about", "session": "new", "setup": {"label": "broken"}}, wait=False)
    with pytest.raises(WorkerLostError, match=r"(?s)no model to load.*inference\.py"):
        client.tasks.wait(task.id)
    info = client.sessions.get(task.session_id)
    assert info.status == "ended" and "no model to load" in info.end_reason


def test_a_failed_setup_fails_a_stateless_call(client):
    with pytest.raises(TaskFailedError, match="label"):
        client.run({"app": "forms:about", "setup": {"label": 5}})


@pytest.mark.parametrize(
    ("function", "events"),
    [("waiting", ["on_cancel", "stopped"]), ("blocking", ["on_cancel"]), ("spinning", ["on_cancel"])],
)
def test_cancelling_stops_the_call_and_keeps_the_session(client, function, events):
    with client.session("forms") as session:
        task_id = begin(session, function)
        client.tasks.cancel(task_id)
        with pytest.raises(TaskCancelledError):
            client.tasks.wait(task_id)
        assert client.tasks.cancel(task_id).status == TaskStatus.CANCELLED
        assert about(session)["events"] == ["init", *events]


def test_a_cancelled_call_that_was_queued_never_runs(client, tmp_path):
    with client.session("forms") as session:
        running = begin(session, "gated", {"echo": str(tmp_path / "gate")})
        queued = session.call("waiting", wait=False)
        client.tasks.cancel(queued.id)
        with pytest.raises(TaskCancelledError):
            client.tasks.wait(queued.id)
        (tmp_path / "gate").touch()
        assert client.tasks.wait(running).output["value"] == "passed"
        assert about(session)["events"] == ["init", "passed"]


def test_an_app_that_ignores_cancelling_is_killed(client):
    with client.session("forms") as session:
        pid, task_id = about(session)["pid"], begin(session, "stubborn")
        assert client.tasks.cancel(task_id).status == TaskStatus.CANCELLING
        with pytest.raises(TaskCancelledError):
            client.tasks.wait(task_id)
        with pytest.raises(WorkerLostError):
            about(session)
        assert not is_alive(pid)


def test_ending_a_busy_session_cancels_its_calls_and_unloads(client, tmp_path):
    journal = tmp_path / "journal"
    with client.session("forms", setup={"journal": str(journal)}) as session:
        pid = about(session)["pid"]
        task_ids = [begin(session, "waiting"), session.call("about", wait=False).id]
    for task_id in task_ids:
        with pytest.raises(TaskCancelledError):
            client.tasks.wait(task_id)
    eventually(lambda: not is_alive(pid))
    assert journal.read_text().split() == ["on_cancel", "stopped", "unloaded"]


@pytest.mark.parametrize("ending", ["end", "expire", "kill"])
def test_a_closed_lease_leaves_no_process_or_directory(client, ending):
    session = client.session("forms", session_timeout=3 if ending == "expire" else 60)
    children, found = session.call("spawn").output["value"], about(session)
    assert all(map(is_alive, children)) and all(map(os.path.isdir, found["directories"]))
    if ending == "end":
        session.end()
    elif ending == "kill":
        os.kill(found["pid"], 9)
    eventually(lambda: not any(map(is_alive, [found["pid"], *children])))
    eventually(lambda: not any(map(os.path.exists, found["directories"])))
    assert eventually(lambda: session.info().ended_at)


def test_a_lease_s_imports_are_done_before_it_is_asked_for(apps, client, tmp_path):
    source = """
        import time
        from flamepy.lease import BaseApp, BaseAppInput, BaseAppOutput

        IMPORTED = time.monotonic()

        class Moment(BaseAppOutput):
            imported: float

        class App(BaseApp):
            def run(self, _: BaseAppInput) -> Moment:
                return Moment(imported=IMPORTED)
    """
    deploy(apps, write_app(tmp_path / "app", "ahead", source))

    def was_imported_ahead():
        time.sleep(0.5)
        asked = time.monotonic()
        with client.session("ahead") as session:
            return session.call("run").output["imported"] < asked

    assert eventually(was_imported_ahead)
