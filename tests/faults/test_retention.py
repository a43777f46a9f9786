"""What finished work leaves behind stays under its limits."""

import os
import sys
import tarfile

from faults.support import PATIENCE, SERVICE, kill, open_session, start_client, value
from flamepy import FlameError, SessionAttributes
from harness import eventually
from python_services import command

MIB = 1 << 20


def size_of(files):
    return sum(file.stat().st_size for file in files if file.is_file())


def store_size(cluster):
    return size_of((cluster.home / "data").glob("flame.db*"))


def objects_under(cluster, prefix):
    return list((cluster.home / "data/objects" / prefix).glob("**/*.arrow"))


def put_object(cluster, prefix):
    cluster.run("python", "-c", f"import flamepy; flamepy.put_object({prefix!r}, 'value')")
    assert objects_under(cluster, prefix)


def session_ids(connection):
    return {session.id for session in connection.list_sessions()}


def test_the_oldest_closed_sessions_go_with_their_objects(new_cluster, connect):
    cluster = new_cluster(cluster={"limits": {"max_sessions": 2}})
    cluster.up()
    connection = connect(cluster)
    for name in ("open", "first", "second", "third"):
        session = open_session(connection, id=name)
        put_object(cluster, f"faulty/{name}")
        if name != "open":
            session.close()

    eventually(lambda: session_ids(connection) == {"open", "second", "third"}, what="the session to go")
    eventually(lambda: not objects_under(cluster, "faulty/first"), what="its objects to go")
    assert all(objects_under(cluster, f"faulty/{name}") for name in ("open", "second", "third"))


def test_closed_sessions_go_when_history_is_too_large(new_cluster, connect):
    cluster = new_cluster(cluster={"limits": {"max_history": "8m"}})
    cluster.up()
    connection = connect(cluster)
    put_object(cluster, "faulty/s0")
    for number in range(30):
        with open_session(connection, id=f"s{number}") as session:
            session.invoke(command("noise", 2 * MIB))

    eventually(lambda: len(session_ids(connection)) <= 4, what="old sessions to go")
    eventually(lambda: not objects_under(cluster, "faulty/s0"), what="their objects to go")
    assert len(session.get_task("1").output) > 2 * MIB
    assert store_size(cluster) < 32 * MIB


def is_forgotten(session, task):
    try:
        session.get_task(task)
    except FlameError as error:
        assert error.reason == "NOT_FOUND"
        return True
    return False


def test_an_open_session_loses_its_old_finished_tasks_and_no_others(new_cluster, connect, journal, gate):
    cluster = new_cluster(cluster={"limits": {"max_history": "4m", "min_history": 1}})
    manager = cluster.start("manager")
    cluster.start("worker", "--resources", "cpu=2,mem=16g")
    connection = connect(cluster)
    session = open_session(connection)
    session.invoke(command("square", 2))
    unfinished = session.run(command("hold", journal, "held", gate))
    holder, finished = journal.wait_for("held"), 1

    def work_until_forgotten():
        nonlocal finished
        session.invoke(command("noise", 64 << 10))
        finished += 1
        return is_forgotten(session, "1")

    eventually(work_until_forgotten, PATIENCE, "the first task to be forgotten")
    kill(manager)
    cluster.start("manager")
    gate.touch()
    assert value(unfinished) == holder
    assert connection.get_session(session.id).succeed == finished + 1
    assert int(session.create_task(command("square", 3)).id) == finished + 2


def test_recent_tasks_of_an_open_session_are_kept_whatever_their_size(new_cluster, connect):
    cluster = new_cluster(cluster={"limits": {"max_history": "1m"}})
    cluster.up()
    connection = connect(cluster)
    session = open_session(connection)
    outputs = [session.invoke(command("noise", MIB)) for _ in range(4)]
    open_session(connection).close()

    eventually(lambda: session_ids(connection) == {session.id}, what="the limit to be applied")
    assert [task.output for task in session.list_tasks()] == outputs


def test_the_oldest_logs_go(new_cluster, connect):
    cluster = new_cluster(cluster={"limits": {"max_logs": "256k"}})
    cluster.up()
    session = open_session(connect(cluster), max_instances=1)
    for text, times in [("oldest", 1), ("x" * 99, 9000), ("newest", 1)]:
        session.invoke(command("say", text, times))

    def trimmed_log():
        log = cluster.run("flame", "logs", session.id).stdout
        return "newest" in log and "oldest" not in log and log

    assert len(eventually(trimmed_log, what="the log to be trimmed")) < 400 << 10


def test_unused_packages_go_and_one_in_use_stays(new_cluster, connect, tmp_path):
    cluster = new_cluster(cluster={"limits": {"max_packages": "3m"}})
    cluster.up()
    connection = connect(cluster)

    def use_package(name):
        (tmp_path / name).write_bytes(os.urandom(MIB))
        with tarfile.open(tmp_path / f"{name}.tar.gz", "w:gz") as archive:
            archive.add(tmp_path / name, f"libs/{name}.data")
        url = f"file://{tmp_path}/{name}.tar.gz"
        connection.register_application(name, {**SERVICE, "url": url, "installer": "binary"})
        session = connection.create_session(SessionAttributes(name))
        session.invoke(command("square", 2))
        return session

    use_package("kept")
    for number in range(6):
        use_package(f"passing{number}").close()
        eventually(lambda: len(connection.list_executors()) == 1, what="its instance to end")

    installed = {file.stem for file in (cluster.home / "data/packages").glob("**/*.data")}
    assert {"kept", "passing5"} <= installed and len(installed) <= 3


KILLED_RUNNER = """
import time
from flamepy.runner import Runner

runner = Runner("killed")
runner.put_object("value")
print("ready", flush=True)
time.sleep(600)
"""


def test_a_killed_runners_objects_go_with_its_application(new_cluster, connect, tmp_path):
    cluster, project = new_cluster(cluster={"recovery": {"client": {"grace": 1}}}), tmp_path / "project"
    project.mkdir()
    cluster.up()
    connection = connect(cluster)
    client = start_client(cluster, sys.executable, "-c", KILLED_RUNNER, cwd=project)
    assert client.stdout.readline() == "ready\n"
    assert objects_under(cluster, "killed")
    kill(client)

    eventually(lambda: connection.get_application("killed") is None, what="the application to go")
    eventually(lambda: not objects_under(cluster, "killed"), what="its objects to go")
