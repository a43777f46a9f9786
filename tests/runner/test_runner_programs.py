"""The Runner as people use it: from scripts, a REPL and a notebook, on the local cluster and on another."""

import contextlib
import json
import os
import pty
import re
import signal
import subprocess
import sys

import pytest
from harness import BIN, ROOT, eventually, is_alive
from jupyter_client.manager import KernelManager

EDIT_AND_RELOAD = [
    "import importlib, pathlib; from flamepy.runner import Runner",
    "pathlib.Path('edited.py').write_text('def version(): return 1'); importlib.invalidate_caches()",
    "import edited; runner = Runner('interactive')",
    "def twice(x): return 2 * x\n",
    "print('twice', runner.service(twice)(21).get())",
    "print('version', runner.service(edited.version)().get())",
    "pathlib.Path('edited.py').write_text('def version(): return 2'); importlib.reload(edited)",
    "print('version', runner.service(edited.version)().get())",
    "pathlib.Path('edited.py').write_text('from added import version')",
    "pathlib.Path('added.py').write_text('def version(): return 3'); runner = Runner('interactive')",
    "print('version', runner.service(lambda: edited.version())().get())",
    "def twice(x): return x + x + 1\n",
    "print('twice', runner.service(twice)(21).get())",
]
AFTER_EDITS = ["twice 42", "version 1", "version 2", "version 3", "twice 43"]


def answers(text):
    return re.findall(r"(?:twice|version) \d+", text)


def test_the_first_example_needs_no_set_up(scripts_for, local_env, project):
    done = scripts_for(local_env).command(sys.executable, ROOT / "examples/hello.py")
    assert done.stdout == "144\n333328333350000\n"
    assert re.fullmatch("flame: started a local cluster at .*\n", done.stderr)
    assert os.listdir(project) == []


def test_a_script_finds_its_siblings(scripts):
    scripts.write("tools/sibling.py", "def name(): return __name__")
    source = "import sibling, flamepy; print(flamepy.runner.Runner('siblings').service(sibling.name)().get())"
    assert scripts.run(source, name="tools/main.py").stdout == "sibling\n"
    assert "siblings" not in scripts.command("flmctl", "list", "-a").stdout


def test_the_local_cluster_uses_the_caller_s_interpreter_and_directory(local):
    local.write("in $HOME/data.txt", "relative")
    done = local.run("""
        import os, sys, flamepy
        os.chdir("in $HOME")
        with flamepy.runner.Runner("here") as runner:
            assert flamepy.get_application("here").url is None
            def look():
                with flamepy.runner.Runner("inner") as inner:
                    assert flamepy.get_application("inner").url is None
                    return sys.executable, inner.service(lambda: open("data.txt").read())().get()
            print(*runner.service(look)().get())
    """)
    assert done.stdout == f"{sys.executable} relative\n"


def test_local_tasks_have_the_caller_s_variables_and_not_the_cluster_s(scripts_for, local_env):
    scripts = scripts_for(local_env)
    stale = {"CHANGED": "old", "DROPPED": "old", "PYTHONOPTIMIZE": "1"}
    scripts.run("import flamepy; flamepy.list_sessions()", env=stale)
    source = """
        import os, sys, tempfile, flamepy
        def look():
            own = tempfile.gettempdir() != "/tmp" and os.environ["OMP_NUM_THREADS"]
            names = "CHANGED", "DROPPED", "LATE"
            return *map(os.environ.get, names), sys.flags.optimize, hash("seeded") == HASH, own
        def nested():
            return flamepy.runner.Runner("variables").service(look)().get()
        HASH = hash("seeded")
        with flamepy.runner.Runner("variables") as runner:
            os.environ["LATE"] = "$HOME"
            print(*runner.service(look)().get())
            print(*runner.service(nested)().get())
            assert "CHANGED" not in flamepy.get_application("variables").environments
    """
    fresh = {"CHANGED": "new", "PYTHONHASHSEED": "7", "OMP_NUM_THREADS": "64", "TMPDIR": "/tmp"}
    assert scripts.run(source, env=fresh).stdout == "new None $HOME 0 True 1\n" * 2


def test_another_cluster_is_not_sent_the_caller_s_variables(remote):
    source = """
        import os, flamepy
        print(flamepy.runner.Runner("private").service(lambda: os.environ.get("SECRET"))().get())
    """
    assert remote.run(source, env={"SECRET": "mine"}).stdout == "None\n"


