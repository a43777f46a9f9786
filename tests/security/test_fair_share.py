"""CPUs are shared between tenants first, by weight and within quotas."""

from collections import Counter

import pytest
from commands.support import hold_until
from harness import eventually
from security.clusters import Guarded
from security.rpc import PATIENCE

TENANTS = [
    {"name": "*", "isolation": "none"},
    {"name": "heavy", "weight": 2, "isolation": "none"},
    {"name": "capped", "quota": "cpu=2", "isolation": "none"},
]
CPUS = 6


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Guarded(tmp_path_factory.mktemp("shared"), tenants=TENANTS) as cluster:
        cluster.up(f"cpu={CPUS},mem=64g")
        yield cluster


@pytest.fixture
def flood(shared):
    """Opens a session with more sleeping to do than any test lasts."""
    sessions = []

    def flood(tenant, application="flmping", **spec):
        caller = shared.tenant(tenant)
        session = caller.open(application, **spec)
        sessions.append((caller, session))
        task = b'{"duration":200}'
        submit = {
            "session": caller.session(session).status.key,
            "batch": 1,
            "packed": (bytes([len(task) + 1]) + task) * 20_000,
        }
        caller.rpc.replies(
            "Engine/Attach", [{"hello": {"client": submit["session"]}}, {"submit": submit}], limit=1
        )
        return caller, session

    yield flood
    for caller, session in sessions:
        caller.close(session)
    settles_at(shared, {})


def held(cluster):
    tenants = cluster.admin.data("GET", "/cluster")["tenants"]
    return {it["name"]: it["held"]["cpu"] for it in tenants if it["held"]["cpu"]}


def settles_at(cluster, cpus):
    eventually(lambda: held(cluster) == cpus, PATIENCE, f"the shares to be {cpus}")


def finished_by_tenant(cluster, count):
    """Who ran the next `count` tasks. They all take as long, so this measures CPUs over time."""

    def totals():
        totals = Counter()
        for session in cluster.admin.rpc("Frontend/ListSession").sessions:
            totals[session.metadata.id[1:].split("/")[0]] += session.status.succeed
        return totals

    before = totals()
    return eventually(lambda: (since := totals() - before).total() >= count and since, PATIENCE)


def test_more_sessions_and_a_higher_priority_win_nothing_from_another_tenant(shared, flood):
    for _ in range(5):
        flood("greedy", priority=100)
    settles_at(shared, {"greedy": CPUS})
    flood("modest")
    settles_at(shared, {"greedy": 3, "modest": 3})
    assert finished_by_tenant(shared, 60)["modest"] > 20


def test_weights_divide_the_cluster(shared, flood):
    flood("light")
    settles_at(shared, {"light": CPUS})
    flood("heavy")
    settles_at(shared, {"light": 2, "heavy": 4})
    finished = finished_by_tenant(shared, 60)
    assert finished["heavy"] > finished["light"] > 0


def test_a_tenant_that_comes_while_anothers_instances_start_gets_its_share(shared, flood, tmp_path):
    script = f"{hold_until(tmp_path / 'gate')}; exec $FLAME_HOME/bin/flmping-service"
    flood("early", shared.tenant("early").register("slow", command="sh", arguments=["-c", script]))
    settles_at(shared, {"early": CPUS})
    flood("late")
    (tmp_path / "gate").touch()
    settles_at(shared, {"early": 3, "late": 3})


def test_priority_still_orders_a_tenants_own_sessions(shared, flood):
    caller, low = flood("ordered")
    settles_at(shared, {"ordered": CPUS})
    _, high = flood("ordered", priority=1)
    eventually(
        lambda: [caller.session(it).status.running > 0 for it in (low, high)] == [False, True], PATIENCE
    )


def test_a_quota_holds_across_sessions_on_an_idle_cluster(shared, flood):
    for _ in range(3):
        caller, session = flood("capped")
    settles_at(shared, {"capped": 2})
    seen = set()
    eventually(
        lambda: seen.add(held(shared).get("capped", 0)) or caller.session(session).status.succeed > 3,
        PATIENCE,
    )
    assert max(seen) == 2
    flood("other")
    settles_at(shared, {"capped": 2, "other": 4})


def test_a_request_beyond_the_quota_waits_and_says_why(shared, flood):
    caller, session = flood("capped", resreq={"cpu": 3})
    assert "quota" in caller.run("flame", "why", session).stdout
    assert (caller.session(session).status.running, held(shared)) == (0, {})
