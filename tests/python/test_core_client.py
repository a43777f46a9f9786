import pickle
import threading
from datetime import timezone

import flamepy
import grpc
import pytest
from flamepy import FlameError, FlameErrorCode, SessionAttributes, SessionState, TaskState
from flamepy.proto import frontend_pb2, frontend_pb2_grpc, types_pb2
from harness import free_ports
from python_services import application, command


def refusal(call, *arguments, **options):
    with pytest.raises(FlameError) as caught:
        call(*arguments, **options)
    return caught.value


def test_an_application_reads_back_as_registered(cluster):
    attributes = flamepy.ApplicationAttributes(
        shim=flamepy.Shim.WASM,
        labels=["a"],
        environments={"K": "v"},
        delay_release=0,
        schema=flamepy.ApplicationSchema(input='{"type": "string"}', output=" "),
    )
    flamepy.register_application("described", attributes)
    found = flamepy.get_application("described")
    assert found in flamepy.list_applications()
    assert (found.shim, found.labels, found.environments) == (flamepy.Shim.WASM, ["a"], {"K": "v"})
    assert (found.arguments, found.image, found.delay_release) == ([], None, 0)
    assert found.schema == flamepy.ApplicationSchema(input='{"type": "string"}')
    assert found.creation_time.tzinfo == timezone.utc

    error = refusal(flamepy.register_application, "described", {})
    assert (error.code, error.reason) == (FlameErrorCode.INTERNAL, "ALREADY_EXISTS")
    flamepy.unregister_application("described")
    assert flamepy.get_application("described") is None


def test_a_blank_schema_is_dropped(register):
    name = register("commands.py", schema=flamepy.ApplicationSchema(input=""))
    assert flamepy.get_application(name).schema is None


def test_a_session_is_a_snapshot(app):
    session = flamepy.create_session(app, b"")
    assert session.id.startswith(f"{app}-") and session.common_data() == b""
    session.invoke(b"x")
    assert (session.succeed, flamepy.get_session(session.id).succeed) == (0, 1)
    closed = flamepy.close_session(session.id)
    assert closed.state == SessionState.CLOSED and closed.completion_time >= closed.creation_time
    assert session.id in [listed.id for listed in flamepy.list_sessions()]


def test_only_open_session_keeps_the_servers_codes(app):
    assert refusal(flamepy.open_session, "absent").code == FlameErrorCode.NOT_FOUND
    error = refusal(flamepy.get_session, "absent")
    assert (error.code, error.reason) == (FlameErrorCode.INTERNAL, "NOT_FOUND")
    assert error.message.startswith("failed to get session: ")

    session = flamepy.open_session(app, SessionAttributes(app, id="ignored", common_data=b"first"))
    assert flamepy.open_session(app, SessionAttributes(app, common_data=b"second")).common_data() == b"first"
    error = refusal(flamepy.open_session, app, SessionAttributes(app, priority=2))
    assert "spec mismatch: priority differs" in error.message
    session.close()
    error = refusal(flamepy.open_session, app)
    assert error.code == FlameErrorCode.INVALID_ARGUMENT and "is not open" in error.message


@pytest.mark.parametrize(
    "option",
    [
        {"common_data": "text"},
        {"retries": -1},
        {"timeout": 0},
        {"idle_timeout": "1"},
        {"priority": 0.5},
        {"batch_size": -2},
        {"isolation": True},
        {"tokens": ["a"]},
    ],
)
def test_a_bad_option_is_named(app, option):
    error = refusal(flamepy.create_session, app, **option)
    assert error.code == FlameErrorCode.INVALID_ARGUMENT and error.message.startswith(*option)


def test_tasks_are_created_watched_read_and_listed(session, gate):
    task = session.create_task(gate.task())
    assert (task.id, task.state, task.input) == ("1", TaskState.PENDING, gate.task())
    with pytest.raises(TimeoutError, match=r"watch_task timed out after 0\.05 seconds"):
        list(session.watch_task("1", timeout=0.05))
    gate.open()
    last = list(session.watch_task("1"))[-1]
    assert last.is_completed() and last.output == b"passed"
    assert [event.code for event in last.events] == [0, 1, 2]
    assert [last] == [session.get_task("1")] == list(session.list_tasks())

    assert "failed to get task: invalid task id" in refusal(session.get_task, "x").message
    assert "failed to watch task" in refusal(list, session.watch_task("9")).message
    assert refusal(session.create_task, None).code == FlameErrorCode.INVALID_ARGUMENT


