"""A task's process: what it starts with, what goes on between calls, and how it ends."""

import asyncio
import json
import os
import subprocess
import sys
import threading
import time

import pytest
from flamepy.runner import Runner
from harness import BIN, eventually, is_alive

# Of the signals, the first 28. Some of the later ones are the C library's own.
STATUS = "grep Cpus_allowed_list /proc/self/status; grep -E 'SigIgn|SigBlk' /proc/self/status | cut -c1-7,18-"
LOOK = f"umask; nice; {STATUS}; ulimit -n; echo $A-$B"
ODD_STARTER = "umask 077; trap '' HUP INT; ulimit -Sn 700; export A=starter B=starter; flmping -t 1"
ODD_CALLER = "umask 027; trap '' USR1; ulimit -Sn 900; export A=caller; nice -n 3 taskset -c 0"
IN_A_SANDBOX = """
import sys
from flamepy.tools import Sandbox, SandboxAttr
print(Sandbox.create(SandboxAttr("shell", "sh")).run_code(sys.argv[1]).text(), end="")
"""
IN_A_TASK = """
import subprocess, sys, flamepy
look = lambda: subprocess.check_output(["sh", "-c", sys.argv[1]], text=True)
print(flamepy.runner.Runner("odd").service(look)().get(), end="")
"""


def test_commands_scripts_and_tasks_take_after_their_caller(scripts_for, local_env):
    scripts = scripts_for(local_env)
    scripts.command("sh", "-c", ODD_STARTER)

    def seen_by(*command):
        return scripts.command("sh", "-c", f'{ODD_CALLER} "$@"', "sh", *command, input="line\n").stdout

    expected = seen_by("sh", "-c", LOOK)
    assert expected.endswith("900\ncaller-\n")
    assert seen_by("flame", "map", "--", "sh", "-c", LOOK) == expected
    assert seen_by(sys.executable, "-c", IN_A_SANDBOX, LOOK) == expected
    assert seen_by(sys.executable, "-c", IN_A_TASK, LOOK) == expected
    printed = seen_by("flmexec", "-t", "1", "-r", "sh", "-c", LOOK)
    assert str(list(expected.encode())) in printed
    assert "caller" not in scripts.command("flmctl", "list", "-s", "-o", "json").stdout


@pytest.mark.parametrize("restriction", [["nice", "-n", "5"], ["taskset", "-c", "0"]])
def test_an_unused_cluster_that_was_started_with_less_is_replaced(scripts_for, local_env, restriction):
    def pid():
        with open(f"{local_env['FLAME_HOME']}/run/cluster.json") as record:
            return json.load(record)["pid"]

    scripts = scripts_for(local_env)
    scripts.command(*restriction, "flmping", "-t", "1")
    restricted = pid()
    scripts.command("flmping", "-t", "1")
    free = pid()
    scripts.command(*restriction, "flmping", "-t", "1")
    assert restricted != free == pid()


def test_an_isolated_task_is_not_sent_the_command_line(remote):
    source = """
        import sys, flamepy
        for isolation in ("none", "sandbox"):
            with flamepy.runner.Runner("argv", isolation=isolation) as runner:
                print(runner.service(lambda: "--token" in sys.argv)().get())
    """
    remote.write("main.py", source)
    assert remote.command(sys.executable, "main.py", "--token").stdout == "True\nFalse\n"


@pytest.mark.parametrize("isolation", ["none", "sandbox"])
def test_env_reaches_the_tasks_and_no_listing(scripts, isolation):
    source = f"""
        import os, subprocess, sys, flamepy
        env = {{"TOKEN": "s3cret $HOME", "OMP_NUM_THREADS": "3", "PYTHONOPTIMIZE": "1"}}
        def look():
            return os.environ["TOKEN"], os.environ["OMP_NUM_THREADS"], sys.flags.optimize
        with flamepy.runner.Runner("env", env=env, isolation={isolation!r}) as runner:
            print(*runner.service(look)().get())
            joined = flamepy.runner.Runner("env", env={{"TOKEN": "other"}})
            print(*joined.service(look)().get())
            listings = [["flmctl", "list", flag, "-o", "json"] for flag in ("-a", "-s")]
            print(any(b"s3cret" in subprocess.check_output(listing) for listing in listings))
    """
    assert scripts.run(source, env={"TOKEN": "shell"}).stdout == "s3cret $HOME 3 1\nother 3 1\nFalse\n"


@pytest.mark.parametrize("env", [{"PORT": 80}, {"A=B": "c"}, {"": "c"}, {"A": "s3cret\0"}, ["A=B"]])
def test_a_bad_env_is_refused_without_showing_a_value(cluster, env):
    with pytest.raises((TypeError, ValueError), match="env") as caught:
        Runner("refused", env=env)
    assert "s3cret" not in str(caught.value)


