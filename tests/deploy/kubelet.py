"""Runs a release's pods as a node would: with their own commands, variables, volumes and probes."""

import base64
import collections
import http.client
import ssl
from pathlib import Path
from typing import NamedTuple

from deploy.chart import NAMESPACE
from deploy.containers import Container

from deploy import image


class Pod(NamedTuple):
    manifest: dict
    address: str
    container: Container

    def probe(self, kind):
        """The status of the answer, or None. Like a kubelet, it has no credentials and checks none."""
        (container,) = self.manifest["spec"]["containers"]
        get = container[f"{kind}Probe"]["httpGet"]
        if get["scheme"] == "HTTPS":
            unchecked = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            unchecked.check_hostname, unchecked.verify_mode = False, ssl.CERT_NONE
            connection = http.client.HTTPSConnection(self.address, self.port(get["port"]), context=unchecked)
        else:
            connection = http.client.HTTPConnection(self.address, self.port(get["port"]))
        connection.timeout = 10
        try:
            connection.request("GET", get["path"])
            return connection.getresponse().status
        except (OSError, http.client.HTTPException):
            return None
        finally:
            connection.close()

    def port(self, name):
        (container,) = self.manifest["spec"]["containers"]
        return next(it["containerPort"] for it in container["ports"] if it["name"] == name)


class Kubelet:
    def __init__(self, engine, release):
        self.engine, self.release, self.api = engine, release, None
        self.secrets = {
            it["metadata"]["name"]: {key: base64.b64decode(text).decode() for key, text in it["data"].items()}
            for it in release.all("Secret")
        }
        self._claims = collections.defaultdict(engine.new_directory)

    def start(self, manifest, name):
        spec, host = manifest["spec"], self.engine.new_host()
        (container,) = spec["containers"]
        assert spec["securityContext"]["runAsUser"] == image.UID
        env = {it["name"]: self._value(it) for it in container["env"]}
        volumes = {it["name"]: self._volume(it) for it in spec["volumes"]}
        # What the pod does not define comes from its StatefulSet's claim templates.
        mounts = [
            (volumes.get(it["name"]) or self._claims[it["name"], name], it["mountPath"], it.get("readOnly"))
            for it in container["volumeMounts"]
        ]
        if spec["automountServiceAccountToken"]:
            account = {
                "token": self.api.token,
                "ca.crt": self.api.ca_file.read_text(),
                "namespace": NAMESPACE,
            }
            mounts.append(
                (self.engine.write_files(account), "/var/run/secrets/kubernetes.io/serviceaccount", True)
            )
            env.update(KUBERNETES_SERVICE_HOST=self.api.address, KUBERNETES_SERVICE_PORT=str(self.api.port))
        if container["securityContext"].get("procMount") == "Unmasked":
            # The kernel lets a sandbox mount /proc only if one is already in full view.
            mounts.append(("/proc", "/unmasked", False))
        command = [*container["command"], *container.get("args", [])]
        started = self.engine.start(name, host, command, env=env, mounts=mounts)
        return Pod(manifest, self.engine.network.address(host), started)

    def route(self, service, pod):
        """Leads the Service's name to the pod. Nothing here could translate ports."""
        spec = service["spec"]
        assert spec["selector"].items() <= pod.manifest["metadata"]["labels"].items()
        assert all(pod.port(it["targetPort"]) == it["port"] for it in spec["ports"])
        self.engine.point(f"{service['metadata']['name']}.{NAMESPACE}.svc", pod.address)

    def create_secret(self, arguments, directory):
        """Takes what follows `kubectl create secret generic`."""
        name, *flags = arguments
        sources = [flag.removeprefix("--from-file=").rpartition("=") for flag in flags]
        self.secrets[name] = {
            key or Path(path).name: (directory / path).read_text() for key, _, path in sources
        }

    def _value(self, variable):
        if "value" in variable:
            return variable["value"]
        reference = variable["valueFrom"]["secretKeyRef"]
        return self.secrets[reference["name"]][reference["key"]]

    def _volume(self, volume):
        match volume:
            case {"emptyDir": _}:
                return self.engine.new_directory()
            case {"persistentVolumeClaim": {"claimName": name}}:
                return self._claims[self.release.get("PersistentVolumeClaim", name)["metadata"]["name"]]
            case {"configMap": {"name": name}}:
                return self.engine.write_files(self.release.get("ConfigMap", name)["data"])
            case {"secret": {"secretName": name}}:
                return self.engine.write_files(self.secrets[name])
        raise AssertionError(f"unknown kind of volume: {volume}")
