"""Suspension, gangs, affinity, credentials for instances, shims and isolation."""

import json
import time

import flamepy
import pytest
from flamepy import FlameError, FlameErrorCode, SessionState, Shim
from harness import eventually, is_alive
from python_services import command


def state_of(session):
    return flamepy.get_session(session.id).state


@pytest.fixture
def pair(app, new_gate):
    """A session, and the ids of its two processes."""
    session, gates = flamepy.create_session(app, b"publish", min_instances=2), [new_gate(), new_gate()]
    held = [session.run(gate.task("hold_and_tell")) for gate in gates]
    for gate in gates:
        gate.wait_for("started")
    for gate in gates:
        gate.open()
    return session, [future.result().decode() for future in held]


def test_a_suspended_session_finishes_its_running_task_and_keeps_the_rest(session, gate):
    running, queued = session.run(gate.task("hold_and_tell")), session.run(b"queued")
    gate.wait_for("started")
    session.suspend()
    assert state_of(session) == SessionState.SUSPENDING
    late = session.create_task(b"late")
    gate.open()
    eventually(lambda: state_of(session) == SessionState.SUSPENDED and not is_alive(int(running.result())))
    assert session.get_task(late.id).state == flamepy.TaskState.PENDING
    session.resume()
    assert (queued.result(), state_of(session)) == (b"queued", SessionState.OPEN)
    assert list(session.watch_task(late.id))[-1].output == b"late"
    session.close()
    for change in (session.suspend, session.resume):
        with pytest.raises(FlameError, match=f"failed to {change.__name__} session"):
            change()


def test_a_session_says_why_it_waits(app, session):
    assert session.why_waiting() is None
    greedy = flamepy.create_session(app, resreq=flamepy.ResourceRequirement(cpu=4096))
    greedy.run(b"never")
    assert "cpu=4096" in greedy.why_waiting()
    greedy.close()


def test_a_lease_outlives_its_timeout_while_it_is_kept_alive(app):
    lease, until = flamepy.create_session(app, idle_timeout=2), time.monotonic() + 3
    while time.monotonic() < until:
        lease.keep_alive()
        time.sleep(0.05)
    assert state_of(lease) == SessionState.OPEN
    eventually(lambda: state_of(lease) == SessionState.CLOSED)
    with pytest.raises(FlameError, match="is not open"):
        lease.keep_alive()


@pytest.mark.parametrize("flags", [[], ["--grpc"]])
def test_a_gang_gets_its_size_tokens_and_secrets(register, flags):
    name = register("commands.py", *flags, secrets={"PASSWORD": "hush"})
    session = flamepy.create_session(name, batch_size=2, tokens={"store": "quiet"})
    assert json.loads(session.invoke(command("given", "PASSWORD"))) == [{"store": "quiet"}, 2, "hush"]
    assert sum(it.status.session_id == session.id for it in flamepy.list_executors()) == 2
    assert flamepy.get_application(name).secrets == {"PASSWORD": ""}


def test_printing_a_record_shows_no_credential():
    records = [
        flamepy.ApplicationAttributes(secrets={"PASSWORD": "hush"}),
        flamepy.SessionAttributes("app", tokens={"store": "hush"}),
        flamepy.SessionContext(None, "id", flamepy.ApplicationContext("app"), tokens={"store": "hush"}),
    ]
    assert "hush" not in repr(records)


def test_tasks_go_to_the_instance_that_published_their_key(pair):
    session, (first, second) = pair

    def pid(*task, near):
        return session.invoke(command(*task or ["pid"]), affinity=near).decode()

    for holder in (first, second, second, first):
        assert pid(near=f"entered {holder}") == holder
    assert pid("advertise", "publish", "model", near=[f"entered {first}".encode()]) == first
    assert [pid(near=f"entered {second}"), pid(near="model")] == [second, first]
    # The first would still have as many of these keys as the second, were it not for the retraction.
    for key in ("model", f"entered {first}"):
        assert pid("advertise", "retract", key, near=key) == first
    assert pid(near=["model", f"entered {first}", f"entered {second}"]) == second


def test_affinity_reads_back_and_is_checked(session):
    assert sorted(session.create_task(b"x", affinity=["é", b"\xff"]).affinity) == ["é".encode(), b"\xff"]
    assert session.invoke(b"x", flamepy.TaskInformer(), affinity="key") == b"x"
    assert session.invoke(b"x", affinity=[b"lane"]) == session.invoke(b"x", affinity=[]) == b"x"
    assert [task.affinity for task in session.list_tasks()][1:] == [[b"key"], [b"lane"], []]
    for bad in (5, [5], "", [bytes(257)]):
        for submit in (session.invoke, session.create_task):
            with pytest.raises(FlameError, match="affinity"):
                submit(b"x", affinity=bad)
    assert "affinity" in session.run(command("advertise", "publish", "")).exception().message
    assert session.invoke(b"x") == b"x"


@pytest.mark.parametrize(("shim", "options"), [(Shim.STDIO, {}), ("Stdio", {"mode": "lines"})])
def test_a_program_with_no_sdk_is_a_service(register, shim, options):
    name = register("", command="cat", arguments=[], shim=shim, shim_options=options)
    found = flamepy.get_application(name)
    assert (found.shim, found.shim_options) == (Shim.STDIO, options)
    assert flamepy.create_session(name).invoke(b"line") == b"line"


def test_a_session_has_the_stronger_of_its_own_isolation_and_its_application_s(register):
    name = register("commands.py", isolation="sandbox", network=True)
    found = flamepy.get_application(name)
    assert (found.isolation, found.network) == ("sandbox", True)
    sessions = [flamepy.create_session(name, isolation=asked) for asked in ("none", "microvm")]
    assert [(it.isolation, it.network) for it in sessions] == [("sandbox", True), ("microvm", True)]


@pytest.mark.parametrize(
    "attribute",
    [
        {"shim": "Cgi"},
        {"isolation": "docker"},
        {"network": "no"},
        {"secrets": {"A": b"hush"}},
        {"shim_options": "x"},
    ],
)
def test_a_bad_attribute_is_named(cluster, attribute):
    with pytest.raises(FlameError) as caught:
        flamepy.register_application("misdescribed", attribute)
    assert caught.value.code == FlameErrorCode.INVALID_ARGUMENT
    assert caught.value.message.startswith(*attribute) and "hush" not in caught.value.message
