"""One manager on PostgreSQL."""

import subprocess
from urllib.parse import quote

import flamepy
import pytest
from faults.support import PATIENCE, kill, open_session, start_worker, value
from harness import eventually, free_ports
from operations.support import probe
from postgres import PASSWORD
from python_services import command


def refusal(cluster):
    """What a manager says when it will not start."""
    done = cluster.run("flame", "manager", check=False, timeout=60)
    assert done.returncode == 1, done.stderr
    assert "sesame" not in done.stdout + done.stderr
    return done.stderr


def test_everything_survives_the_loss_of_the_managers_machine(postgres, new_cluster, connect, journal, gate):
    storage = {"storage": postgres.url(postgres.new_database())}
    first = new_cluster(cluster=storage)
    everything = first.up()
    assert "20000/20000" in first.run("flmping", "-p", "-t", 20_000).stdout
    connection = connect(first)
    session = open_session(connection, max_instances=1, common_data=b"\x00\xff")
    delivered = [session.invoke(command("square", n)) for n in range(5)]
    session.invoke(command("say", "nul \x00 and é"))
    eventually(lambda: "and é" in first.run("flame", "logs", session.id).stdout, what="the log")
    session.create_task(command("hold", journal, "held", gate))
    accepted = [session.create_task(command("noted_square", journal, n)) for n in range(20)]
    key = first.run("flame", "key", "create", "--tenant", "acme").stdout.strip()
    everything.terminate()
    assert everything.wait(60) == 0
    gate.touch()

    second = new_cluster(cluster=storage)
    second.up()
    connection = flamepy.connect(second.endpoint)
    session = connection.get_session(session.id)
    eventually(lambda: all(task.is_completed() for task in session.list_tasks()), PATIENCE)
    outputs = {task.id: task.output for task in session.list_tasks()}
    assert [outputs[str(id)] for id in range(1, 6)] == delivered
    assert [int(outputs[task.id]) for task in accepted] == [n * n for n in range(20)]
    assert session.common_data() == b"\x00\xff"
    connection.close()
    assert "and é" in second.run("flame", "logs", session.id).stdout
    assert sorted(it["succeed"] for it in second.listing("-s")) == [27, 20_000]
    assert "flmping" in second.run("flmctl", "list", "-a", env={"FLAME_API_KEY": key}).stdout
    assert not list(first.home.rglob("*.db"))
    assert "sesame" not in first.log() + second.log()


def test_work_goes_on_when_postgres_is_back_from_a_crash(postgres, new_cluster, connect, journal, gate):
    cluster, total = new_cluster(cluster={"storage": postgres.url(postgres.new_database())}), 2000
    manager = cluster.start("manager")
    start_worker(cluster, "a", cpus=3)
    connection = connect(cluster)
    held = open_session(connection).run(command("hold", journal, "held", gate))
    holder = journal.wait_for("held")
    session = open_session(connection)
    futures = [session.run(command("noted_square", journal, n, 1e-3)) for n in range(total)]
    futures[total // 10].result(PATIENCE)
    postgres.stop()
    try:
        gate.touch()
        checks = ("/healthz", "/readyz")
        eventually(lambda: [probe(cluster.port, it) for it in checks] == [200, 503], what="a standby")
        assert not held.done()
    finally:
        postgres.start()

    assert value(held) == holder
    assert [value(future) for future in futures] == [n * n for n in range(total)]
    assert len(journal.entries()) == total + 1
    assert manager.poll() is None and probe(cluster.port, "/readyz") == 200
    assert "sesame" not in cluster.log()


def test_a_dump_restores_into_another_database(postgres, new_cluster):
    original, copy = postgres.new_database(), postgres.new_database()
    first = new_cluster(cluster={"storage": postgres.url(original)})
    first.up()
    first.run("flmping", "-t", 7)
    dump = subprocess.check_output(["pg_dump", "--format=custom", postgres.url(original)])
    subprocess.run(["pg_restore", "--no-owner", "--dbname", postgres.url(copy)], input=dump, check=True)

    second = new_cluster(cluster={"storage": postgres.url(copy)})
    second.start("manager")
    eventually(lambda: probe(second.port, "/readyz") == 200)
    assert second.listing("-s") == first.listing("-s")


def test_sslmode_require_encrypts_and_checks_the_certificate(postgres, new_cluster):
    database = postgres.new_database()
    storage = {"storage": f"{postgres.url(database)}?sslmode=require"}
    assert "certificate" in refusal(new_cluster(cluster=storage))

    trusting = new_cluster(cluster={**storage, "storage_ca_file": str(postgres.ca_file)})
    trusting.up()
    trusting.run("flmping")
    encrypted = f"SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE datname = '{database}'"
    assert set(postgres.query(f"{encrypted} AND usename = 'flame'")) == {"t"}


def test_the_variable_wins_over_the_file(postgres, new_cluster):
    cluster, database = new_cluster(cluster={"storage": "none"}), postgres.new_database()
    url = postgres.url(database).replace("postgres:", "postgresql:")
    manager = cluster.start("manager", env={"FLAME_STORAGE": url})
    eventually(lambda: probe(cluster.port, "/readyz") == 200)
    cluster.run("flmctl", "create", "-a", "flmping")
    kill(manager)
    cluster.start("manager", env={"FLAME_STORAGE": url})
    eventually(lambda: probe(cluster.port, "/readyz") == 200)
    assert len(cluster.listing("-s")) == 1


def test_tasks_are_not_given_the_databases_password(postgres, new_cluster):
    cluster = new_cluster()
    cluster.up(env={"FLAME_STORAGE": postgres.url(postgres.new_database())})
    printed = cluster.run("flmexec", "-t", 1, "-c", 'printf %s "${FLAME_STORAGE-unset}"').stdout
    assert str(list(b"unset")) in printed


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("flame:not-sesame@127.0.0.1:{port}/postgres", "password authentication failed"),
        ("flame:{password}@127.0.0.1:{port}/absent", '"absent" does not exist'),
        ("flame:{password}@127.0.0.1:{port}/postgres", "permission denied"),
        ("flame:{password}@127.0.0.1:eighty/postgres", "port"),
        ("flame:{password}@127.0.0.1:{port}/postgres?sslmode=perhaps", "sslmode"),
        ("flame@127.0.0.1:{port}/absent?password={password}", '"absent" does not exist'),
    ],
    ids=["password", "database", "owner", "port", "option", "password-as-option"],
)
def test_a_bad_url_is_explained_without_its_password(postgres, new_cluster, url, cause):
    url = url.format(port=postgres.port, password=quote(PASSWORD, safe=""))
    assert cause in refusal(new_cluster(cluster={"storage": f"postgres://{url}"}))


def test_a_misspelt_scheme_is_refused_without_its_password(new_cluster):
    cluster = new_cluster(cluster={"storage": "postgress://flame:sesame@127.0.0.1/flame"})
    assert "postgres://" in refusal(cluster)


def test_a_database_that_is_down_is_named_without_its_password(new_cluster):
    cluster = new_cluster(cluster={"storage": f"postgres://flame:sesame@127.0.0.1:{free_ports(1)}/books"})
    said = refusal(cluster)
    assert "<books>" in said and "refused" in said
