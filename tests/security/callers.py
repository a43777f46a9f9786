"""One holder of a credential, and what it can do on every protocol."""

import json
import uuid

import requests
from security.rpc import PATIENCE, Rpc

SANDBOX, MICROVM = 1, 2
# A command that runs scripts, for an application other than `flmexec`.
SHELL = "${FLAME_HOME}/bin/flmexec-service"
SUCCEEDED, FINISHED = 2, (2, 3, 4)
# No node is this large, so the tasks of a session that asks for it stay pending and cost nothing.
UNPLACEABLE = {"cpu": 1000}


def unique(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:12]}"


class TaskFailed(Exception):
    def __init__(self, task):
        super().__init__("\n".join(event.message for event in task.status.events))
        self.is_setup_failure = task.status.outcome == 6


class Caller:
    def __init__(self, cluster, key=None, certificate=None, ports=None):
        self.cluster, self.key, self.certificate = cluster, key, certificate
        ports = ports or range(cluster.port, cluster.port + 3)
        self.origin = f"{'https' if cluster.ca_file else 'http'}://127.0.0.1:{ports[0]}"
        self.rpc = Rpc(ports, key, cluster.ca_file, certificate)
        self.env = {"FLAME_API_KEY": key or ""}
        if certificate:
            self.env |= {"FLAME_CERT_FILE": f"{certificate}.crt", "FLAME_KEY_FILE": f"{certificate}.key"}

    def run(self, *command, env=None, **options):
        return self.cluster.run(*command, env={**self.env, **(env or {})}, timeout=PATIENCE, **options)

    def http(self, method, path, headers=None, **options):
        return requests.request(
            method,
            self.origin + path,
            headers={**({"Authorization": f"Bearer {self.key}"} if self.key else {}), **(headers or {})},
            verify=str(self.cluster.ca_file or "") or True,
            cert=self.certificate and (f"{self.certificate}.crt", f"{self.certificate}.key"),
            timeout=PATIENCE,
            allow_redirects=False,
            **options,
        )

    def data(self, method, path, **options):
        reply = self.http(method, path, **options)
        assert reply.ok, reply.text
        return reply.json()["data"]

    def register(self, name, **spec):
        self.rpc(
            "Frontend/RegisterApplication", name=name, application={"command": "flmping-service", **spec}
        )
        return name

    def open(self, application, id=None, **spec):
        id = id or unique(application)
        self.rpc("Frontend/CreateSession", session_id=id, session={"application": application, **spec})
        return id

    def close(self, session):
        self.rpc("Frontend/CloseSession", session_id=session, force=True)

    def session(self, id):
        return self.rpc("Frontend/GetSession", session_id=id)

    def sessions(self):
        return {it.metadata.id for it in self.rpc("Frontend/ListSession").sessions}

    def applications(self):
        return {it.metadata.name for it in self.rpc("Frontend/ListApplication").applications}

    def submit(self, session, input):
        return self.rpc("Frontend/CreateTask", task={"session_id": session, "input": input}).metadata.id

    def invoke(self, session, input):
        watched = {"session_id": session, "task_id": self.submit(session, input)}
        task = next(
            it for it in self.rpc.stream("Frontend/WatchTask", [watched]) if it.status.state in FINISHED
        )
        if task.status.state != SUCCEEDED:
            raise TaskFailed(task)
        return task.spec.output

    def script(self, session, code, language="shell"):
        """What the code prints in a session of `flmexec`."""
        output = self.invoke(session, json.dumps({"language": language, "code": code}).encode())
        return bytes(json.loads(output)["data"]).decode()

    def script_alone(self, code, language="shell", **spec):
        session = self.open("flmexec", **spec)
        try:
            return self.script(session, code, language)
        finally:
            self.close(session)

    def logs(self, session):
        return "".join(log.text for log in self.rpc("Engine/ReadLogs", session_id=session).logs)

    def put(self, key, value):
        return self.rpc("Cache/Put", header={"key": key, "size": len(value)}, data=value).stored

    def get(self, key):
        return b"".join(reply.data for reply in self.rpc.replies("Cache/Get", [{"key": key}]))

    def objects(self):
        return {it.key for it in self.rpc.replies("ObjectCacheService/List", [{}])}
