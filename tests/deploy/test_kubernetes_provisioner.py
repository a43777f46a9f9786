"""A real manager and real workers, with a fake API server between them that enforces the chart's Role."""

import json
import os
import re
import subprocess
import threading

import flamepy
import pytest
from deploy.api_server import OWNER_UID, ApiServer, Refusal
from deploy.chart import NAMESPACE, Release
from faults.support import PATIENCE, SERVICE, Journal, kill, node_states, open_session, value, why
from harness import clean_environment, eventually
from python_services import command

LABELS = {"flame/cluster": "lab"}


def until(check, what=None):
    return eventually(check, PATIENCE, what)


class Container(subprocess.Popen):
    """A pod's first container, as a plain process."""

    def __init__(self, pod, directory):
        container, home = pod["spec"]["containers"][0], directory / pod["metadata"]["name"]
        env = {**clean_environment(home), **{it["name"]: it["value"] for it in container.get("env", [])}}
        self._log = home.with_suffix(".log")
        with open(self._log, "wb") as log:
            super().__init__(
                [*container["command"], *container.get("args", [])], env=env, stdout=log, stderr=log
            )

    def output(self):
        return self._log.read_text()


class Site:
    """A manager that provisions, and a client of it."""

    def __init__(self, directory, cluster, api):
        self.cluster, self.api = cluster, api
        self.journal, self.gate = Journal(directory / "journal"), directory / "gate"
        self.kubeconfig = directory / "kubeconfig"
        self.kubeconfig.write_text(json.dumps(api.kubeconfig()))
        self.connection = None

    def start(self):
        self.manager = self.cluster.start("manager", env={"KUBECONFIG": str(self.kubeconfig)})
        if not self.connection:
            self.connection = flamepy.connect(self.cluster.endpoint)
            self.connection.register_application("faulty", SERVICE)
        return self

    def stop(self):
        if self.connection:
            # Closing waits for futures, and a test that failed may have left some that never end.
            closing = threading.Thread(target=self.connection.close, daemon=True)
            closing.start()
            closing.join(2)
        self.cluster.stop()
        self.api.close()
        print(self.cluster.log())

    def session(self, **options):
        return open_session(self.connection, **options)

    def hold(self, session, label):
        return session.run(command("hold", self.journal, label, self.gate))

    def wait_for_reason(self, session, words):
        return until(
            lambda: words in (said := why(self.cluster, session.id)) and said, f"`flame why` to say {words}"
        )

    def ready_nodes(self):
        return {name for name, state in node_states(self.cluster).items() if state == "Ready"}


@pytest.fixture(scope="module")
def rules():
    return Release({"provisioner": {"enabled": True}}).get("Role")["rules"]


@pytest.fixture
def new_site(tmp_path, new_cluster, rules, monkeypatch):
    # Whatever happens, the manager must not find a real cluster.
    for name in [name for name in os.environ if name.startswith("KUBERNETES_")]:
        monkeypatch.delenv(name)
    sites = []

    def make(kubernetes=(), grace=PATIENCE, **settings):
        kubernetes = {"namespace": NAMESPACE, "image": "flame:test", **dict(kubernetes)}
        provisioner = {"resources": "cpu=1,mem=1g", "idle_timeout": 1, "kubernetes": kubernetes, **settings}
        recovery = {"node": {"grace": grace}}
        cluster = new_cluster(cluster={"name": "lab", "provisioner": provisioner, "recovery": recovery})
        sites.append(
            Site(tmp_path, cluster, ApiServer(tmp_path / "api", rules, lambda pod: Container(pod, tmp_path)))
        )
        return sites[-1]

    yield make
    for site in sites:
        site.stop()
        assert site.api.violations == []


