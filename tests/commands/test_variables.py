"""The variables that clients and servers read."""

import tempfile

import pytest
from commands.support import finish, mask, printed, session_in
from harness import API_KEY


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        (
            "FLAME_ENDPOINT",
            "ftp://x",
            "FLAME_ENDPOINT: invalid endpoint <ftp://x>: it must start with http://",
        ),
        ("FLAME_RECONNECT_TIMEOUT", "1m", "FLAME_RECONNECT_TIMEOUT must be whole seconds, not <1m>"),
        ("FLAME_IDLE_TIMEOUT", "5m", "FLAME_IDLE_TIMEOUT must be whole seconds, not <5m>"),
        ("FLAME_CACHE_MAX_MEMORY", "lots", "FLAME_CACHE_MAX_MEMORY: <lots> is not a size"),
        ("FLAME_CACHE_MAX_OBJECTS", "1k", "FLAME_CACHE_MAX_OBJECTS: <1k> is not a whole number"),
    ],
    ids=["bad_endpoint", "reconnect", "idle", "memory", "objects"],
)
def test_a_mistake_in_a_variable_names_it(newcomer, name, value, message):
    assert message in newcomer.is_refused("flmping", env={name: value})


def test_reconnect_timeout_bounds_the_wait_for_a_manager(user, running):
    client = user.start("flmping", "-d", 3_600_000, env={"FLAME_RECONNECT_TIMEOUT": "1"})
    user.wait_until_running(session_in(client.stdout.readline()))
    running.stop()
    assert "error: failed to connect to http://127.0.0.1:[PORT]" in mask(finish(client, 1).stderr)


def test_the_cache_storage_variable_wins_over_the_file(new_cluster, tmp_path):
    cluster = new_cluster(cache={"storage": "from-file"})
    cluster.up(env={"FLAME_CACHE_STORAGE": str(tmp_path / "from-variable")})
    assert (tmp_path / "from-variable").exists() and not (cluster.home / "from-file").exists()


def test_a_relative_socket_directory_is_taken_from_where_the_worker_starts(new_cluster, new_user):
    cluster = new_cluster()
    # pytest's own directories leave no room in a socket's path.
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:
        cluster.up(env={"FLAME_SOCKET_DIR": "sockets"}, cwd=directory)
        text = new_user(cluster.env).sees("flmexec", "-t", 1, "-c", 'dirname "$FLAME_INSTANCE_ENDPOINT"')
    assert printed(text) == [f"{directory}/sockets\n"]


def test_the_api_key_is_stored_for_this_user_alone(running):
    file = running.home / "api-key"
    assert (file.read_text().strip(), file.stat().st_mode & 0o777) == (API_KEY, 0o600)


def test_rust_log_filters_the_servers_log(new_cluster):
    cluster = new_cluster()
    cluster.up(env={"RUST_LOG": "error"})
    cluster.stop()
    assert cluster.log() == ""
    cluster.up()
    cluster.stop()
    assert f"INFO the manager listens on 127.0.0.1:{cluster.port} for clients" in cluster.log()


def test_a_worker_without_flamepy_names_the_variable_to_set(new_cluster, new_user):
    cluster = new_cluster()
    cluster.up(env={"FLAME_PYTHON": "/bin/false"})
    assert (
        new_user(cluster.env)
        .run("flmexec", "-l", "python", "-c", "1", status=1)
        .stderr.startswith(
            "error: task 1 failed: this worker finds no flamepy in `/bin/false`; "
            "install Flame with pip, or set FLAME_PYTHON"
        )
    )
