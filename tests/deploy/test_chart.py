"""What the chart renders. in_namespaces/run_chart.py runs it."""

import helm_python
import pytest
from deploy.chart import CHART, NEWEST, OLDEST, Release, validate

PLACEMENT = {
    "resources": {"requests": {"cpu": "500m", "memory": "1Gi"}},
    "nodeSelector": {"pool": "flame"},
    "tolerations": [{"key": "dedicated", "operator": "Exists"}],
    "affinity": {
        "podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "zone"}]}
    },
    "extraEnv": [{"name": "RUST_LOG", "value": "debug"}],
    "extraVolumes": [{"name": "models", "emptyDir": {}}],
    "extraVolumeMounts": [{"name": "models", "mountPath": "/models"}],
}
# Every value that Flame 0.6's chart has.
UPSTREAM = {
    "nameOverride": "engine",
    "fullnameOverride": "lab",
    "global": {
        "imageRegistry": "registry.example/team",
        "imageTag": "v1",
        "imagePullPolicy": "Always",
        "imagePullSecrets": [{"name": "pull"}],
    },
    "podSecurityContext": {"supplementalGroups": [5]},
    "securityContext": {"readOnlyRootFilesystem": False},
    "serviceAccount": {"create": True, "name": "runner", "automountToken": False},
    "clientConfig": {"enabled": True},
    "cluster": {
        "name": "research",
        "resreq": "cpu=2,mem=3g",
        "policies": ["drf"],
        "scheduleInterval": 100,
        "storage": "fs:///var/lib/flame/session",
        "executors": {"shim": "host"},
        "limits": {"maxSessions": 2_000_000, "maxExecutors": 64},
        "recovery": {"session": {"retryLimits": 3}},
    },
    "tls": {
        "enabled": True,
        "mountPath": "/tls",
        "cluster": {"secretName": "a"},
        "cache": {"secretName": "b"},
    },
    "sessionManager": {
        "enabled": True,
        "replicas": 1,
        "image": {"repository": "manager", "tag": "v2"},
        "service": {"frontendPort": 7000, "backendPort": 7001},
        "persistence": {"size": "1Gi"},
        **PLACEMENT,
    },
    "objectCache": {
        "enabled": True,
        "replicas": 1,
        "service": {"port": 7002},
        "networkInterface": "eth0",
        "storage": "/var/lib/flame/cache",
        "persistence": {"size": "2Gi"},
        "eviction": {"policy": "lru", "maxMemory": "2G", "maxObjects": 5_000_000},
        **PLACEMENT,
    },
    "executorManager": {
        "enabled": True,
        "replicas": 5,
        "runtimeStorage": {"medium": "Memory", "sizeLimit": "8Gi"},
        **PLACEMENT,
    },
}
ELASTIC = {
    "postgres": {"secretName": "database", "caSecretName": "database-ca"},
    "sessionManager": {"replicas": 2},
    "executorManager": {"nodeSelector": {"pool": "flame"}},
    "provisioner": {"enabled": True, "worker": {"runtimeClassName": "gvisor", "image": {"tag": "gpu"}}},
}
BARE = {
    "tls": {"enabled": False},
    "cluster": {"insecureAllowAnyone": True, "storage": "none"},
    "apiKey": {"secretName": "mine"},
    "serviceAccount": {"create": False},
    "clientConfig": {"enabled": False},
    "sessionManager": {"persistence": {"enabled": False}},
    "objectCache": {"persistence": {"enabled": False}},
}
SANDBOXES = {"executorManager": {"allowSandboxes": True}}
SHAPES = {"default": {}, "upstream": UPSTREAM, "elastic": ELASTIC, "bare": BARE, "sandboxes": SANDBOXES}


def container_of(pod):
    (container,) = pod["spec"]["containers"]
    return container


def secrets_of(pod):
    mounted = {it["secret"]["secretName"] for it in pod["spec"]["volumes"] if "secret" in it}
    return mounted | {
        it["valueFrom"]["secretKeyRef"]["name"] for it in container_of(pod)["env"] if "valueFrom" in it
    }


@pytest.mark.parametrize("shape", SHAPES)
def test_it_lints_and_fits_the_schemas_of_kubernetes(shape):
    assert helm_python.lint(CHART, SHAPES[shape], strict=True, kube_version=f"v{NEWEST}.0")["errors"] == []
    for manifest in Release(SHAPES[shape]).objects:
        validate(manifest, OLDEST if shape == "elastic" else NEWEST)


