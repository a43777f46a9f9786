"""Clusters with tenants, with TLS, or in a network namespace of their own."""

import json
import os
import subprocess

from harness import API_KEY, BIN, Cluster
from security.callers import Caller

# In a Namespace, this is the one address beside loopback.
OUTSIDE = "10.77.0.1"
# The defaults are `sandbox`, which most tests of access can do without.
TRUSTED = [{"name": "*", "isolation": "none"}]
ONE_ATTEMPT = {"session": {"retry_limits": 1}}


class Guarded(Cluster):
    """With `tls`, it has an authority of its own in `certs`, and both endpoints use it."""

    def __init__(self, home, tls=False, host="127.0.0.1", wrapper=(), **settings):
        super().__init__(home)
        self.callers, self.wrapper, self.ca_file = [], list(wrapper), None
        self.certs = self.home / "certs"
        self.endpoint = f"{'https' if tls else 'http'}://{host}:{self.port}"
        self.cache_endpoint = f"{'grpcs' if tls else 'grpc'}://{host}:{self.port + 2}"
        self.env |= {"FLAME_ENDPOINT": self.endpoint, "FLAME_CACHE_ENDPOINT": self.cache_endpoint}
        self.sections = {"cluster": {"endpoint": self.endpoint}, "cache": {"endpoint": self.cache_endpoint}}
        if tls:
            self.run("flame", "adm", "certs", "init", "--host", host)
            self.ca_file = self.certs / "ca.crt"
            self.env["FLAME_CA_FILE"] = str(self.ca_file)
            settings["tls"], self.sections["cache"]["tls"] = self.tls("manager"), self.tls("cache")
        self.configure(**settings)
        self.admin = self.caller(API_KEY)

    def tls(self, stem):
        files = {"cert_file": f"{stem}.crt", "key_file": f"{stem}.key", "ca_file": "ca.crt"}
        return {key: str(self.certs / name) for key, name in files.items()}

    def configure(self, **settings):
        """Takes effect at the next start."""
        self.sections["cluster"] |= settings
        (self.home / "flame-cluster.yaml").write_text(json.dumps(self.sections))

    def caller(self, key=None, **options):
        self.callers.append(Caller(self, key, **options))
        return self.callers[-1]

    def new_key(self, tenant="", **fields):
        return self.admin.rpc("Engine/CreateKey", tenant=tenant, **fields)

    def tenant(self, name):
        return self.caller(self.new_key(name).secret)

    def run(self, *command, **options):
        return super().run(*self.wrapper, *command, **options)

    def spawn(self, *arguments, env=None, program=BIN / "flame", **options):
        with open(self.home / "servers.log", "ab") as log:
            command, env = [*self.wrapper, program, *arguments], {**self.env, **(env or {})}
            self.processes.append(subprocess.Popen(command, env=env, stdout=log, stderr=log, **options))
        return self.processes[-1]

    def __exit__(self, *_):
        for caller in self.callers:
            caller.rpc.close()
        self.stop()
        assert not self.home.joinpath("servers.log").exists() or "panicked" not in self.log()


class Namespace:
    """A network that holds loopback and OUTSIDE, and leads nowhere. `wrapper` runs a command in it."""

    def __enter__(self):
        script = f"""
            PATH=$PATH:/usr/sbin:/sbin
            ip link set lo up && ip link add name hub type bridge && ip address add {OUTSIDE}/24 dev hub &&
            ip link set dev hub up && echo ready && exec cat
        """
        is_root = os.geteuid() == 0
        unshare = ["unshare", "--net", *([] if is_root else ["--map-root-user"]), "sh", "-c", script]
        self.holder = subprocess.Popen(unshare, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        assert self.holder.stdout.readline() == "ready\n"
        as_root = [] if is_root else ["--user", "--preserve-credentials"]
        self.wrapper = ["nsenter", f"--target={self.holder.pid}", "--net", *as_root]
        return self

    def __exit__(self, *_):
        self.holder.communicate()
