"""Does what `docker compose` does with compose.yaml, for the keys that the file uses."""

import collections
import graphlib

import yaml
from harness import ROOT, eventually

from deploy import image

FILE = ROOT / "deploy/compose.yaml"
PROJECT = yaml.safe_load(FILE.read_text())
SERVICES = PROJECT["services"]


class Project:
    def __init__(self, engine):
        self.engine, self.running = engine, {}
        self.volumes = {name: engine.new_directory() for name in PROJECT["volumes"]}
        self._hosts = collections.defaultdict(engine.new_host)

    def up(self):
        needs = {name: service.get("depends_on", {}) for name, service in SERVICES.items()}
        for name in graphlib.TopologicalSorter(needs).static_order():
            for other, need in needs[name].items():
                self._wait_for(other, need["condition"])
            replicas = range(SERVICES[name].get("deploy", {}).get("replicas", 1))
            self.running[name] = [self._start(name, SERVICES[name]["command"], n) for n in replicas]

    def down(self):
        """Returns each server's exit status. The volumes stay."""
        self.running.pop("flame-console")[0].kill()
        statuses = []
        for containers in reversed(self.running.values()):
            for container in containers:
                container.terminate()
                statuses.append(container.wait(60))
        self.running.clear()
        return statuses

    def exec(self, name, *command, env=()):
        return self._start(name, command, 0, env)

    def _wait_for(self, name, condition):
        container = self.running[name][0]
        if condition == "service_completed_successfully":
            container.result()
        elif condition == "service_healthy":
            form, *check = SERVICES[name]["healthcheck"]["test"]
            assert form == "CMD"
            eventually(lambda: container.poll() is not None or self.exec(name, *check).wait() == 0, 90, name)
            assert container.poll() is None, container.output()
        else:
            assert condition == "service_started"

    def _start(self, name, command, replica, env=()):
        service, host = SERVICES[name], None
        if service.get("network_mode") != "none":
            host = self._hosts[name, replica]
            self.engine.point(name, self.engine.network.address(host))
        return self.engine.start(
            f"{name}-{replica + 1}",
            host,
            command,
            env={**service.get("environment", {}), **dict(env)},
            mounts=[self._mount(*volume.split(":")) for volume in service["volumes"]],
            directory=service.get("working_dir", image.WORKDIR),
        )

    def _mount(self, source, target, mode="rw"):
        return FILE.parent / source if source.startswith(".") else self.volumes[source], target, mode == "ro"
