"""Ctrl-C, fork and exit, each in a client process of its own."""

import signal
import subprocess
import sys
import textwrap

import flamepy
import pytest
from flamepy import SessionState
from python_services import application, command


def script(session, gate, body):
    start = (
        f"import os, sys, flamepy\nsession = flamepy.open_session({session.id!r})\nheld = {gate.task()!r}\n"
    )
    return [sys.executable, "-W", "ignore::DeprecationWarning", "-c", start + textwrap.dedent(body)]


@pytest.mark.parametrize(
    "wait", ["future.result()", "list(session.watch_task('1'))", "session.connection.close()"]
)
def test_ctrl_c_interrupts_a_wait_and_leaves_the_client_usable(cluster, session, gate, wait):
    body = f"""
        import signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        future = session.run(held)
        try:
            # The timer's thread can run only if the wait releases the GIL.
            threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
            {wait}
        except KeyboardInterrupt:
            open({str(gate.directory / "open")!r}, "w").close()
        print(future.result(), session.invoke(b"again"))
    """
    assert cluster.run(*script(session, gate, body)).stdout == "b'passed' b'again'\n"


def test_a_stalled_manager_blocks_neither_ctrl_c_nor_exit(new_cluster, gate):
    cluster = new_cluster()
    server = cluster.up()
    connection = flamepy.connect(cluster.endpoint)
    connection.register_application("commands", application("commands.py"))
    session = connection.create_session(flamepy.SessionAttributes("commands"))
    connection.close()
    body = f"""
        import signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        flamepy._client.link.FLUSH_PATIENCE = 0.2
        os.kill({server.pid}, signal.SIGSTOP)

        def flood():
            while True:
                session.run(bytes(1 << 20))

        for wait in (flamepy.list_applications, flood, session.close):
            try:
                threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
                while True:
                    wait()
            except KeyboardInterrupt:
                print("interrupted")
    """
    done = cluster.run(*script(session, gate, body))
    assert done.stdout == "interrupted\n" * 3
    assert "has not confirmed the last tasks" in done.stderr


def test_a_forked_child_works_and_leaves_the_parent_alone(cluster, app, gate):
    session = flamepy.create_session(app)
    body = f"""
        with session:
            pending = session.run(held)
            pending.add_done_callback(lambda _: print("called back"))
            if (child := os.fork()) == 0:
                print(pending.exception().reason, session.invoke(b"child"), len(flamepy.list_nodes()))
                sys.exit(0)
            assert os.waitpid(child, 0)[1] == 0
            open({str(gate.directory / "open")!r}, "w").close()
            assert (pending.result(), session.invoke(b"parent")) == (b"passed", b"parent")
    """
    done = cluster.run(*script(session, gate, body))
    assert (done.stdout, done.stderr) == ("INVALID_STATE b'child' 1\ncalled back\n", "")
    assert flamepy.get_session(session.id).succeed == 3


def test_forks_are_safe_while_other_threads_use_the_client(cluster, session, gate):
    body = """
        import threading
        def churn():
            while True:
                flamepy.get_session(session.id).invoke(b"parent")
        for _ in range(2):
            threading.Thread(target=churn, daemon=True).start()
        for _ in range(10):
            if (child := os.fork()) == 0:
                os._exit(flamepy.get_session(session.id).invoke(b"child") != b"child")
            assert os.waitpid(child, 0)[1] == 0
    """
    assert cluster.run(*script(session, gate, body)).stderr == ""


@pytest.mark.parametrize(
    "where", ["submit()", "multiprocessing.get_context('fork').Process(target=submit).start()"]
)
def test_exit_with_work_in_flight_is_clean_and_loses_no_task(cluster, session, gate, where):
    body = f"""
        import multiprocessing
        def submit():
            for _ in range(3000):
                session.run(held)
        {where}
    """
    assert cluster.run(*script(session, gate, body)).stderr == ""
    left = flamepy.get_session(session.id)
    assert (left.state, left.pending + left.running) == (SessionState.OPEN, 3000)


def test_ctrl_c_in_a_with_block_closes_the_session(cluster, session, gate):
    body = """
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with session:
            session.invoke(held)
    """
    with subprocess.Popen(script(session, gate, body), env=cluster.env, stderr=subprocess.PIPE) as client:
        try:
            gate.wait_for("started")
            client.send_signal(signal.SIGINT)
            assert client.communicate(timeout=30)[1].endswith(b"KeyboardInterrupt\n")
        finally:
            client.kill()
    assert flamepy.get_session(session.id).state == SessionState.CLOSED


def test_with_nothing_configured_a_local_cluster_starts(local_env):
    body = f"""if True:
        import flamepy
        flamepy.register_application("commands", {application("commands.py")!r})
        with flamepy.create_session("commands") as session:
            print(session.invoke({command("nest", 1)!r}))
    """
    done = subprocess.run([sys.executable, "-c", body], env=local_env, capture_output=True, text=True)
    assert done.stdout == "b'bottom'\n", done.stderr
    assert "started a local cluster" in done.stderr
