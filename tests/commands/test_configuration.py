"""Client, cluster and application files."""

import pytest
from commands.support import finish, session_in

UNSET = {"FLAME_ENDPOINT": "", "FLAME_CACHE_ENDPOINT": ""}


def client_file(endpoint, extra=""):
    return f"""
        current-context: mine
        contexts:
          - name: mine
            cluster:
              endpoint: {endpoint}
            {extra}
          - name: other
            cluster:
              endpoint: https://127.0.0.1:1
    """


@pytest.mark.parametrize("place", ["home/flame.yaml", "user/.flame/flame.yaml"])
def test_clients_find_their_file(user, running, tmp_path, place):
    (running.home / "flame.yaml").unlink(missing_ok=True)
    user.write(tmp_path / place, client_file(running.endpoint, "cache: {endpoint: 'grpc://127.0.0.1:2'}"))
    status = user.json("flame", "status", env=UNSET)
    assert (status["endpoint"], status["pid"]) == (running.endpoint, None)
    assert status["cache_endpoint"] == "grpc://127.0.0.1:2"


def test_the_config_flag_wins_over_the_usual_file(user, running, dead_endpoint):
    user.write(running.home / "flame.yaml", client_file(dead_endpoint))
    user.write("given.yaml", client_file(running.endpoint))
    assert "Ready" in user.sees("flmctl", "list", "-n", "--config", "given.yaml", env=UNSET)


def test_an_empty_client_file_configures_nothing(newcomer):
    newcomer.write(newcomer.home / "flame.yaml", "# nothing yet")
    assert "no local cluster is running" in newcomer.is_refused("flame", "status")


def test_variables_win_over_the_client_file(user, running, dead_endpoint):
    user.write(
        running.home / "flame.yaml", client_file(dead_endpoint, f"cache: {{endpoint: '{dead_endpoint}'}}")
    )
    status = user.json("flame", "status")
    assert (status["endpoint"], status["cache_endpoint"]) == (running.endpoint, running.cache_endpoint)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("contexts: []", "1: `current-context`: current-context is not set"),
        (
            "contexts: [{name: a}]\ncurrent-context: b",
            "2: `current-context`: context <b> not found among [a]",
        ),
        ("current-context: a\ncontexts:\n- cluster: {}", "3: `contexts.name`: it is missing"),
        ("current-context: a\ncontexts:\n\t- name: a", "3: invalid YAML: tabs disallowed"),
        (client_file("htp://x"), "5: `contexts.cluster.endpoint`: invalid endpoint <htp://x>"),
    ],
    ids=["no_context", "unknown_context", "no_name", "tab", "bad_endpoint"],
)
def test_a_mistake_in_the_client_file(newcomer, text, message):
    newcomer.write("c.yaml", text)
    assert newcomer.is_refused("flmctl", "--config", "c.yaml", "list", "-s").startswith(
        f"error: c.yaml:{message}"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cluster:\n  policies:\n  - drf\n  - fifo", "4: `cluster.policies`: expected one of priority, drf,"),
        ("cluster:\n  resreq: cpu=1,ram=2g", "2: `cluster.resreq`: invalid resources <cpu=1,ram=2g>"),
        ("cluster:\n  endpoint: http://a:99999", "2: `cluster.endpoint`: invalid endpoint <http://a:99999>"),
        ("cluster:\n  storage: mysql://a", "2: `cluster.storage`: <mysql> is not a store"),
        ("cluster:\n  tls: {cert_file: a}", "2: `cluster.tls`: cert_file and key_file go together"),
        ("cluster:\n  limits:\n    max_sessions: -1", "3: `cluster.limits.max_sessions`: expected a whole"),
        ("cluster:\n  name: a\n  name: b", "3: `cluster.name`: it is already set on line 2"),
        ("cache:\n  eviction:\n    max_memory: 1.5G", "3: `cache.eviction.max_memory`: <1.5G> is not a size"),
        ("cache:\n  eviction:\n    policy: nnoe", "3: `cache.eviction.policy`: expected one of lru, none"),
    ],
    ids=lambda text: text.split("`")[1] if "`" in text else "",
)
def test_a_mistake_in_the_cluster_file(newcomer, text, message):
    newcomer.write("c.yaml", text)
    server = newcomer.start("flame", "up", "--config", "c.yaml")
    assert server.stderr.readline().startswith(f"error: c.yaml:{message}")
    finish(server, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing", "1: there is no application in this file"),
        ("metadata: {}\nspec: {}", "1: `metadata.name`: it is missing"),
        ("metadata:\n  name: a b\nspec: {}", "2: `metadata.name`: invalid application name <a b>"),
        ("metadata: {name: a}\nspec:\n  shim: docker", "3: `spec.shim`: expected one of Host, Stdio, Http,"),
        ("metadata: {name: a}\nspec:\n  arguments: -v", "3: `spec.arguments`: expected a list, like [a, b]"),
        ("metadata: {name: a}\nspec: {}\n---\nmetadata: {name: b}", "4: `spec`: it is missing"),
        ("metadata: {name: a}\nspec:\n  installer: pyhton", "3: `spec.installer`: expected one of python,"),
        ("metadata: {name: a}\nspec:\n  working_directory: here", "3: `spec.working_directory`: working_"),
        ("metadata: {name: a}\nspec:\n\xa0\xa0command: x", "3: this line has a no-break space (U+00A0)"),
    ],
    ids=["empty", "no_name", "bad_name", "shim", "arguments", "second_document", "installer", "cwd", "nbsp"],
)
def test_a_mistake_in_an_application_file(newcomer, text, message):
    newcomer.write("a.yaml", text)
    assert newcomer.is_refused("flmctl", "register", "-f", "a.yaml").startswith(f"error: a.yaml:{message}")
    assert not newcomer.home.exists()


