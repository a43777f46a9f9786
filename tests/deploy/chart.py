"""Renders the chart with Helm's own library, and checks objects against Kubernetes' own schemas."""

import helm_python
import kubernetes_validate
import yaml
from harness import ROOT

CHART = ROOT / "deploy/helm/flame"
NAMESPACE = "ai"
OLDEST, NEWEST = "1.25", "1.37"


def validate(manifest, version=NEWEST):
    kubernetes_validate.validate(manifest, version, strict=True)


class Release:
    def __init__(self, values=None, name="demo"):
        with helm_python.Chart.load(CHART) as chart:
            chart.validate_schema(chart.merge_values(values))
            files = chart.render(values, name=name, namespace=NAMESPACE)
        self.notes = files.pop("flame/templates/NOTES.txt")
        self.objects = [it for text in files.values() for it in yaml.safe_load_all(text) if it]

    def all(self, *kinds):
        return [it for it in self.objects if it["kind"] in kinds]

    def get(self, kind, suffix=""):
        (found,) = (it for it in self.all(kind) if it["metadata"]["name"].endswith(suffix))
        return found

    def file(self, name):
        return yaml.safe_load(self.get("ConfigMap")["data"][name])

    def pods(self):
        """Every pod or template of one, by component."""
        pods = [it["spec"]["template"] for it in self.all("Deployment", "StatefulSet")] + self.all("Pod")
        if "worker-pod.yaml" in self.get("ConfigMap")["data"]:
            pods.append(self.file("worker-pod.yaml"))
        return {pod["metadata"]["labels"]["app.kubernetes.io/component"]: pod for pod in pods}
