"""Each client runs tasks on each kind of service."""

import sys

import pytest
import wasm_component
from go.support import register
from harness import ROOT, Cluster

RUST = ROOT / "target/release/square"
PYTHON = ROOT / "tests/go/matrix/square.py"
COUNT = 20


@pytest.fixture(scope="module")
def matrix(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("matrix")) as cluster:
        cluster.up()
        yield cluster


@pytest.fixture(scope="module", params=["Rust", "Python", "Go", "Stdio", "Http", "Wasm"])
def service(request, matrix, go_programs):
    """The name of an application that squares a JSON integer."""
    specs = {
        "Rust": {"command": RUST, "arguments": ["serve"]},
        "Python": {"command": sys.executable, "arguments": [PYTHON, "service"]},
        "Go": {"command": go_programs / "probe", "arguments": ["serve"]},
        "Stdio": {"shim": "Stdio", "command": "awk", "arguments": ["{ print $0 * $0 }"]},
        "Http": {"shim": "Http", "command": sys.executable, "arguments": [PYTHON, "web", "${PORT}"]},
    }
    spec = specs.get(request.param) or {"shim": "Wasm", "command": wasm_component.build()}
    register(matrix, request.param.lower(), **spec)
    return request.param.lower()


@pytest.mark.parametrize("client", ["Rust", "Python", "Go", "JS"])
def test_squares(matrix, service, client, probe):
    command = {
        "Rust": [RUST, "run"],
        "Python": [sys.executable, PYTHON, "client"],
        "Go": [probe, "run"],
        "JS": ["node", PYTHON.with_suffix(".mjs")],
    }[client]
    # The first task on the component waits for it to be compiled.
    printed = matrix.run(*command, service, COUNT, timeout=280).stdout
    assert printed.split() == [str(number**2) for number in range(COUNT)]
