"""`flame app` and `flame session`."""

import json

import pytest
from flamepy.lease import APIError
from lease.support import APPS, deploy, request, write_app

COLOUR_APP = """
    from pydantic import BaseModel
    from flamepy.lease import BaseApp
    from .colour import COLOUR
    from bare import SHADE

    class Said(BaseModel):
        text: str = ""

    class App(BaseApp):
        def setup(self, config):
            self.prefix = config.get("prefix", "")

        def run(self, request: Said) -> Said:
            return Said(text=f"{self.prefix}{SHADE} {COLOUR}")
"""
LAZY_APP = """
    from collections.abc import Iterable
    from flamepy.lease import BaseApp, BaseAppInput, File

    class Lazy(BaseAppInput):
        files: Iterable[File]

    class App(BaseApp):
        def run(self, request: Lazy) -> Lazy:
            return request
"""


def test_a_session_from_the_command_line(apps, client, tmp_path):
    def flame(*words):
        return json.loads(apps.run("flame", *words).stdout)

    opening = ("--session", "new", "--session-timeout", "120", "--setup", '{"total": 10}')
    session = flame("app", "run", "native", *opening, "--input", '{"amount": 1}')["session_id"]
    (tmp_path / "input.json").write_text('{"amount": 2}')
    following = ("--function", "run", "--session", session, "--input", f"@{tmp_path}/input.json")
    assert flame("app", "run", "native", *following)["output"]["total"] == 13
    assert flame("session", "get", session)["call_count"] == 2
    assert flame("session", "keepalive", session)["idle_timeout"] == 120
    assert [it["id"] for it in flame("session", "list", "-o", "json")] == [session]
    assert session in apps.run("flame", "session", "list").stdout
    assert session in json.dumps(apps.listing("-s"))
    apps.run("flame", "session", "end", session)
    refused = apps.run("flame", "app", "run", "native", *following, check=False)
    assert refused.returncode == 1 and "SESSION_ENDED" in refused.stderr


def test_apps_are_listed_with_their_functions(apps):
    rows = [line.split() for line in apps.run("flame", "app", "list").stdout.splitlines()]
    assert [row[-2:] for row in rows if row[0] == "native"] == [["join,", "run"]]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["app", "run", "lease-demo:fail", "--input", '{"text": "no luck"}'], "ValueError: no luck"),
        (["app", "run", "lease-demo", "--input", "{"], "--input is not JSON"),
        (["app", "run", "missing"], "not_found"),
        (["session", "get", "sess_missing"], "SESSION_NOT_FOUND"),
    ],
)
def test_a_failed_command_says_why(apps, words, message):
    done = apps.run("flame", *words, check=False)
    assert done.returncode == 1 and message in done.stderr


def test_open_sessions_stay_on_their_version_after_a_redeploy(apps, client, tmp_path):
    directory = write_app(tmp_path / "app", "colour", COLOUR_APP, **{"bare.py": "SHADE = 'dark'"})
    (directory / "colour.py").symlink_to(tmp_path / "outside.py")

    def deploy_colour(colour):
        (tmp_path / "outside.py").write_text(f"COLOUR = {colour!r}")
        deploy(apps, directory)
        return request(apps, "GET", "/apps/colour").json()["data"]["version_id"]

    red = deploy_colour("red")
    with client.session("colour", setup={"prefix": "very "}) as session:
        assert deploy_colour("blue") != red
        assert client.run({"app": "colour"}).output["text"] == "dark blue"
        assert client.run({"app": f"colour@{red}"}).output["text"] == "dark red"
        assert session.call({}).output["text"] == "very dark red"
        with pytest.raises(APIError, match="VERSION_MISMATCH"):
            client.run({"app": "colour"}, session=session.session_id)
        assert deploy_colour("red") == red
        assert client.run({"app": "colour"}, session=session.session_id).output["text"] == "very dark red"


@pytest.mark.parametrize(
    ("source", "files", "messages"),
    [
        ("import os\n1 / 0", {}, ["Traceback", 'inference.py", line 2', "1 / 0", "ZeroDivisionError"]),
        ("", {}, ["must define `class App(BaseApp)`"]),
        ("class App: pass", {}, ["App has no function"]),
        (LAZY_APP, {}, ["Lazy takes files", "use a list"]),
        ("", {"requirements.txt": "./no-such-directory"}, ["no-such-directory"]),
    ],
    ids=["raises", "no-class", "no-function", "lazy-files", "cannot-install"],
)
def test_a_broken_app_fails_at_deploy_and_leaves_nothing(apps, tmp_path, source, files, messages):
    before = {application["name"] for application in apps.listing("-a")}
    done = deploy(apps, write_app(tmp_path / "app", "broken", source, **files), check=False)
    assert done.returncode == 1 and all(message in done.stderr for message in messages), done.stderr
    assert {application["name"] for application in apps.listing("-a")} == before


def test_a_sibling_may_have_the_name_of_a_standard_module(apps, client, tmp_path):
    files = {"random.py": "COLOUR = 'grey'", "bare.py": "SHADE = 'pale'"}
    deploy(apps, write_app(tmp_path / "app", "dice", COLOUR_APP.replace(".colour", ".random"), **files))
    assert client.run({"app": "dice"}).output["text"] == "pale grey"


def test_a_missing_secret_stops_a_deploy(apps):
    done = apps.run("flame", "app", "deploy", APPS / "forms", check=False)
    assert done.returncode == 1 and "FORMS_SECRET" in done.stderr


def test_running_an_app_writes_nothing_in_its_directory(apps, client):
    client.run({"app": "forms:inherited"})
    [shared] = apps.home.glob("data/packages/*/src/shared.py")
    assert sorted(it.name for it in shared.parent.iterdir()) == sorted(
        ["__pycache__", *(it.name for it in (APPS / "forms").glob("*.*"))]
    )
    # The bytecode is the installer's, which writes this file last.
    installed = (shared.parent.parent / "deps.native").stat().st_mtime_ns
    assert all(it.stat().st_mtime_ns <= installed for it in shared.parent.rglob("*"))