def test_from_no_pods_to_the_most_allowed_and_back(new_site):
    site = new_site(max_workers=2).start()
    api = site.api
    strangers = {"web": {}, "other-worker-abcde": {"flame/cluster": "other"}}
    for name, labels in strangers.items():
        api.add({"metadata": {"name": name, "labels": labels}, "status": {"phase": "Failed"}})
    session = site.session()
    until(lambda: api.answered("list", 200), "the manager to look for its pods")
    assert api.created == []

    futures = [site.hold(session, number) for number in range(6)]
    until(lambda: len(site.journal.entries()) == 2, "two tasks to start")
    assert site.ready_nodes() == api.names() - strangers.keys()
    site.gate.touch()
    assert len({value(future) for future in futures}) == 2
    session.close()

    until(lambda: api.names() == strangers.keys(), "the pods to go")
    until(lambda: not site.ready_nodes(), "the nodes to go")
    assert len(api.created) == 2
    assert value(site.session().run(command("square", 7)))[0] == 49


def test_a_pod_is_the_template_with_what_the_manager_adds(new_site, tmp_path):
    worker = {"name": "main", "image": "mine:1", "env": [{"name": "CUDA_VISIBLE_DEVICES", "value": "0"}]}
    sidecar = {"name": "logs", "image": "shipper:1"}
    template = {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"labels": {"team": "vision"}, "annotations": {"note": "kept"}},
        "spec": {"containers": [worker, sidecar], "nodeSelector": {"pool": "gpu"}, "restartPolicy": "Always"},
    }
    (tmp_path / "pod.json").write_text(json.dumps(template))
    owner = {"api_version": "v1", "kind": "ConfigMap", "name": "demo-flame-config"}
    kubernetes = {
        "template": str(tmp_path / "pod.json"),
        "image": None,
        "runtime_class": "kata",
        "owner": owner,
    }
    site = new_site(kubernetes, min_workers=1, resources="cpu=3,mem=2g,gpu=1").start()

    (name,) = until(site.ready_nodes)
    (pod,) = site.api.created
    metadata, spec = pod["metadata"], pod["spec"]
    assert metadata["name"] == name and name.startswith("lab-worker-")
    assert (metadata["labels"], metadata["annotations"]) == ({"team": "vision", **LABELS}, {"note": "kept"})
    assert metadata["ownerReferences"] == [
        {"apiVersion": "v1", "kind": "ConfigMap", "name": owner["name"], "uid": OWNER_UID}
    ]
    assert (spec["runtimeClassName"], spec["restartPolicy"]) == ("kata", "Never")
    assert spec["nodeSelector"] == {"pool": "gpu"} and spec["containers"][1] == sidecar
    assert worker.items() <= spec["containers"][0].items()
    amounts = {"cpu": "3", "memory": str(2 << 30), "nvidia.com/gpu": "1"}
    assert spec["containers"][0]["resources"] == {"requests": amounts, "limits": amounts}
    assert (
        value(site.session(resreq=flamepy.ResourceRequirement(3, 2 << 30, 1)).run(command("square", 3)))[0]
        == 9
    )


def test_the_minimum_stays_and_is_made_good(new_site):
    site = new_site(min_workers=1, max_workers=2).start()
    api, session = site.api, site.session()
    futures = [site.hold(session, number) for number in range(2)]
    until(lambda: len(site.journal.entries()) == 2, "both tasks to start")
    site.gate.touch()
    assert len({value(future) for future in futures}) == 2
    session.close()
    until(lambda: len(api.names()) == 1, "one pod to go")

    (kept,) = api.names()
    assert site.ready_nodes() == {kept} and len(api.created) == 2
    api.delete(kept)
    until(lambda: site.ready_nodes() - {kept}, "another worker")
    assert len(api.created) == 3


def test_a_leases_pod_outlasts_idleness_and_the_manager(new_site):
    site = new_site(max_workers=2).start()
    api, lease = site.api, site.session(idle_timeout=600, resreq=flamepy.ResourceRequirement(1, 1 << 30))
    lease.invoke(command("noted_square", site.journal, 1))
    (leased,) = api.names()

    def use_another_pod_until_it_is_released():
        """It falls idle after the lease's, so that one has then been idle for long enough too."""
        with site.session() as session:
            assert value(session.run(command("square", 2)))[0] == 4
            assert api.created[-1]["metadata"]["name"] != leased
        until(lambda: api.names() == {leased}, "the other pod to go")

    use_another_pod_until_it_is_released()
    kill(site.manager)
    site.start()
    use_another_pod_until_it_is_released()
    lease.invoke(command("noted_square", site.journal, 2))
    assert site.journal.pids("2") == site.journal.pids("1")

    # Only a manager that has adopted the pod would delete it.
    lease.close()
    until(lambda: not api.names(), "the lease's pod to go")
    assert len(api.created) == 3