def test_an_edit_of_the_same_second_and_size_is_not_served_stale(scripts):
    source = """
        from flamepy.runner import Runner
        print(Runner("stale").service(lambda: __import__("edited").VALUE)().get())
    """
    for value in (1, 2):
        scripts.write("edited.py", f"VALUE = {value}")
        os.utime(scripts.directory / "edited.py", (1e9, 1e9))
        if value == 1:
            scripts.command(sys.executable, "-m", "py_compile", "edited.py")
        assert scripts.run(source).stdout == f"{value}\n"


def test_a_repl_sees_its_edits(scripts):
    done = scripts.command(sys.executable, "-i", input="\n".join(EDIT_AND_RELOAD) + "\n")
    assert answers(done.stdout) == AFTER_EDITS, done.stderr


def test_a_notebook_sees_its_edits_awaits_and_shows_prints(local, tmp_path):
    manager = KernelManager(transport="ipc", ip=str(tmp_path / "k"), connection_file=str(tmp_path / "k.json"))
    manager.start_kernel(cwd=local.directory, env={**local.env, "IPYTHONDIR": str(tmp_path / "ipython")})
    notebook, shown = manager.client(), []

    def run(cell):
        reply = notebook.execute_interactive(
            cell, timeout=60, output_hook=lambda message: shown.append(message["content"].get("text", ""))
        )
        assert reply["content"]["status"] == "ok", reply["content"]
        return "".join(shown)

    try:
        notebook.start_channels()
        notebook.wait_for_ready(60)
        for cell in EDIT_AND_RELOAD:
            run(cell)
        assert answers(run("print('twice', await runner.service(twice)(1))")) == [*AFTER_EDITS, "twice 3"]
        run("def broken(): return 1 / 0  # in a cell")
        cell = "try: runner.service(broken)().get()\nexcept Exception as error: print(error.remote_traceback)"
        assert "return 1 / 0  # in a cell" in run(cell)
        cell = "import time; runner.service(lambda: print('from a task') or time.sleep(0.1))().get()"
        eventually(lambda: "] from a task" in run(cell))
    finally:
        notebook.stop_channels()
        manager.shutdown_kernel()


HANGS = """
    import os, time, edited
    from flamepy.runner import Runner
    print(*Runner("killed").service(lambda: (os.getpid(), edited.value()))().get())
    time.sleep(600)
"""


def test_the_run_after_a_killed_one_has_the_new_code(scripts):
    pids = []
    for value in ("old", "newer"):
        scripts.write("edited.py", f"def value(): return {value!r}")
        process = scripts.start(HANGS)
        pid, answer = process.stdout.readline().split()
        process.kill()
        process.wait()
        pids.append(pid)
        assert answer == value
    scripts.run("import flamepy; flamepy.runner.Runner('killed', fail_if_exists=True).close()")
    eventually(lambda: not any(map(is_alive, pids)))


def test_a_killed_runner_leaves_nothing_behind(scripts_for, new_cluster):
    cluster = new_cluster(cluster={"recovery": {"client": {"grace": 1}}})
    cluster.up()
    scripts = scripts_for(cluster.env)
    scripts.write("edited.py", "def value(): return 1")
    process = scripts.start(HANGS)
    pid, _ = process.stdout.readline().split()
    process.kill()
    eventually(lambda: not is_alive(pid) and "killed" not in json.dumps(cluster.listing("-a")))
    assert cluster.listing("-s") == []


def test_calls_and_state_outlast_a_restart_of_the_cluster(scripts_for, new_cluster):
    cluster = new_cluster()
    server = cluster.up()
    scripts = scripts_for(cluster.env)
    process = scripts.start("""
        import os, time
        from flamepy.runner import Runner
        with Runner("restarted") as runner:
            items = runner.service([])
            print(items.append("before").get())
            while not os.path.exists("go"):
                time.sleep(0.01)
            items.append("after")
            print(items.copy().get())
    """)
    process.stdout.readline()
    server.kill()
    server.wait()
    scripts.write("go", "")
    cluster.up()
    assert process.stdout.readline() == "['before', 'after']\n"
    assert process.wait() == 0


def test_ctrl_c_during_a_map_stops_its_tasks(local):
    process = local.start("""
        import os, signal, time
        from flamepy.runner import Runner
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with Runner("interrupted") as runner:
            service = runner.service(lambda seconds: time.sleep(seconds) or os.getpid(), autoscale=False)
            try:
                for pid in service.map([0, 600, 600]):
                    print(pid)
            except KeyboardInterrupt:
                print(service(0).get())
    """)
    pid = process.stdout.readline()
    process.send_signal(signal.SIGINT)
    assert process.stdout.readline() == pid


