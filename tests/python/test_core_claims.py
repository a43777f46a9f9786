"""A thread that waits for a lone quick task delivers its outcome itself."""

import queue
import sys
import threading

INTERRUPTED_WAITS = """
import contextlib, signal, sys, time, flamepy
session = flamepy.open_session(sys.argv[1])
signal.signal(signal.SIGALRM, signal.default_int_handler)
session.invoke(b"warm")
for number in range(200):
    future = session.run(b"%d" % number)
    with contextlib.suppress(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, 1e-5 * (number + 1))
        future.result()
        time.sleep(1)
    assert future.result(60) == b"%d" % number
print("none lost")
"""


def test_ctrl_c_during_a_quick_task_loses_no_result(cluster, session):
    assert cluster.run(sys.executable, "-c", INTERRUPTED_WAITS, session.id).stdout == "none lost\n"


def test_a_waiting_thread_runs_no_callback(session):
    threads = queue.SimpleQueue()
    for _ in range(100):
        future = session.run(b"quick")
        adding = threading.Thread(
            target=future.add_done_callback, args=[lambda _: threads.put(threading.current_thread())]
        )
        adding.start()
        assert future.result() == b"quick"
        assert threads.get(timeout=60) is not threading.current_thread()
        adding.join()