def test_the_schemas_catch_a_wrong_field():
    pod = Release().get("Pod")
    pod["spec"]["runtimeClass"] = "gvisor"
    with pytest.raises(Exception, match="runtimeClass"):
        validate(pod)


@pytest.mark.parametrize("shape", SHAPES)
def test_every_reference_leads_somewhere(shape):
    release = Release(SHAPES[shape])
    pods = release.pods()
    accounts = {it["metadata"]["name"] for it in release.all("ServiceAccount")} or {"default"}
    claims = [
        it["metadata"]["name"] for it in release.get("StatefulSet")["spec"].get("volumeClaimTemplates", [])
    ]
    for component, pod in pods.items():
        volumes = [it["name"] for it in pod["spec"]["volumes"]] + (
            claims if component == "object-cache" else []
        )
        assert sorted(it["name"] for it in container_of(pod)["volumeMounts"]) == sorted(volumes)
        assert pod["spec"]["serviceAccountName"] in accounts
    for owner in release.all("Service", "Deployment", "StatefulSet"):
        selector = owner["spec"]["selector"].get("matchLabels", owner["spec"]["selector"])
        selected = [
            name for name, pod in pods.items() if selector.items() <= pod["metadata"]["labels"].items()
        ]
        assert selected == [owner["metadata"]["labels"]["app.kubernetes.io/component"]]


def test_upstreams_values_take_effect():
    release = Release(UPSTREAM)
    assert release.file("flame-cluster.yaml") == {
        "cluster": {
            "name": "research",
            "endpoint": "https://lab-session-manager.ai.svc:7000",
            "resreq": "cpu=2,mem=3g",
            "policies": ["drf"],
            "storage": "fs:///var/lib/flame/session",
            "limits": {"max_sessions": 2_000_000, "max_executors": 64},
            "recovery": {"session": {"retry_limits": 3}},
            "tls": {"cert_file": "/tls/tls.crt", "key_file": "/tls/tls.key", "ca_file": "/tls/ca.crt"},
        },
        "cache": {
            "endpoint": "grpcs://lab-object-cache.ai.svc:7002",
            "network_interface": "eth0",
            "storage": "/var/lib/flame/cache",
            "max_disk": "90G",
            "eviction": {"policy": "lru", "max_memory": "2G", "max_objects": 5_000_000},
        },
    }
    pods = release.pods()
    for component, image in [
        ("session-manager", "manager:v2"),
        ("object-cache", "flame:v1"),
        ("executor-manager", "flame:v1"),
    ]:
        spec, container = pods[component]["spec"], container_of(pods[component])
        assert (container["image"], container["imagePullPolicy"]) == (
            f"registry.example/team/{image}",
            "Always",
        )
        assert (spec["imagePullSecrets"], spec["serviceAccountName"]) == ([{"name": "pull"}], "runner")
        assert all(spec[key] == PLACEMENT[key] for key in ("nodeSelector", "tolerations", "affinity"))
        assert container["resources"]["requests"] == PLACEMENT["resources"]["requests"]
        assert container["env"][-1:] == PLACEMENT["extraEnv"]
        assert container["volumeMounts"][-1:] == PLACEMENT["extraVolumeMounts"]
        assert spec["securityContext"]["supplementalGroups"] == [5]
        assert container["securityContext"]["readOnlyRootFilesystem"] is False
    assert secrets_of(pods["session-manager"]) == {"a", "lab-api-key"} and secrets_of(
        pods["object-cache"]
    ) == {"b"}
    assert release.get("Deployment", "lab-executor-manager")["spec"]["replicas"] == 5
    assert {"name": "home", "emptyDir": {"medium": "Memory", "sizeLimit": "8Gi"}} in pods["executor-manager"][
        "spec"
    ]["volumes"]
    assert release.get("PersistentVolumeClaim", "lab-session-manager-data")["spec"]["resources"] == {
        "requests": {"storage": "1Gi"}
    }