def test_reads_and_close_see_every_task_submitted_before(session):
    def submit():
        for _ in range(500):
            session.run(b"x")

    submit()
    assert session.get_task("500").id == "500"
    submit()
    assert session.create_task(b"x").id == "1001"
    submit()
    assert sum(1 for _ in session.list_tasks()) == 1501
    submit()
    now = flamepy.get_session(session.id)
    assert now.pending + now.running + now.succeed == 2001
    submit()
    session.close(force=True)
    assert session.get_task("2501").is_completed()


def test_close_refuses_while_a_task_runs_but_leaving_the_block_does_not(session, gate):
    with session:
        running, queued = session.run(gate.task()), session.run(b"x")
        next(task for task in session.watch_task("1") if task.state == TaskState.RUNNING)
        gate.wait_for("started")
        assert "Cannot close session with running tasks" in refusal(session.close).message
    assert [future.exception(30).reason for future in (running, queued)] == ["CANCELLED"] * 2
    assert session.get_task("2").state == TaskState.CANCELLED
    gate.wait_for("interrupted")


def test_nodes_and_executors_are_protobuf_messages(session):
    session.invoke(b"x")
    (node,) = flamepy.list_nodes()
    assert (types_pb2.NodeState.Name(node.status.state), node.status.capacity.cpu) == ("Ready", 2)
    (executor,) = [it for it in flamepy.list_executors() if it.status.session_id == session.id]
    assert types_pb2.ExecutorState.Name(executor.status.state) == "ExecutorBound"
    assert pickle.loads(pickle.dumps(executor)) == executor


def test_the_grpc_stubs_reach_the_cluster(cluster, session):
    session.invoke(b"x")
    with grpc.insecure_channel(f"127.0.0.1:{cluster.port}") as channel:
        stub = frontend_pb2_grpc.FrontendStub(channel)
        found = stub.GetSession(frontend_pb2.GetSessionRequest(session_id=session.id))
        tasks = list(stub.ListTask(frontend_pb2.ListTaskRequest(session_id=session.id)))
    assert isinstance(found.status, types_pb2.SessionStatus) and found.status.succeed == 1
    assert [task.spec.output for task in tasks] == [b"x"]


def test_closing_a_connection_waits_for_its_futures(cluster, app, gate):
    connection = flamepy.connect(cluster.endpoint)
    session = connection.create_session(SessionAttributes(app))
    futures = [session.run(gate.task()), session.run(gate.task(), flamepy.TaskInformer())]
    threading.Timer(0.1, gate.open).start()
    connection.close()
    assert [future.result(0) for future in futures] == [b"passed"] * 2
    assert connection.addr == cluster.endpoint
    assert "closed" in refusal(session.run, b"x").message
    assert refusal(connection.list_sessions).code == FlameErrorCode.INVALID_STATE


def test_a_bad_address_is_a_configuration_error(cluster):
    down = f"http://127.0.0.1:{free_ports(1)}"
    for address, complaint in [
        ("", "address cannot be empty"),
        ("http://127.0.0.1:port", "failed to connect to http://127.0.0.1:port"),
        (down, f"timeout connecting to {down}"),
    ]:
        error = refusal(flamepy.connect, address)
        assert error.code == FlameErrorCode.INVALID_CONFIG and complaint in error.message


def test_futures_resolve_through_a_restart_of_the_manager(new_cluster, gate):
    cluster = new_cluster()
    manager = cluster.start("manager")
    cluster.start("worker")
    connection = flamepy.connect(cluster.endpoint)
    connection.register_application("commands", application("commands.py"))
    with connection.create_session(SessionAttributes("commands")) as session:
        before = session.run(gate.task())
        gate.wait_for("started")
        manager.kill()
        manager.wait()
        during = session.run(command("nothing"))
        cluster.start("manager")
        gate.open()
        assert (before.result(60), during.result(60)) == (b"passed", None)
    connection.close()
