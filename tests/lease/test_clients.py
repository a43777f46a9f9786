"""flamepy.lease.Client and AsyncClient."""

import asyncio
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from flamepy import lease
from flamepy.lease import AsyncClient, Client, TaskStatus
from harness import API_KEY, eventually, free_ports
from lease.support import APPS, mock_server


@pytest.fixture
def async_client(apps, client):
    return AsyncClient(base_url=apps.endpoint, api_key=API_KEY)


def test_the_forms_of_run(client):
    first = client.run({"app": "native", "input": {"amount": 1}}, session="new", session_timeout=90)
    second = client.run({"app": "native", "input": {"amount": 2}, "session": first["session_id"]})
    assert second.output == second["output"] == {"total": 3, "task_id": second.id, "output_meta": None}
    info = client.sessions.get(first.session_id)
    assert (info.status, info["status"], info.call_count, info.idle_timeout) == ("active", "active", 2, 90)
    assert client.sessions.keepalive(info.id).expires_at >= info.expires_at
    newer = client.session("native")
    assert [session.id for session in client.sessions.list()] == [newer.session_id, info.id]
    assert client.tasks.get(second.id) == second and not hasattr(second, "nothing")


def test_a_session_block(client):
    with client.session("native", setup={"total": 10}) as session:
        assert session.call({"amount": 1}).output["total"] == 11
        assert session.call("run", {"amount": 1}).output["total"] == 12
        assert session.call(input={"amount": 1}).output["total"] == 13
        assert session.keepalive().call_count == 4
    assert session.info().status == "ended"


def test_a_session_whose_first_call_fails_is_not_left_open(client):
    with pytest.raises(lease.TaskFailedError, match="no luck") as caught:
        client.session("lease-demo:fail", input={"text": "no luck"})
    assert client.sessions.get(caught.value.task.session_id).status == "ended"


def test_session_errors_are_raised(client):
    ended, expired, lost = (client.session("lease-demo", session_timeout=it) for it in (60, 1, 60))
    ended.end()
    with pytest.raises(lease.WorkerLostError, match="17"):
        lost.call("crash")
    eventually(lambda: expired.info().status == "expired")
    for session_id, kind, status in [
        ("sess_missing", lease.SessionNotFoundError, 404),
        (ended.session_id, lease.SessionEndedError, 410),
        (expired.session_id, lease.SessionExpiredError, 410),
        (lost.session_id, lease.WorkerLostError, 500),
    ]:
        with pytest.raises(kind):
            client.sessions.keepalive(session_id)
        with pytest.raises(kind, match=session_id) as caught:
            client.run({"app": "lease-demo"}, session=session_id)
        assert pickle.loads(pickle.dumps(caught.value)).status_code == status


def test_a_stream_gives_each_yield_and_then_the_result(client, tmp_path):
    seen = []
    for task in client.run({"app": "forms:gated", "input": {"echo": str(tmp_path / "gate")}}, stream=True):
        if task.output:
            seen.append((task.status, task.output["value"]))
            (tmp_path / "gate").touch()
    assert seen == [(7, "started"), (7, "passed"), (10, "passed")]


def test_threads_share_a_client(client):
    with client.session("native") as session, ThreadPoolExecutor(8) as pool:
        totals = pool.map(lambda _: session.call({"amount": 1}).output["total"], range(100))
        assert sorted(totals) == list(range(1, 101))


def test_an_oversized_call_is_refused_and_the_client_goes_on(client):
    with pytest.raises(lease.APIError, match="too_large"):
        client.run({"app": "lease-demo", "input": {"text": "x" * (20 << 20)}})
    assert client.run({"app": "lease-demo"}).status == TaskStatus.COMPLETED


def test_the_async_client(async_client, tmp_path):
    (tmp_path / "a.txt").write_text("quiet")

    async def first():
        async with async_client.session("lease-demo") as session:
            text = "one \u2028 line " * 50_000
            updates = [task async for task in await session.call({"text": text}, stream=True)]
            assert updates[-1].output["text"] == text
            with pytest.raises(lease.TaskFailedError, match="no luck"):
                await session.call("fail", {"text": "no luck"})
            url = (await session.call("upper_file", {"file": tmp_path / "a.txt"})).output["file"]
            assert requests.get(url, timeout=30).text == "QUIET"
            assert (await session.keepalive()).call_count == 4
            assert [it.id for it in await async_client.sessions.list()] == [session.session_id]
        with pytest.raises(lease.SessionEndedError):
            await session.call({})

    async def on_another_loop():
        async with async_client, await async_client.session("lease-demo") as session:
            task = await session.call("sleep", {"seconds": 600}, wait=False)
            await async_client.tasks.cancel(task.id)
            with pytest.raises(lease.TaskCancelledError):
                await async_client.tasks.wait(task.id)
            assert (await async_client.tasks.get(task.id)).is_finished
            calls = await asyncio.gather(*(session.call({"text": str(number)}) for number in range(20)))
            assert [call.output["text"] for call in calls] == list(map(str, range(20)))
            assert (await session.info()).status == "active"

    asyncio.run(first())
    asyncio.run(on_another_loop())


def test_a_cluster_that_is_down_is_an_error():
    options = {"base_url": f"http://127.0.0.1:{free_ports(1)}", "api_key": "any"}
    with pytest.raises(lease.UnreachableError, match=options["base_url"]):
        Client(**options).sessions.list()
    with pytest.raises(lease.UnreachableError, match=options["base_url"]):
        asyncio.run(AsyncClient(**options).sessions.list())


def test_a_reply_from_something_else_is_an_api_error():
    with (
        mock_server(lambda handler: handler.reply(502, b"<h1>Bad gateway</h1>")) as server,
        pytest.raises(lease.APIError, match=r"HTTP 502.*Bad gateway"),
    ):
        Client(base_url=server.url, api_key="any").sessions.list()


def test_the_local_key_is_only_for_loopback(apps, monkeypatch):
    monkeypatch.delenv("FLAME_API_KEY", raising=False)
    monkeypatch.setenv("FLAME_HOME", str(apps.home))
    assert isinstance(Client(base_url=apps.endpoint).sessions.list(), list)
    # Making a client opens no connection.
    for url in ("http://cluster.invalid", "http://127.0.0.1.invalid", "http://localhost@cluster.invalid"):
        with pytest.raises(lease.LeaseError, match="no API key"):
            Client(base_url=url)


def test_with_nothing_configured_the_local_cluster_is_used(local_env, uv_cache):
    def run(*command):
        env = {**local_env, **uv_cache}
        return subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout

    run("flame", "app", "deploy", APPS / "native")
    program = (
        "import sys; from flamepy.lease import Client;"
        "task = Client().run({'app': 'native', 'input': {'amount': 4}}, session='new');"
        "print(task.session_id, task.output['total'], 'pydantic' in sys.modules)"
    )
    session_id, total, has_pydantic = run(sys.executable, "-c", program).split()
    assert (total, has_pydantic) == ("4", "False")
    assert session_id in run("flame", "session", "list")