def test_the_starter_hears_of_a_mistake_in_the_cluster_file(newcomer):
    newcomer.write(newcomer.home / "flame-cluster.yaml", "cluster:\n  policies: drf")
    assert newcomer.is_refused("flmping") == (
        "error: the local cluster did not start: [HOME]/flame-cluster.yaml:2: `cluster.policies`: "
        "expected a list, like [a, b] (its log is [HOME]/logs/cluster.log)"
    )


def test_the_starter_hears_of_an_unknown_key_in_the_cluster_file(newcomer):
    file = newcomer.write(newcomer.home / "flame-cluster.yaml", "cluster:\n  resrq: cpu=2")
    warning = f"warning: {file}:2: unknown key `cluster.resrq` is ignored; the nearest is `resreq`"
    assert warning in newcomer.run("flmping").stderr.splitlines()


def test_unknown_keys_warn_and_the_command_goes_on(user, running):
    user.write("c.yaml", client_file(running.endpoint, "pakage: {}"))
    user.write("a.yaml", "metadata: {name: a}\nspec:\n  comand: x")
    assert user.run("flmctl", "--config", "c.yaml", "register", "-f", "a.yaml").stderr.splitlines() == [
        "warning: a.yaml:3: unknown key `spec.comand` is ignored; the nearest is `command`",
        "warning: c.yaml:6: unknown key `contexts.pakage` is ignored; the nearest is `package`",
    ]
    assert user.json("flmctl", "view", "-a", "a")["spec"]["command"] is None


def test_a_file_saved_on_windows_is_read(user):
    text = "metadata:\r\n  name: a\r\nspec:\r\n  description: café\r\n"
    (user.directory / "a.yaml").write_bytes(text.encode("utf-16"))
    assert user.sees("flmctl", "register", "-f", "a.yaml") == ""
    assert user.json("flmctl", "view", "-a", "a")["spec"]["description"] == "café"


def test_a_cluster_file_of_flame_0_6_is_read_without_a_warning(new_cluster, new_user):
    cluster = new_cluster(
        cluster={
            "name": "flame",
            "resreq": "cpu=1,mem=2g",
            "policies": ["priority", "drf", "gang"],
            "storage": "fs://state",
            "schedule_interval": 100,
            "executors": {"shim": "host", "limits": {"max_executors": 128}},
            "limits": {"max_sessions": 2, "max_executors": 128},
            "recovery": {"session": {"retry_limits": 5}},
            "pprof": {"port": 6060},
        },
        cache={"network_interface": "^lo$", "storage": "objects", "eviction": {"policy": "lru"}},
    )
    cluster.up()
    user = new_user(cluster.env)
    ids = [session_in(user.run("flmping", "-t", 1).stdout) for _ in range(3)]
    kept = user.json("flmctl", "list", "-s")
    assert [(it["id"], it["resreq"]["memory"]) for it in kept] == [(ids[2], 2 << 30), (ids[1], 2 << 30)]
    assert (cluster.home / "state/flame.db").exists() and (cluster.home / "objects").exists()
    assert "warning:" not in cluster.log()


def test_storage_none_keeps_no_history(newcomer):
    newcomer.write(newcomer.home / "flame-cluster.yaml", "cluster: {storage: none}")
    assert newcomer.session(session_in(newcomer.run("flmping").stdout))["succeed"] == 10
    newcomer.run("flame", "down")
    assert newcomer.json("flmctl", "list", "-s") == []