def test_a_forked_child_can_call_and_leaves_its_parent_s_runner_open(local):
    done = local.run("""
        import os, sys
        from flamepy.runner import Runner
        with Runner("forks") as runner:
            service = runner.service(abs)
            service(0).get()
            if os.fork() == 0:
                sys.exit(service(-7).get())
            print(os.waitstatus_to_exitcode(os.wait()[1]), service(-8).get())
    """)
    assert done.stdout == "7 8\n"


def test_a_call_that_waits_for_its_input_does_not_hold_up_a_forked_child(local):
    done = local.run("""
        import os, sys, time, flamepy
        class Echo:
            def echo(self, value):
                return value
        with flamepy.runner.Runner("held") as runner:
            service = runner.service(Echo())
            held = service.echo(runner.service(time.sleep)(60))
            if os.fork() == 0:
                try:
                    held.get(timeout=5)
                except flamepy.FlameError as error:
                    print(error.code.name, service.echo(7).get(timeout=20))
                sys.exit()
            os.wait()
    """)
    assert done.stdout == "INVALID_STATE 7\n"


def test_forked_instances_have_their_own_seeds_environment_directory_and_threads(remote):
    done = remote.run("""
        import json, os, random, tempfile, flamepy
        def look():
            import numpy, threadpoolctl
            (blas,) = threadpoolctl.threadpool_info()
            seen = {
                "template": os.getppid(), "mark": os.environ.get("MARK"), "files": os.listdir(),
                "own": [random.random(), numpy.random.random(), os.getcwd(), tempfile.gettempdir()],
                "threads": [int(os.environ["OMP_NUM_THREADS"]), blas["num_threads"]],
            }
            os.environ["MARK"] = "set"
            open("mark", "w").close()
            return seen
        with flamepy.runner.Runner("forked") as runner:
            first = runner.service(look)().get()
            second = runner.service(look, resreq=flamepy.ResourceRequirement(cpu=2))().get()
            print(json.dumps([first, second]))
    """)
    first, second = json.loads(done.stdout)
    assert first["template"] == second["template"]
    assert not set(first["own"]) & set(second["own"])
    assert (second["mark"], second["files"]) == (None, ["main.py"])
    assert first["threads"] == [1, 1]
    assert second["threads"] == [2, min(2, len(os.sched_getaffinity(0)))]


def test_prints_reach_the_caller_with_a_label(local):
    done = local.run("""
        import sys
        from flamepy.runner import Runner
        def greet():
            print("to stdout")
            print("unfinished", end="", file=sys.stderr)
        with Runner("prints") as runner:
            runner.service(greet)().get()
    """)
    assert done.stdout == ""
    assert re.findall(r"^\[greet \w{8}\] (.*)$", done.stderr, re.M) == ["to stdout", "unfinished"]


def test_a_flood_of_prints_is_cut_short_and_kept_in_the_logs(runner, cluster, capsys):
    flood = runner.service(lambda: print(*range(20_000), sep="\n"))
    flood().get()
    eventually(lambda: "19999" in cluster.run("flame", "logs", flood._session.id).stdout)
    flood.close()
    shown = capsys.readouterr().err
    assert f"lines not shown; see `flame logs {flood._session.id}`" in shown
    assert 1000 <= shown.count("\n") < 10_000


@pytest.mark.parametrize("progress", [True, False])
def test_map_draws_a_progress_bar_on_a_terminal(local, progress):
    screen, terminal = pty.openpty()
    source = (
        f"import flamepy; list(flamepy.runner.Runner('bar').service(abs).map(range(50), progress={progress}))"
    )
    subprocess.run([sys.executable, "-c", source], env=local.env, stderr=terminal, check=True)
    os.close(terminal)
    drawn = b""
    with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as reader:
        while chunk := reader.read(4096):
            drawn += chunk
    assert (b"abs [########################] 50/50" in drawn) == progress


def test_the_self_check(remote):
    assert remote.command(BIN / "flamepy-runner-e2e").stdout == "Flame Runner cluster e2e passed\n"
    done = remote.command(sys.executable, "-m", "flamepy.runner", "--json", "--tasks", "3", "--name", "check")
    result = json.loads(done.stdout)
    assert not os.path.exists(result.pop("workdir"))
    expected = {"function_results": [0, 1, 4], "chained_result": 25, "stateful_result": 6}
    assert result == {"app_name": "check", "template": "flmrun", **expected}
    failed = remote.command(sys.executable, "-m", "flamepy.runner.e2e", "--name", "flmrun", check=False)
    assert failed.returncode == 1
    assert failed.stderr.startswith("Flame Runner cluster e2e failed: Application 'flmrun' already exists")