def test_each_pod_gets_only_its_own_secrets_and_only_the_manager_may_make_pods():
    release = Release(ELASTIC, name="flame")
    pods = release.pods()
    assert {name: secrets_of(pod) for name, pod in pods.items()} == {
        "session-manager": {"flame-manager-tls", "flame-api-key", "database", "database-ca"},
        "object-cache": {"flame-cache-tls"},
        "executor-manager": {"flame-worker-tls"},
        "provisioned-worker": {"flame-worker-tls"},
        "test": {"flame-admin-tls"},
    }
    (subject,) = release.get("RoleBinding")["subjects"]
    assert [name for name, pod in pods.items() if pod["spec"]["serviceAccountName"] == subject["name"]] == [
        "session-manager"
    ]
    assert [name for name, pod in pods.items() if pod["spec"]["automountServiceAccountToken"]] == [
        "session-manager"
    ]
    assert release.get("Role")["rules"] == [
        {"apiGroups": [""], "resources": ["pods"], "verbs": ["list", "watch", "create", "delete"]},
        {"apiGroups": [""], "resources": ["configmaps"], "resourceNames": ["flame-config"], "verbs": ["get"]},
    ]


def test_without_the_provisioner_nothing_can_call_kubernetes():
    release = Release()
    assert release.all("Role", "RoleBinding") == []
    assert not any(pod["spec"]["automountServiceAccountToken"] for pod in release.pods().values())


def test_provisioned_pods_are_the_static_ones_but_for_their_own_values():
    release = Release(ELASTIC)
    static, provisioned = (release.pods()[name] for name in ("executor-manager", "provisioned-worker"))
    validate(provisioned, OLDEST)
    assert provisioned["spec"]["nodeSelector"] == static["spec"]["nodeSelector"] == {"pool": "flame"}
    assert (provisioned["spec"]["runtimeClassName"], container_of(provisioned)["image"]) == (
        "gvisor",
        "flame:gpu",
    )
    assert "runtimeClassName" not in static["spec"] and container_of(static)["image"] == "flame:0.6.0"
    assert container_of(provisioned)["resources"] == {}


def test_sandboxes_loosen_only_the_workers():
    def is_loose(pod):
        return pod["spec"].get("hostUsers") is False or "procMount" in container_of(pod)["securityContext"]

    assert [name for name, pod in Release(SANDBOXES).pods().items() if is_loose(pod)] == ["executor-manager"]


def test_postgres_replaces_the_managers_volume():
    release = Release(ELASTIC)
    assert release.all("PersistentVolumeClaim") == []
    assert "storage" not in release.file("flame-cluster.yaml")["cluster"]


def test_extra_settings_are_merged_in_and_restart_the_servers():
    tenants = [{"name": "acme", "weight": 2}]
    changed = Release({"extraConfig": {"cluster": {"tenants": tenants, "limits": {"max_logs": "1g"}}}})
    cluster = changed.file("flame-cluster.yaml")["cluster"]
    assert cluster["tenants"] == tenants
    assert cluster["limits"] == {"max_sessions": 1000, "max_executors": 128, "max_logs": "1g"}
    before, again = Release().pods(), Release().pods()
    for name in ("session-manager", "object-cache", "executor-manager"):
        assert before[name] == again[name] != changed.pods()[name]


def test_the_longest_release_name_gives_names_that_kubernetes_takes():
    release = Release(ELASTIC, name="r" * 53)
    assert max(len(it["metadata"]["name"]) for it in release.objects) <= 63
    assert len(release.get("StatefulSet")["metadata"]["name"]) <= 52


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ("tls.enabled=false", "cluster.insecureAllowAnyone=true"),
        ("sessionManager.replicas=2", "set postgres.secretName"),
        ("sessionManager.service.frontendPort=7000", r"frontendPort \+ 1"),
        ("cluster.storage=postgres://flame:secret@db/flame", "in a Secret"),
        ("cluster.storage=fs:///data", "cluster.storage must be under /var/lib/flame/"),
        ("objectCache.storage=/data", "objectCache.storage must be under /var/lib/flame/"),
        ("provisioner.minWorkers=11", "must not be above"),
        ("provisioner.resources=4 cpus", "provisioner/resources"),
        ("objectCache.replicas=2", "objectCache/replicas"),
        ("cluster.policies={fifo}", "cluster/policies"),
        ("cluster.name=My Cluster", "cluster/name"),
        ("executorManager.replica=2", "replica"),
    ],
)
def test_a_mistake_is_refused(values, complaint):
    with pytest.raises(helm_python.HelmError, match=complaint):
        Release(helm_python.parse_set_string(values))
