"""`flmping` and `flmexec`."""

import json
import os
import pty
import re
import select
import signal
import sys

import pytest
from commands.support import block, finish, hold_until, mask, printed, session_in
from harness import eventually, is_alive


def test_flmping_prints_each_task(user):
    assert user.sees("flmping", "-t", 2) == block("""
        Session <flmping-[ID]> was created in <[N] ms>, start to run <2> tasks in the session:

         Session  Task  State  Output
         flmping-[ID]  1  Succeed  Completed on <[HOST]> in <[N]> milliseconds with <0> memory
         flmping-[ID]  2  Succeed  Completed on <[HOST]> in <[N]> milliseconds with <0> memory

        <2> tasks was completed in <[N] ms>.
    """)
    assert user.sees("flame", "ping").count("Succeed") == 10


def test_flmping_perf_prints_the_throughput(user):
    rule = "=" * 60
    text = user.run("flmping", "-p", "--task-num", 12345).stdout
    first, *rest = re.sub(r"\d+\.\d\d", "[X]", text).splitlines()
    assert first.endswith("start to run <12,345> tasks in the session:")
    assert rest == [
        "",
        rule,
        "BENCHMARK RESULTS",
        rule,
        "Duration:        [X]s",
        "Succeeded:       12345/12345",
        "Failed:          0",
        "Throughput:      [X] tasks/sec",
        rule,
    ]
    session = user.session(session_in(text))
    assert (session["state"], session["succeed"]) == ("Closed", 12345)


def test_flmping_flags_reach_the_session_and_its_tasks(user):
    text = user.run("flmping", "-t", 1, "-d", 30, "-m", "2MB", "-c", "é", "-P", 4, "-r", "cpu=2").stdout
    millis, memory = re.search(r"in <(\d+)> milliseconds with <(\d+)> memory", text).groups()
    assert int(millis) >= 30 and memory == "2000000"
    session = user.session(session_in(text))
    assert json.loads(session["common_data"]) == {"value": "é"}
    assert (session["priority"], session["resreq"]) == (4, {"cpu": 2, "memory": 0, "gpu": 0})


@pytest.mark.parametrize(
    ("flags", "shown"), [([], "2  Failed  code <3>: memory allocation failed"), (["--perf"], "Failed:  2")]
)
def test_flmping_fails_when_its_tasks_do(user, flags, shown):
    # More than an address space holds, so nothing is really allocated.
    done = user.run("flmping", "-t", 2, "--memory", "1000000TB", *flags, status=1)
    assert shown in mask(done.stdout)
    assert done.stderr.startswith("error: 2 of 2 tasks failed; the first: memory allocation failed")
    assert user.session(session_in(done.stdout))["state"] == "Closed"


def test_flmping_says_when_no_node_is_large_enough(user):
    process = user.start("flmping", "--resreq", "cpu=3")
    assert mask(process.stderr.readline()) == (
        "flame: session <flmping-[ID]> cannot be placed: each instance needs cpu=3,mem=0B,gpu=0, and the "
        "largest node, <[HOST]>, has cpu=2,mem=16Gi,gpu=0; ask for less, or add a larger node"
    )
    [session] = user.json("flmctl", "list", "-s")
    assert [event["code"] for event in session["events"]] == [1003]


def test_flmexec_prints_each_output_as_bytes(user):
    text = user.run("flmexec", "-t", 2, "-c", "echo A").stdout
    assert "\nTask 1         : [65, 10]\n" in text
    assert mask(text) == block("""
        Session <flmexec-[ID]> was created in <[N] ms>, start to run <2> tasks in the session:

        Task 1  : [65, 10]
        Task 2  : [65, 10]

        <2> tasks was completed in <[N] ms>.
    """)
    assert printed(user.sees("flame", "exec", "--code", "true")) == [""] * 10


@pytest.mark.parametrize(
    ("flags", "code", "output"),
    [
        ("-i 104 --input 105", "cat", "hi"),
        ("", "echo ${BASH_VERSION:+bash}; ls", "bash\nmain.sh\n"),
        ("-r /bin/sh", "cat /proc/$$/comm", "sh\n"),
        ("", "echo out; echo err >&2; exit 3", "out\n"),
        ("-l python -i 55", "import flamepy; print(int(input()) * 6)", "42\n"),
        (f"--language Python --runtime 3.{sys.version_info.minor}", "print(1)", "1\n"),
    ],
)
def test_flmexec_runs_scripts(user, flags, code, output):
    assert printed(user.sees("flmexec", "-t", 1, "-c", code, *flags.split())) == [output]


def test_flmexec_stops_at_a_failed_task_and_closes_its_session(user):
    done = user.run("flmexec", "-c", "true", "-r", "perl", status=1)
    assert done.stderr == "error: task 1 failed: Unsupported shell runtime: perl\n"
    assert user.session(session_in(done.stdout))["state"] == "Closed"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_flmping_closes_its_session(user, stop):
    process = user.start("flmping", "--duration", 3_600_000)
    id = session_in(process.stdout.readline())
    user.wait_until_running(id)
    process.send_signal(stop)
    assert finish(process, 1).stderr == "error: interrupted\n"
    eventually(lambda: user.session(id)["state"] == "Closed", what="the session to close")
    assert user.session(id)["cancelled"] == 10


def test_ctrl_c_in_flmexec_ends_the_script(user, tmp_path):
    pid = tmp_path / "pid"
    process = user.start("flmexec", "-t", 1, "-c", f"echo $$ > {pid}; {hold_until(tmp_path / 'never')}")
    script = int(eventually(lambda: pid.exists() and pid.read_text()))
    process.send_signal(signal.SIGINT)
    id = session_in(finish(process, 1).stdout)
    eventually(lambda: not is_alive(script), what="the script to end")
    assert (user.session(id)["state"], user.session(id)["cancelled"]) == ("Closed", 1)


def test_a_terminal_shows_progress_and_is_left_clean(user, tmp_path):
    screen, terminal = pty.openpty()
    shown = bytearray()

    def read():
        while select.select([screen], [], [], 0)[0]:
            shown.extend(os.read(screen, 1 << 16))
        return shown

    try:
        script = hold_until(tmp_path / "go")
        process = user.start("flmexec", "-t", 3, "-c", script, stderr=terminal, env={"TERM": "xterm"})
        eventually(lambda: re.search(rb"0/3 tasks, .* left", read()), what="the progress bar")
        (tmp_path / "go").touch()
        assert printed(finish(process).stdout) == [""] * 3
        eventually(lambda: read().endswith(b"\x1b[2K"), what="the bar's line to be erased")
    finally:
        os.close(screen)
        os.close(terminal)


def test_a_pipe_shows_no_progress(user):
    # Longer than the bar takes to appear on a terminal.
    assert user.run("flmping", "-t", 1, "-d", 800).stderr == ""
