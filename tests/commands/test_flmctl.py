"""`flmctl`, apart from `deploy`."""

import json
import os
import platform
import time

import pytest
from commands.support import HOST, block, finish, hold_until, session_in
from harness import eventually

APPLICATIONS = """
    metadata:
      name: full
    spec:
      shim: host
      description: Has every key
      image: example/full:1
      command: serve
      arguments: [--port, 080]
      labels: [one, two]
      environments: {MODE: fast}
      working_directory: /srv/full
      url: file:///srv/full.tar.gz
      installer: binary
      max_instances: 3
      delay_release: 3900
      schema:
        input: '{"type": "object"}'
        output: '{"type": "string"}'
    ---
    metadata: {name: bare}
    spec: {shim: WASM}
"""


@pytest.fixture
def registered(user):
    assert user.sees("flmctl", "register", "-f", user.write("apps.yaml", APPLICATIONS)) == ""


@pytest.fixture
def held(user, tmp_path):
    """An `flmexec` whose one task is running, and its session's id."""
    process = user.start("flmexec", "-t", 1, "-c", hold_until(tmp_path / "never"))
    id = session_in(process.stdout.readline())
    user.wait_until_running(id)
    return process, id


def names(user):
    return [application["name"] for application in user.json("flmctl", "list", "--application")]


def test_list_applications(user, registered):
    assert user.sees("flmctl", "list", "-a").splitlines() == [
        " Name  State  Shim  Tags  Created  Command",
        " bare  Enabled  Wasm  -  [TIME]  -",
        " flmexec  Enabled  Host  -  [TIME]  ${FLAME_HOME}/bin/flmexec-service",
        " flmping  Enabled  Host  -  [TIME]  ${FLAME_HOME}/bin/flmping-service",
        " flmrun  Enabled  Host  -  [TIME]  ${FLAME_HOME}/bin/uv",
        " full  Enabled  Host  one, two  [TIME]  serve",
    ]
    assert names(user) == ["bare", "flmexec", "flmping", "flmrun", "full"]


def test_columns_line_up(user, registered):
    header, *rows = user.run("flmctl", "list", "-a").stdout.splitlines()
    assert {row.index("Enabled") for row in rows} == {header.index("State")}


def test_the_first_of_several_listings_wins(user):
    assert user.sees("flmctl", "list", "-n", "-s") == user.sees("flame", "ctl", "list", "-s")


def test_view_an_application(user, registered):
    assert user.sees("flmctl", "view", "-a", "full") == block("""
        Name:  full
        Description:  Has every key
        Shim:  Host
        Image:  example/full:1
        URL:  file:///srv/full.tar.gz
        Installer:  binary
        Labels:
          one
          two
        Command:  serve
        Arguments:
          --port
          080
        Environments:
          MODE: fast
        WorkingDir:  /srv/full
        Max Instances:  3
        Delay Release:  1h 5m
        Schema:
          Input: object
          Output: string
          Common Data: -
    """)
    viewed = user.json("flmctl", "view", "--application", "full")
    assert viewed == user.json("flmctl", "list", "-a")[-1]
    assert viewed["spec"]["environments"] == {"MODE": "fast"}


def test_update_replaces_the_whole_spec(user, registered):
    user.write("new.yaml", "{metadata: {name: full}, spec: {command: other}}")
    assert user.sees("flmctl", "update", "-a", "new.yaml") == ""
    spec = user.json("flmctl", "view", "-a", "full")["spec"]
    assert (spec["command"], spec["labels"], spec["delay_release"]) == ("other", [], 60)
    refusal = user.is_refused("flmctl", "update", "--application", "apps.yaml")
    assert refusal == "error: apps.yaml holds 2 applications, and update takes one"


def test_register_stops_at_the_first_refusal(user):
    documents = [f"{{metadata: {{name: {name}}}, spec: {{}}}}" for name in ("first", "flmping", "last")]
    refusal = user.is_refused("flmctl", "register", "--file", user.write("a.yaml", "\n---\n".join(documents)))
    assert refusal == "error: cannot register <flmping>: Application 'flmping' already exists"
    assert {"first", "last"} & set(names(user)) == {"first"}


def test_an_application_with_an_open_session_stays_as_it_is(user):
    user.register_probe()
    id = session_in(user.run("flmctl", "create", "-a", "probe").stdout)
    for verb, argument in [("update", "probe.yaml"), ("unregister", "probe")]:
        refusal = user.is_refused("flmctl", verb, "-a", argument)
        assert refusal == f"error: Cannot {verb} application 'probe': has open sessions"

    user.run("flmctl", "close", "-s", id)
    assert user.sees("flmctl", "unregister", "--application", "probe") == ""
    assert "probe" not in names(user)
    assert user.json("flmctl", "list", "-s") == []


