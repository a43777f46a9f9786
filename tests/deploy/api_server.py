"""A fake of the part of Kubernetes' API that deals in pods, with a kubelet that really runs them.

It speaks TLS, wants a token, allows what a Role's rules allow, and checks pods against the real schema.
"""

import contextlib
import copy
import json
import secrets
import ssl
import subprocess
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import kubernetes_validate
from deploy.chart import NAMESPACE, validate

OWNER_UID = "0b1d5c1e-7a57-4a0e-9d55-3f6f1c2a9e10"


class Refusal(Exception):
    def __init__(self, code, reason, message):
        self.status = {"apiVersion": "v1", "kind": "Status", "metadata": {}, "status": "Failure"}
        self.status.update(code=code, reason=reason, message=message)


class Request(NamedTuple):
    verb: str
    resource: str
    code: int
    at: float


def now():
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())


def make_identity(directory, address):
    directory.mkdir(exist_ok=True)
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    authority = "-subj /CN=kubernetes -keyout ca.key -out ca.crt"
    server = (
        "-subj /CN=apiserver -keyout server.key -out server.crt -CA ca.crt -CAkey ca.key "
        f"-addext subjectAltName=IP:{address} -addext basicConstraints=CA:FALSE"
    )
    for subject in (authority, server):
        subprocess.run(f"{request} {subject}".split(), cwd=directory, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(directory / "server.crt", directory / "server.key")
    return tls


def is_selected(pod, selector):
    labels = pod["metadata"].get("labels", {})
    return all(labels.get(key) == value for key, value in parse_qsl(selector, separator=","))


class ApiServer:
    """`run` starts a pod's container, and returns something like a Popen that also has `output()`."""

    def __init__(self, directory, rules, run, address="127.0.0.1"):
        self.rules, self.token = rules, secrets.token_hex()
        self.pods, self.created, self.requests = {}, [], []
        # What a real server would have turned down: a verb beyond the rules, or an invalid pod.
        self.violations = []
        # For a verb, the answers to give before it works again.
        self.refusals = {"list": [], "watch": [], "create": [], "delete": [], "get": []}
        # If set, why new pods stay pending.
        self.unschedulable = None
        self._run, self._processes, self._kubelets = run, {}, []
        # A resource version is a position in the history, from 1.
        self._history, self._oldest_version = [None], 0
        self._is_paused = self._is_closed = False
        self._changed = threading.Condition()

        self.ca_file, tls = directory / "ca.crt", make_identity(directory, address)
        self._http = ThreadingHTTPServer((address, 0), Handler)
        self._http.socket = tls.wrap_socket(
            self._http.socket, server_side=True, do_handshake_on_connect=False
        )
        self._http.api, (self.address, self.port) = self, self._http.server_address
        threading.Thread(target=self._http.serve_forever, args=[0.05], daemon=True).start()

    def kubeconfig(self):
        cluster = {
            "server": f"https://{self.address}:{self.port}",
            "certificate-authority": str(self.ca_file),
        }
        return {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "fake",
            "contexts": [{"name": "fake", "context": {"cluster": "fake", "user": "flame"}}],
            "clusters": [{"name": "fake", "cluster": cluster}],
            "users": [{"name": "flame", "user": {"token": self.token}}],
        }

    def close(self):
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
            for process in self._processes.values():
                process.terminate()
        self._http.shutdown()
        self._http.server_close()
        for kubelet in self._kubelets:
            kubelet.join(60)

    def names(self):
        with self._changed:
            return set(self.pods)

    def answered(self, verb, code):
        return [it for it in list(self.requests) if (it.verb, it.code) == (verb, code)]

    def add(self, pod):
        """Stores a pod, and does not run it."""
        with self._changed:
            pod["metadata"].update(namespace=NAMESPACE, uid=str(uuid.uuid4()), creationTimestamp=now())
            pod.setdefault("status", {"phase": "Pending"})
            self.pods[pod["metadata"]["name"]] = pod
            self._announce("ADDED", pod)

    def evict(self, name):
        """As a kubelet does when its node runs short: the pod is killed, and stays as Failed."""
        with self._changed:
            self.pods[name]["status"].update(
                reason="Evicted", message="The node was low on resource: memory."
            )
            self._processes[name].kill()

    def delete(self, name):
        with self._changed:
            if name not in self.pods:
                raise Refusal(404, "NotFound", f'pods "{name}" not found')
            pod = self.pods[name]
            if name not in self._processes:
                self._announce("DELETED", self.pods.pop(name))
            elif "deletionTimestamp" not in pod["metadata"]:
                pod["metadata"].update(deletionTimestamp=now(), deletionGracePeriodSeconds=30)
                self._announce("MODIFIED", pod)
                self._processes[name].terminate()
            return copy.deepcopy(pod)

    @contextlib.contextmanager
    def losing_events(self):
        """Watches hear nothing of what happens meanwhile, and then that their version is too old."""
        self._is_paused = True
        yield
        with self._changed:
            self._history.append(None)
            self._oldest_version, self._is_paused = len(self._history), False
            self._changed.notify_all()

    def admit(self, token, verb, namespace, resource, name):
        if token != self.token:
            raise Refusal(401, "Unauthorized", "Unauthorized")
        is_granted = namespace == NAMESPACE and any(
            verb in rule["verbs"]
            and resource in rule["resources"]
            and name in rule.get("resourceNames", [name])
            for rule in self.rules
        )
        if not is_granted:
            self.violations.append(f"cannot {verb} {resource} {name or ''} in the namespace {namespace}")
            raise Refusal(403, "Forbidden", self.violations[-1])
        with self._changed:
            if self.refusals[verb]:
                raise self.refusals[verb].pop(0)

    def list(self, selector):
        with self._changed:
            items = [copy.deepcopy(pod) for pod in self.pods.values() if is_selected(pod, selector)]
            metadata = {"resourceVersion": str(len(self._history))}
        return {"apiVersion": "v1", "kind": "PodList", "metadata": metadata, "items": items}

    def watch(self, selector, version):
        if version in ("", "0"):
            present = self.list(selector)
            yield from ({"type": "ADDED", "object": pod} for pod in present["items"])
            version = present["metadata"]["resourceVersion"]
        seen = int(version)
        while True:
            with self._changed:
                while not self._is_closed and (self._is_paused or seen == len(self._history)):
                    self._changed.wait()
                if self._is_closed:
                    return
                if seen < self._oldest_version:
                    break
                events, seen = self._history[seen:], len(self._history)
            yield from (event for event in events if is_selected(event["object"], selector))
        self.requests.append(Request("watch", "pods", 410, time.monotonic()))
        yield {"type": "ERROR", "object": Refusal(410, "Expired", f"too old resource version: {seen}").status}

    def create(self, pod):
        name = pod["metadata"]["name"]
        try:
            validate(pod)
        except kubernetes_validate.ValidationError as error:
            self.violations.append(f'Pod "{name}" is invalid: {error.message}')
            raise Refusal(422, "Invalid", self.violations[-1]) from None
        with self._changed:
            if name in self.pods:
                raise Refusal(409, "AlreadyExists", f'pods "{name}" already exists')
            self.created.append(copy.deepcopy(pod))
            self.add(pod)
            reply = copy.deepcopy(pod)
            if self.unschedulable:
                condition = {"type": "PodScheduled", "status": "False", "reason": "Unschedulable"}
                pod["status"]["conditions"] = [{**condition, "message": self.unschedulable}]
            elif not self._is_closed:
                self._processes[name], pod["status"]["phase"] = self._run(pod), "Running"
                self._kubelets.append(threading.Thread(target=self._see_out, args=[name], daemon=True))
                self._kubelets[-1].start()
            self._announce("MODIFIED", pod)
            return reply

    def _see_out(self, name):
        status = self._processes[name].wait()
        with self._changed:
            process = self._processes.pop(name)
            pod, code = self.pods[name], status if status >= 0 else 128 - status
            (container, *_) = pod["spec"]["containers"]
            state = {"terminated": {"exitCode": code, "reason": "Error" if code else "Completed"}}
            if code and container.get("terminationMessagePolicy") == "FallbackToLogsOnError":
                state["terminated"]["message"] = process.output()[-2048:]
            report = {"name": container["name"], "image": container["image"], "imageID": "", "state": state}
            pod["status"]["phase"] = "Failed" if code else "Succeeded"
            pod["status"]["containerStatuses"] = [{**report, "ready": False, "restartCount": 0}]
            self._announce("MODIFIED", pod)
            if "deletionTimestamp" in pod["metadata"]:
                self._announce("DELETED", self.pods.pop(name))

    def _announce(self, kind, pod):
        pod["metadata"]["resourceVersion"] = str(len(self._history) + 1)
        self._history.append({"type": kind, "object": copy.deepcopy(pod)})
        self._changed.notify_all()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        # Tests kill managers.
        with contextlib.suppress(ConnectionError, ssl.SSLError):
            super().handle()

    def log_message(self, *_):
        pass

    def answer(self):
        api, url = self.server.api, urlsplit(self.path)
        query, body = dict(parse_qsl(url.query)), self.rfile.read(int(self.headers["Content-Length"] or 0))
        namespace, resource, name, *_ = [*url.path.removeprefix("/api/v1/namespaces/").split("/"), None, None]
        reading = "get" if name else "watch" if query.get("watch") in ("true", "1") else "list"
        deleting = "delete" if name else "deletecollection"
        verb = {"GET": reading, "POST": "create", "DELETE": deleting}.get(self.command, self.command.lower())
        selector, code = query.get("labelSelector", ""), 200
        try:
            api.admit(
                self.headers.get("Authorization", "").removeprefix("Bearer "), verb, namespace, resource, name
            )
            if verb == "list":
                reply = api.list(selector)
            elif verb == "watch":
                reply = api.watch(selector, query.get("resourceVersion", ""))
            elif verb == "create":
                reply, code = api.create(json.loads(body)), 201
            elif verb == "delete":
                reply = api.delete(name)
            else:
                reply = {
                    "apiVersion": "v1",
                    "kind": "ConfigMap",
                    "metadata": {"name": name, "uid": OWNER_UID},
                }
        except Refusal as refusal:
            reply, code = refusal.status, refusal.status["code"]
        api.requests.append(Request(verb, resource, code, time.monotonic()))

        self.send_response(code)
        self.send_header("Content-Type", "application/json")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        for document in [reply] if isinstance(reply, dict) else reply:
            line = f"{json.dumps(document)}\n".encode()
            self.wfile.write(b"%x\r\n%s\r\n" % (len(line), line))
        self.wfile.write(b"0\r\n\r\n")

    do_GET = do_POST = do_DELETE = do_PUT = do_PATCH = answer
