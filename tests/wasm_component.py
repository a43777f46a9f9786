"""Builds the one component that all tests of the Wasm shim share. Given an integer, it returns the square."""

import fcntl
import hashlib
import subprocess
from importlib.metadata import version

from harness import BIN, ROOT

WIT = ROOT / "proto/wit/service.wit"
MODULES = [ROOT / "tests/shims/component.py", ROOT / "examples/wasm/square.py"]


def build():
    """The component's path. It is alone in its directory, which can be deployed as a package."""
    digest = hashlib.sha256(version("componentize-py").encode())
    for source in (WIT, *MODULES):
        digest.update(source.read_bytes())
    built = ROOT / "target/components"
    component = built / digest.hexdigest()[:16] / "service.wasm"
    component.parent.mkdir(parents=True, exist_ok=True)
    with open(built / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not component.exists():
            command = [BIN / "componentize-py", "-d", WIT, "-w", "service", "componentize", "component"]
            search = [word for module in MODULES for word in ("-p", module.parent)]
            subprocess.run([*command, *search, "-o", built / "partial"], check=True)
            (built / "partial").rename(component)
    return component