def test_create_list_and_close_sessions(user):
    first = session_in(user.run("flmctl", "create", "-a", "flmping", "-p", 7, "-r", "cpu=2,mem=512m").stdout)
    created = user.run("flmctl", "create", "--app", "flmexec", "--batch-size", 4).stdout
    assert created == f"Session <{session_in(created)}> was created.\n"
    for _ in range(2):
        assert user.sees("flmctl", "close", "--session", first) == "Session <flmping-[ID]> was closed."

    assert user.sees("flmctl", "list", "--session").splitlines() == [
        " ID  State  App  Resources  Priority  Pending  Running  Succeed  Failed  Created",
        " flmexec-[ID]  Open  flmexec  cpu=1,mem=1Gi,gpu=0  0  0  0  0  0  [TIME]",
        " flmping-[ID]  Closed  flmping  cpu=2,mem=512Mi,gpu=0  7  0  0  0  0  [TIME]",
    ]
    assert user.session(first) == {
        "id": first,
        "application": "flmping",
        "common_data": None,
        "creation_time": pytest.approx(time.time(), abs=300),
        "state": "Closed",
        **dict.fromkeys(["pending", "running", "succeed", "failed", "cancelled"], 0),
        "events": [],
        "priority": 7,
        "batch_size": 1,
        "isolation": "none",
        "network": False,
        "resreq": {"cpu": 2, "memory": 512 << 20, "gpu": 0},
    }


def test_close_needs_force_while_a_task_runs(user, held):
    process, id = held
    refusal = user.is_refused("flmctl", "close", "-s", id)
    assert refusal == "error: Cannot close session with running tasks; --force stops them"
    assert user.sees("flmctl", "close", "-s", id, "--force") == "Session <flmexec-[ID]> was closed."
    assert "cancelled because its session was closed" in finish(process, 1).stderr
    eventually(lambda: user.json("flmctl", "list", "-e") == [], what="the instance to end")


def test_view_a_session_and_its_tasks(user):
    id = session_in(user.run("flmexec", "-t", 2, "-c", "echo A").stdout)
    assert user.sees("flmctl", "view", "-s", id) == block("""
        Session:  flmexec-[ID]
        Application:  flmexec
        State:  Closed
        Resources:  cpu=1,mem=1Gi,gpu=0
        Creation Time:  [TIME]
        Tasks:  0 pending, 0 running, 2 succeed, 0 failed
        Events:
    """)
    assert user.sees("flmctl", "view", "--session", id, "--task", 2) == block("""
        Task:  2
        Session:  flmexec-[ID]
        Application:  flmexec
        State:  Succeed
        Events:
          [TIME]: Task was created with state <Pending> (0)
          [TIME]: Task state was updated to <Running> (1)
          [TIME]: Task was completed with state <Succeed> (2)
    """)

    viewed = json.loads(user.run("flmctl", "view", "-s", id, "--output-format", "json").stdout)
    first, second = viewed.pop("tasks")
    assert viewed == user.session(id)
    assert second == user.json("flmctl", "view", "-s", id, "-t", 2)
    assert (first["id"], first["ssn_id"], first["state"]) == ("1", id, "Succeed")
    assert (json.loads(first["input"])["code"], first["output"]) == ("echo A", '{"data":[65,10]}')
    refusal = user.is_refused("flmctl", "view", "-s", id, "-t", 3)
    assert refusal == "error: task <3> not found in session <flmexec-[ID]>"


def test_list_executors(user, held):
    assert user.sees("flmctl", "list", "-e").splitlines() == [
        " ID  State  Session  Node",
        " [EXECUTOR]  Bound  flmexec-[ID]  [HOST]",
    ]
    [executor] = user.json("flmctl", "list", "--executor")
    assert (executor["state"], executor["session"], executor["node"]) == ("Bound", held[1], HOST)


def test_list_and_view_nodes(user):
    assert user.sees("flmctl", "list", "-n").splitlines() == [
        " NAME  HOSTNAME  STATUS  CPU  MEMORY  ARCH  OS",
        f" [HOST]  [HOST]  Ready  2  16Gi  {platform.machine()}  linux",
    ]
    assert user.sees("flmctl", "view", "-n", HOST) == block(f"""
        Name:  [HOST]
        Hostname:  [HOST]
        Status:  Ready
        Capacity:
          CPU: 2
          Memory: 16Gi
          GPU: 0
        Info:
          Arch: {platform.machine()}
          OS: linux
    """)
    [node] = user.json("flmctl", "list", "--node")
    assert node == user.json("flmctl", "view", "--node", HOST)
    assert (node["state"], node["capacity"]) == ("Ready", {"cpu": 2, "memory": 16 << 30, "gpu": 0})


def test_unknown_names(user):
    user.write("x.yaml", "{metadata: {name: x}, spec: {}}")
    no_application = "error: application <x> not found; `flmctl list -a` shows the registered ones"
    for command, message in [
        ("view -a x", no_application),
        ("create -a x", no_application),
        ("update -a x.yaml", no_application),
        ("unregister -a x", no_application),
        ("view -s x", "error: session <x> not found"),
        ("close -s x", "error: session <x> not found"),
        ("view -n x", "error: node <x> not found"),
    ]:
        assert user.is_refused("flmctl", *command.split()) == message


def test_control_characters_are_shown_and_not_sent_to_the_terminal(user):
    user.register_probe(labels=["\x1b[2J"])
    for command in (["list", "-a"], ["view", "-a", "probe"]):
        assert "\\u{1b}[2J" in user.sees("flmctl", *command)


def test_a_closed_pipe_is_no_error(user):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as closed:
        assert user.run("flmctl", "list", "-a", stdout=closed).stderr == ""