def test_a_pending_pod_is_explained_adopted_and_withdrawn(new_site):
    site = new_site(max_workers=1).start()
    api, session = site.api, site.session()
    api.unschedulable = "0/3 nodes are available: 3 Insufficient cpu."
    # A failure that has passed must not hide the present reason.
    api.refusals["create"] = [Refusal(500, "InternalError", "etcdserver: leader changed")]
    session.create_task(command("square", 2))
    site.wait_for_reason(session, "Insufficient cpu")

    kill(site.manager)
    site.start()
    site.wait_for_reason(session, "Insufficient cpu")
    session.close()
    until(lambda: not api.names(), "the pod to go")
    assert len(api.created) == 1


def test_an_evicted_pod_is_replaced_and_its_task_runs_again(new_site):
    site = new_site(grace=1, max_workers=1).start()
    api, future = site.api, site.hold(site.session(), "task")
    site.journal.wait_for("task")
    (first,) = api.names()
    api.evict(first)
    second_attempt = site.journal.wait_for("task", 2)
    until(lambda: first not in api.names(), "the failed pod to be cleared away")
    site.gate.touch()
    assert value(future) == second_attempt and len(api.created) == 2


def test_a_deletion_that_an_expired_watch_hid_is_noticed(new_site):
    site = new_site(min_workers=1, max_workers=1)
    api = site.api
    # With no worker to lose, the manager can only learn of this from Kubernetes.
    api.unschedulable = "0/0 nodes are available."
    site.start()
    (first,) = until(api.names)
    until(lambda: api.answered("watch", 200), "a watch")
    with api.losing_events():
        api.unschedulable = None
        api.delete(first)
    assert until(site.ready_nodes) == api.names() != {first}
    assert api.answered("watch", 410) and len(api.created) == 2


def test_refused_requests_back_off_and_show_in_why(new_site):
    site = new_site(max_workers=1).start()
    api, session = site.api, site.session()
    quota = Refusal(403, "Forbidden", 'pods "lab-worker" is forbidden: exceeded quota: compute')
    api.refusals["create"] = [quota] * 100
    future = session.run(command("square", 5))
    site.wait_for_reason(session, "exceeded quota: compute")
    first, second, *_ = until(lambda: len(tries := api.answered("create", 403)) > 1 and tries, "another try")
    api.refusals["create"] = []
    assert value(future)[0] == 25
    # A busy machine can only make these longer.
    third = [it for it in api.requests if it.verb == "create"][2]
    assert second.at - first.at > 0.9 and third.at - second.at > 1.9


def test_conflicts_and_outages_pass(new_site):
    site = new_site(max_workers=1)
    api = site.api
    api.refusals["list"] = [Refusal(500, "InternalError", "etcdserver: leader changed")]
    api.refusals["create"] = [Refusal(409, "AlreadyExists", "the pod already exists")]
    api.refusals["delete"] = [Refusal(409, "Conflict", "the object has been modified")]
    with site.start().session() as session:
        assert value(session.run(command("square", 6)))[0] == 36
    until(lambda: not api.names(), "the pod to go")
    assert not any(api.refusals.values()) and len(api.created) == 1


def test_a_worker_that_cannot_start_shows_in_why_and_leaves_no_pods(new_site):
    site = new_site(command=["sh", "-c", "echo no certificate >&2; exit 7"]).start()
    session = site.session()
    session.create_task(command("square", 2))
    assert re.search(r"exit (code|status) 7", site.wait_for_reason(session, "no certificate"))
    session.close()
    until(lambda: not site.api.names(), "the failed pods to be cleared away")


def test_a_token_that_kubernetes_refuses_shows_in_why(new_site):
    site = new_site()
    site.api.token = "another"
    session = site.start().session()
    session.create_task(command("square", 2))
    site.wait_for_reason(session, "Unauthorized")
    assert site.api.created == []
