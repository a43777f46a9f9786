"""Names, help and completion, none of which needs a cluster."""

import pytest
from commands.support import block

NAMES = [
    "flame",
    "flmadm",
    "flmctl",
    "flmping",
    "flmexec",
    "flame-session-manager",
    "flame-executor-manager",
    "flame-object-cache",
]


@pytest.mark.parametrize("name", NAMES)
def test_each_command_gives_its_own_name_in_its_version_and_help(newcomer, name):
    assert newcomer.sees(name, "-V") == f"{name} 0.6.0"
    assert f"Usage: {name} " in newcomer.sees(name, "-h")
    assert not newcomer.home.exists()


def test_flmctl_alone_prints_its_help(newcomer):
    assert newcomer.sees("flmctl").split("\n\nOptions:")[0] == block("""
        Manage a Flame cluster's applications and sessions

        Usage: flmctl [OPTIONS] [COMMAND]

        Commands:
          list  List applications, sessions, executors or nodes
          view  Show one application, session, task or node
          create  Create a session
          suspend  Start no more of a session's tasks, and release its instances
          resume  Let a suspended session go on
          close  Close a session, cancelling its queued tasks
          register  Register the applications in a YAML file
          update  Replace an application with the one in a YAML file
          unregister  Remove an application and its closed sessions
          deploy  Pack a program, upload it to the cache and register it
          completion  Print a shell's completion script
          help  Print this message or the help of the given subcommand(s)
    """)


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish", "elvish", "powershell"])
def test_completion_knows_the_subcommands_and_flags(newcomer, shell):
    script = newcomer.sees("flmctl", "completion", shell)
    assert all(word in script for word in ("flmctl", "unregister", "dry-run"))


def test_migrate_is_accepted_and_does_nothing(newcomer):
    assert newcomer.sees("flmctl", "migrate", "-u", "sqlite://flame.db", "-s", "migrations") == ""
    assert list(newcomer.directory.iterdir()) == []


def test_bash_completes_with_the_script(newcomer):
    script = """
        source <(flmctl completion bash)
        COMP_WORDS=(flmctl unr) COMP_CWORD=1
        _flmctl flmctl unr flmctl
        echo "${COMPREPLY[@]}"
    """
    assert newcomer.sees("bash", "-c", script) == "unregister"


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("flame", 2, "Usage: flame <COMMAND>"),
        ("flame stats", 2, "a similar subcommand exists: 'status'"),
        ("flmctl list", 1, "error: unsupported parameters: give one of -a, -s, -e and -n"),
        ("flmctl list -s -o yaml", 2, "[possible values: table, json]"),
        ("flmctl view -t 1", 1, "error: unsupported parameters: give -a NAME, -s ID, -s ID -t ID or -n NAME"),
        ("flmctl view -a x -n y", 1, "error: unsupported parameters"),
        ("flmctl create", 2, "--app <APP>"),
        ("flmctl create -a x -r cpus=1", 2, "unknown key <cpus>; write them like cpu=4,mem=16g,gpu=1"),
        ("flmctl register -f gone.yaml", 1, "error: cannot read gone.yaml: No such file or directory"),
        ("flmctl deploy --name x --application . --env A", 2, "expected NAME=VALUE"),
        ("flmctl deploy --name a/b --application .", 1, "error: invalid application name <a/b>: use 1 to"),
        ("flmctl deploy --name x --application . --working-directory a", 1, "must be an absolute path"),
        ("flmctl deploy --name x --application . --schema-input {", 1, "error: invalid schema <{>"),
        ("flmping -m lots", 2, "expected a size such as 10MB or 1GiB"),
        ("flmexec", 2, "--code <CODE>"),
        ("flmexec -c x -l perl", 2, "[possible values: shell, python]"),
        ("flmexec -c x -i 256", 2, "256 is not in 0..=255"),
        ("flame up --resources cpu=half", 1, "invalid resources <cpu=half>: cpu must be a whole number"),
    ],
)
def test_a_mistyped_command_says_so_and_starts_nothing(newcomer, command, status, message):
    assert message in newcomer.is_refused(*command.split(), status=status)
    assert not newcomer.home.exists()
