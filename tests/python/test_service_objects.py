import pickle
import signal
import subprocess
import sys

import flamepy
import httpx
import pytest
from flamepy.service import FlameInstance, Session
from harness import clean_environment, eventually, free_ports, is_listening
from python_services import SERVICES


def test_objects_and_the_context_go_both_ways(register):
    with Session(register("objects.py"), ctx={"turn": 1}) as session:
        assert session.invoke(1.5) == [1.5, 1.5]
        assert session.invoke("context") == session.context() == {"turn": 1}
        assert session.invoke({"turn": 2}) is None
        assert Session(session_id=session.id()).context() == session.invoke("context") == {"turn": 2}
        with pytest.raises(flamepy.FlameError, match="no such thing"):
            session.invoke("fail")
        session_id = session.id()
    session.close()
    assert flamepy.get_session(session_id).state == flamepy.SessionState.CLOSED
    assert (session.id(), session.context()) == (None, None)
    with pytest.raises(RuntimeError, match="Service session is not initialized"):
        session.invoke(1)


def test_a_session_without_a_context_never_gets_one(register):
    with Session(register("objects.py"), resreq={"cpu": 1, "mem": "2m"}) as session:
        session.invoke({"turn": 1})
        assert (session.invoke("context"), session.context()) == (None, None)
        (executor,) = [it for it in flamepy.list_executors() if it.status.session_id == session.id()]
        assert executor.spec.resreq.memory == 2 << 20


def test_a_session_takes_a_name_or_an_id():
    with pytest.raises(ValueError, match="Either 'name' or 'session_id' must be provided"):
        Session()
    with pytest.raises(ValueError, match="Cannot provide both 'name' and 'session_id'"):
        Session("a", session_id="b")


@pytest.mark.parametrize(("concurrency", "loops"), [(1, [1, 2, 3]), (3, [1, 1, 1])])
def test_coroutines_share_a_loop_only_with_concurrency(register, concurrency, loops):
    session = flamepy.create_session(
        register("objects.py", "--async"), max_instances=1, concurrency=concurrency
    )
    futures = [session.run(pickle.dumps(concurrency)) for _ in range(3)]
    assert [pickle.loads(future.result(30)) for future in futures] == loops


def test_an_entrypoint_takes_one_plain_parameter_or_none():
    instance, task = FlameInstance(), flamepy.TaskContext("1", "s", None)
    assert instance.on_task_invoke(task) is None
    instance.entrypoint(lambda request: [request])
    assert pickle.loads(instance.on_task_invoke(task)) == [None]
    instance.entrypoint(lambda: 0)
    assert pickle.loads(instance.on_task_invoke(task)) == 0
    with pytest.raises(AssertionError, match="exactly zero or one parameter"):
        instance.entrypoint(lambda a, b: None)
    with pytest.raises(AssertionError, match="must be positional or keyword"):
        instance.entrypoint(lambda *a: None)


@pytest.fixture
def debug(tmp_path):
    """Starts the objects service with no cluster, and returns its process and an HTTP client."""
    port, started = free_ports(1), []
    env = {**clean_environment(tmp_path), "FLAME_DEBUG_ADDRESS": f"127.0.0.1:{port}"}

    def start(*flags):
        started.append(
            subprocess.Popen(
                [sys.executable, SERVICES / "objects.py", *flags],
                env=env,
                stderr=subprocess.PIPE,
                # A test run in the background would pass on that it ignores Ctrl-C.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        )
        eventually(lambda: is_listening(port))
        return started[-1], http

    with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=30) as http:
        yield start
    for process in started:
        with process:
            process.kill()


def test_debug_mode_answers_over_http(debug):
    process, http = debug()
    assert pickle.loads(http.post("/handle?task_id=3", content=pickle.dumps(4)).content) == [4, 4]
    nothing = http.post("/handle", content=pickle.dumps("context"))
    assert (nothing.status_code, nothing.content) == (200, b"")
    failed = http.post("/handle", content=pickle.dumps("fail"))
    assert failed.status_code == 500 and "KeyError" in failed.text
    assert http.post("/other").status_code == 404
    assert http.post("/handle", headers={"Origin": "null"}).status_code == 403
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 0


def test_debug_mode_runs_coroutines_and_reports_a_taken_port(debug):
    _, http = debug("--async")
    assert pickle.loads(http.post("/meet", content=pickle.dumps(1)).content) == 1
    second, _ = debug()
    assert b"Address already in use" in second.communicate(timeout=30)[1]
    assert second.returncode == 1
