"""Files in calls. Every address here is a mock's, on loopback."""

import os

import pytest
import requests
from flamepy.lease import TaskFailedError, WorkerLostError
from lease.support import APPS, client_of, deploy, mock_server, write_app

PLACES = {
    "field": lambda file: {"one": file},
    "list": lambda file: {"many": ["data:,fine", file]},
    "map": lambda file: {"named": {"key": file}},
    "union": lambda file: {"either": file},
    "model": lambda file: {"box": {"file": file}},
    "validator": lambda file: {"built": file},
}


@pytest.fixture
def private(tmp_path):
    """Every way to name a worker's file or a private server, and that server."""
    path = tmp_path / "private.txt"
    path.write_text("private words")
    with mock_server(lambda handler: handler.reply(200, b"private words")) as server:
        url = f"{server.url}/private.txt"
        server.names = [
            *(str(path), {"path": str(path)}, {"uri": str(path)}, {"uri": "data:,fine", "path": str(path)}),
            *(url, {"uri": url}, url.replace("127.0.0.1", "localhost")),
        ]
        yield server


def read(session, files):
    return [(name, text) for name, text, _ in session.call("read", files).output["value"]]


def test_uploads_and_data_uris_arrive_wherever_a_file_sits(client):
    uri = client.files.upload(b"uploaded", "é b.txt").uri
    with client.session("forms") as session:
        for place in PLACES.values():
            assert read(session, place(uri))[-1] == ("é b.txt", "uploaded")
            assert read(session, place({"uri": uri, "filename": "../x.md"}))[-1] == ("x.md", "uploaded")
            assert read(session, place("data:text/plain;charset=utf-8;base64,aGk"))[-1] == ("file.txt", "hi")


def test_a_large_upload_and_an_empty_one_arrive_whole(client):
    for text in ("0123456789" * 500_000, ""):
        uri = client.files.upload(text.encode()).uri
        url = client.run({"app": "native:join", "input": {"files": [uri]}}).output["file"]
        assert requests.get(url, timeout=30).text == text


def test_files_go_into_and_out_of_a_sandbox(apps, client, tmp_path):
    source = (APPS / "native/inference.py").read_text()
    deploy(
        apps, write_app(tmp_path / "app", "boxed", source, **{"inf.yml": "name: boxed\nisolation: sandbox"})
    )
    files = [client.files.upload(text).uri for text in (b"in", b"out")]
    url = client.run({"app": "boxed:join", "input": {"files": files}}).output["file"]
    assert requests.get(url, timeout=30).text == "in+out"


def test_setup_takes_an_upload(client):
    uri = client.files.upload(b"weights").uri
    assert (
        client.run({"app": "forms:about", "setup": {"file": uri}}).output["value"]["setup_file"] == "weights"
    )


def test_only_a_lease_keeps_its_input_files(client):
    call = {"app": "forms:read", "input": {"one": "data:,x"}}
    assert not os.path.exists(client.run(call).output["value"][0][2])
    assert os.path.exists(client.run(call, session="new").output["value"][0][2])


def test_a_file_that_was_never_uploaded_is_reported(apps, client):
    with pytest.raises(TaskFailedError, match="no such file"):
        client.run({"app": "forms:read", "input": {"one": f"{apps.endpoint}/files/1-{'0' * 32}/name"}})


@pytest.mark.parametrize("place", PLACES)
def test_private_files_are_refused_wherever_they_sit(client, private, place):
    with client.session("forms") as session:
        for name in private.names:
            with pytest.raises(TaskFailedError, match="allow_private_files"):
                session.call("read", PLACES[place](name))
        # inferencesh hands a dict's keys to the constructor, whose first parameter has this name.
        with pytest.raises(TaskFailedError, match="ValidationError"):
            session.call("read", PLACES[place]({"initializer": private.names[0]}))
    assert private.paths == []


def test_private_files_are_refused_by_our_own_class_and_in_setup(client, private):
    for name in private.names:
        with pytest.raises(TaskFailedError, match="allow_private_files"):
            client.run({"app": "native:join", "input": {"files": [name]}})
        with pytest.raises(WorkerLostError, match="allow_private_files"):
            client.session("forms", setup={"file": name})
    assert private.paths == []


def test_the_operator_can_allow_private_files(new_cluster, uv_cache, private):
    cluster = new_cluster(cluster={"allow_private_files": True})
    cluster.up(env=uv_cache)
    deploy(cluster, APPS / "forms")
    with client_of(cluster).session("forms") as session:
        assert set(read(session, {"many": private.names})) == {("private.txt", "private words")}


def test_output_files_become_urls_at_any_depth(apps, client, tmp_path):
    (tmp_path / "private.txt").write_text("private words")
    lookalike = {"path": str(tmp_path / "private.txt")}
    output = client.run({"app": "forms:make", "input": {"echo": lookalike}}).output
    urls = [output["boxes"][0]["file"], output["named"]["page"], output["untyped"][0]]
    assert all(url.startswith(f"{apps.endpoint}/files/") for url in urls)
    replies = [requests.get(url, timeout=30) for url in urls]
    assert [reply.text for reply in replies] == ["in a b#.txt", "in page.html", "in c.txt"]
    assert [reply.headers["Content-Type"] for reply in replies[:2]] == [
        "text/plain",
        "application/octet-stream",
    ]
    assert output["echo"] == lookalike


def test_an_output_file_can_be_the_next_input(client, tmp_path):
    (tmp_path / "a.txt").write_text("a")
    with client.session("native") as session:
        first = session.call("join", {"files": [tmp_path / "a.txt", "data:,b"]}).output
        second = session.call("join", {"files": [first["file"], "data:,c"]}).output
    assert [requests.get(it["file"], timeout=30).text for it in (first, second)] == ["a+b", "a+b+c"]
    assert second["count"] == 2
