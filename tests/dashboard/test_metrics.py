"""`/metrics`, as Prometheus's own parser reads it."""

import re

import flamepy
import pytest
import requests
from dashboard.support import PATIENCE, SERVICE, open_session, start_manager, tenant_key
from harness import API_KEY, ROOT, Cluster, eventually
from prometheus_client.parser import text_string_to_metric_families


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """The administrator has 3 tasks succeeded, 2 failed, 1 cancelled, 1 running and 4 pending."""
    tenants = [{"name": "*", "isolation": "none"}]
    with Cluster(tmp_path_factory.mktemp("measured"), cluster={"tenants": tenants}) as cluster:
        cluster.up("cpu=3,mem=4g")
        connection = flamepy.connect(cluster.endpoint)
        connection.register_application("chores", SERVICE)
        session = open_session(connection, "private-name", max_instances=1)
        for chore in (b"echo", b"echo", b"sleep 0.3", b"fail", b"fail"):
            session.run(chore).exception(PATIENCE)
        tasks = [session.create_task(b"sleep 600") for _ in range(6)]
        cluster.run("flame", "cancel", session.id, tasks[-1].id)
        cluster.acme = tenant_key(cluster, "acme")["secret"]
        cluster.run("flmping", "-p", "-t", 50, env={"FLAME_API_KEY": cluster.acme})
        eventually(lambda: value(scrape(cluster), "flame_tasks", tenant="", state="running"))
        yield cluster
        connection.close()


def fetch(cluster, key):
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    return requests.get(f"{cluster.endpoint}/metrics", headers=headers, timeout=PATIENCE)


def scrape(cluster):
    reply = fetch(cluster, API_KEY)
    assert reply.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    return list(text_string_to_metric_families(reply.text))


def samples(families, name):
    return [sample for family in families for sample in family.samples if sample.name == name]


def value(families, name, **labels):
    [found] = [sample.value for sample in samples(families, name) if sample.labels == labels]
    return found


def test_the_figures_are_the_clusters(measured):
    families = scrape(measured)
    assert value(families, "flame_tasks_submitted_total", tenant="") == 11
    for outcome, count in {"succeeded": 3, "failed": 2, "cancelled": 1}.items():
        assert value(families, "flame_tasks_finished_total", tenant="", outcome=outcome) == count
    assert value(families, "flame_tasks_finished_total", tenant="acme", outcome="succeeded") == 50
    assert value(families, "flame_tasks", tenant="", state="pending") == 4
    assert value(families, "flame_sessions_open", tenant="") == 1
    assert value(families, "flame_nodes", state="Ready") == 1
    assert value(families, "flame_instances") >= 1
    assert value(families, "flame_capacity", resource="cpu") == 3
    assert value(families, "flame_capacity", resource="memory") == 4 << 30
    assert value(families, "flame_used", resource="cpu") >= 1
    assert {sample.labels["kind"] for sample in samples(families, "flame_cache_bytes")} == {"disk", "memory"}
    version = measured.run("flame", "-V").stdout.split()[1]
    assert value(families, "flame_build_info", version=version) == 1


def test_latency_is_a_cumulative_histogram_in_seconds(measured):
    families = scrape(measured)
    buckets = [
        (float(sample.labels["le"]), sample.value)
        for sample in samples(families, "flame_task_latency_seconds_bucket")
        if sample.labels["tenant"] == ""
    ]
    bounds, counts = map(list, zip(*buckets, strict=True))
    assert (bounds, counts) == (sorted(set(bounds)), sorted(counts))
    assert buckets[-1] == (float("inf"), value(families, "flame_task_latency_seconds_count", tenant=""))
    assert counts[-1] >= 5
    # One task slept for 0.3 s.
    assert all(count < counts[-1] for bound, count in buckets if bound < 0.3)
    assert 0.3 <= value(families, "flame_task_latency_seconds_sum", tenant="") < 300


def test_each_metric_is_typed_explained_and_in_the_manual(measured):
    families = scrape(measured)
    assert all(family.type != "unknown" and family.documentation for family in families)
    names = [family.name + ("_total" if family.type == "counter" else "") for family in families]
    documented = re.findall(r"^\| `(flame_\w+)`", (ROOT / "docs/dashboard.md").read_text(), re.MULTILINE)
    assert sorted(names) == sorted(documented)


def test_only_the_administrator_may_read_them(measured):
    assert [fetch(measured, key).status_code for key in (None, "wrong", measured.acme)] == [401, 401, 403]


def test_label_sets_stay_bounded_however_many_tenants_and_sessions_there_are(new_cluster):
    cluster = new_cluster()
    start_manager(cluster)
    connection = flamepy.connect(cluster.endpoint)
    for number in range(120):
        spec = flamepy.SessionAttributes("flmping", f"@team-{number}/private-name")
        connection.create_session(spec).create_task(b"{}")
    connection.close()

    families = scrape(cluster)
    every = [sample for family in families for sample in family.samples]
    tenants = {sample.labels.get("tenant", "") for sample in every}
    assert "_other" in tenants
    assert len(tenants - {"", "_other"}) <= 100
    assert len({(sample.name, *sample.labels.items()) for sample in every}) == len(every)
    for name in ("flame_tasks_submitted_total", "flame_tasks", "flame_sessions_open"):
        assert sum(sample.value for sample in samples(families, name)) == 120, name
    assert "private-name" not in fetch(cluster, API_KEY).text
