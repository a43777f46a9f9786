"""Leases when the engine goes away."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from flamepy import lease
from harness import eventually, is_alive
from lease.support import APPS, begin, client_of, deploy, request


def test_a_lease_outlives_its_manager(new_cluster, uv_cache, tmp_path):
    cluster = new_cluster()
    cluster.start("cache")
    manager = cluster.start("manager")
    cluster.start("worker", "--resources", "cpu=2,mem=16g", env=uv_cache)
    eventually(lambda: cluster.listing("-n"))
    deploy(cluster, APPS / "forms")
    client = client_of(cluster)
    busy = client.session("forms")
    gated = begin(busy, "gated", {"echo": str(tmp_path / "gate")})
    updates = client.tasks.stream(gated)
    next(updates)
    idle = client.session("forms", setup={"label": "kept"}, session_timeout=5)
    before = idle.call("about").output["value"]

    manager.kill()
    manager.wait()
    (tmp_path / "gate").touch()
    with ThreadPoolExecutor() as pool:
        rest = pool.submit(list, updates)
        with pytest.raises(lease.UnreachableError):
            idle.info()
        # Longer than the session may be idle.
        time.sleep(5.5)
        cluster.start("manager")
        eventually(lambda: request(cluster, "GET", "/readyz").ok, what="the manager to be ready")
        after = idle.call("about").output["value"]
        assert rest.result()[-1].output["value"] == "passed"

    assert (after["pid"], after["label"]) == (before["pid"], "kept")
    assert idle.info().call_count == 3
    assert busy.call("about").output["value"]["events"] == ["init", "passed"]


def test_a_whole_restart_replaces_no_lease_and_forgets_no_ending(new_cluster, uv_cache):
    cluster = new_cluster()
    engine = cluster.up(env=uv_cache)
    deploy(cluster, APPS / "forms")
    client = client_of(cluster)
    expired = client.session("forms", session_timeout=1)
    ended, idle, busy = (client.session("forms") for _ in range(3))
    finished = ended.call("plain", {"count": 1})
    ended.end()
    broken = client.run({"app": "forms:about", "session": "new", "setup": {"label": "broken"}}, wait=False)
    pid, unfinished = idle.call("about").output["value"]["pid"], begin(busy, "waiting")
    eventually(lambda: expired.info().ended_at and client.sessions.get(broken.session_id).ended_at)

    engine.kill()
    engine.wait()
    eventually(lambda: not is_alive(pid))
    cluster.up(env=uv_cache)

    with pytest.raises(lease.WorkerLostError):
        client.tasks.wait(unfinished)
    for session, error in [
        (idle, lease.WorkerLostError),
        (busy, lease.WorkerLostError),
        (ended, lease.SessionEndedError),
        (expired, lease.SessionExpiredError),
    ]:
        with pytest.raises(error):
            session.call("about")
    with pytest.raises(lease.WorkerLostError, match="no model to load"):
        client.sessions.keepalive(broken.session_id)
    assert client.tasks.get(finished.id) == finished
    assert client.run({"app": "forms:plain", "input": {"count": 2}}).output == {"count": 3}