def test_sockets_fit_under_tmpdir_whatever_the_home(scripts_for, local_env, tmp_path):
    env = {**local_env, "FLAME_HOME": str(tmp_path / ("long" * 20))}
    try:
        done = scripts_for(env).run("""
            import socket, tempfile, flamepy, polars
            def bind():
                directory = tempfile.mkdtemp(prefix=".org.chromium.Chromium.")
                socket.socket(socket.AF_UNIX).bind(f"{directory}/SingletonSocket")
                return polars.thread_pool_size(), directory
            with flamepy.runner.Runner("sockets") as runner:
                print(*runner.service(bind)().get())
        """)
    finally:
        subprocess.run([BIN / "flame", "down"], env=env, check=True, capture_output=True)
    threads, directory = done.stdout.split()
    assert threads == "1" and not os.path.exists(directory)


def test_files_are_complete_and_threads_joined_when_the_runner_has_closed(local):
    local.write("writer.py", "import gzip\nzipped = gzip.open('module.gz', 'wt')")
    done = local.run("""
        import atexit, ctypes, gzip, threading, time, flamepy
        LOG = None
        class Recorder:
            def start(self):
                global LOG
                import writer
                self.file, self.cycle, LOG = open("attribute", "w"), self, open("global", "w")
                for file in (self.file, LOG, writer.zipped):
                    file.write("written")
                libc = ctypes.CDLL(None)
                libc.fopen.restype = ctypes.c_void_p
                libc.fputs(b"written", ctypes.c_void_p(libc.fopen(b"stdio", b"w")))
                atexit.register(lambda: open("atexit", "w").write("written"))
                threading.Thread(target=lambda: time.sleep(2) or open("thread", "w").write("written")).start()
        with flamepy.runner.Runner("ending") as runner:
            runner.service(Recorder).start().get()
        names = "attribute", "global", "stdio", "atexit", "thread"
        print([name for name in names if open(name).read() != "written"], gzip.open("module.gz").read())
    """)
    assert done.stdout == "[] b'written'\n"


def test_a_thread_that_never_ends_does_not_keep_its_process(runner):
    service = runner.service(lambda: threading.Thread(target=time.sleep, args=[600]).start() or os.getpid())
    pid = service().get()
    service.close()
    eventually(lambda: not is_alive(pid))


def test_orphans_are_reaped_and_a_task_s_own_children_are_left_to_it(runner):
    def work():
        own = subprocess.Popen(["sh", "-c", "exit 7"])
        orphan = int(subprocess.check_output("sleep 0.1 >/dev/null & echo $!", shell=True))
        while os.path.exists(f"/proc/{orphan}"):
            time.sleep(0.01)
        return own.wait()

    assert runner.service(work)().get(30) == 7


@pytest.mark.parametrize("concurrency", [1, 4])
def test_an_async_class_s_background_job_goes_on_between_calls(runner, tmp_path, concurrency):
    class Poller:
        def __init__(self):
            self.seen = asyncio.get_running_loop().create_task(self._poll())

        async def _poll(self):
            while not (tmp_path / "asked").exists():
                await asyncio.sleep(0.01)
            (tmp_path / "answered").touch()

        async def has_seen(self):
            return self.seen.done()

    poller = runner.service(Poller, autoscale=False, concurrency=concurrency)
    assert poller.has_seen().get() is False
    (tmp_path / "asked").touch()
    eventually((tmp_path / "answered").exists)
    assert poller.has_seen().get() is True


def test_an_async_class_may_still_run_a_loop_of_its_own(runner):
    class Mixed:
        def __init__(self):
            self.value = asyncio.run(self.fetch())

        async def fetch(self):
            return 1

        def plain(self):
            return self.value + asyncio.run(self.fetch())

    mixed = runner.service(Mixed, autoscale=False)
    assert runner.get([mixed.plain(), mixed.fetch(), mixed.plain()]) == [2, 1, 2]


@pytest.mark.parametrize(
    ("options", "is_replaced"),
    [
        ({"autoscale": False}, True),
        ({"idle_timeout": 60}, False),
        ({"concurrency": 2, "autoscale": False}, False),
    ],
    ids=["plain", "lease", "concurrent"],
)
def test_an_interrupt_leaves_no_module_half_imported(runner, tmp_path, options, is_replaced):
    (tmp_path / "registry.py").write_text("names = []")
    (tmp_path / "slow.py").write_text(f"""
import os, pathlib, time, registry
registry.names.append("slow")
pathlib.Path({str(tmp_path)!r}, "importing").touch()
while not pathlib.Path({str(tmp_path)!r}, "go").exists():
    time.sleep(0.01)
""")

    def work(seconds):
        sys.path.append(str(tmp_path))
        names = __import__("slow").registry.names
        time.sleep(seconds)
        return os.getpid(), names

    service = runner.service(lambda seconds: os.getpid() if seconds is None else work(seconds), **options)
    first, stopped = service(None).get(), service(600)
    eventually((tmp_path / "importing").exists)
    stopped.cancel()
    if is_replaced:
        eventually(lambda: not is_alive(first))
    else:
        time.sleep(0.5)
    (tmp_path / "go").touch()
    pid, names = service(0).get()
    assert (pid != first, names) == (is_replaced, ["slow"])
