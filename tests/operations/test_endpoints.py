"""Lists of endpoints, health checks and the version handshake."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import grpc
import pytest
from faults.support import node_states, start_worker
from harness import eventually, free_ports
from operations.support import probe


def field(number, value):
    """One field of a protobuf message. Numbers and lengths must be below 128."""
    if isinstance(value, int):
        return bytes([number << 3, value])
    return bytes([number << 3 | 2, len(value)]) + value


def test_health_checks_need_no_key(shared_cluster):
    for port in (shared_cluster.port, shared_cluster.port + 2):
        assert (probe(port, "/healthz"), probe(port, "/readyz")) == (200, 200)
    assert probe(shared_cluster.port, "/apps") == 401


def test_clients_and_workers_pass_over_an_endpoint_that_is_down(new_cluster):
    cluster = new_cluster()
    endpoints = [f"http://127.0.0.1:{free_ports(2)}", cluster.endpoint]
    cluster.start("manager")
    cluster.start("worker", "--name", "a", "--endpoint", ",".join(endpoints))
    eventually(lambda: node_states(cluster) == {"a": "Ready"}, what="the worker to attach")
    assert "10/10" in cluster.run("flmping", "-p", env={"FLAME_ENDPOINT": ", ".join(endpoints)}).stdout

    context = {"name": "lab", "cluster": {"endpoint": endpoints}}
    (cluster.home / "flame.yaml").write_text(json.dumps({"current-context": "lab", "contexts": [context]}))
    assert "Ready" in cluster.run("flmctl", "list", "-n", env={"FLAME_ENDPOINT": ""}).stdout


def test_a_list_with_nothing_up_is_named_whole(new_cluster):
    addresses = [f"127.0.0.1:{free_ports(2)}" for _ in range(2)]
    env = {"FLAME_ENDPOINT": ",".join(f"http://{address}" for address in addresses)}
    env["FLAME_RECONNECT_TIMEOUT"] = "1"
    done = new_cluster().run("flmctl", "list", "-s", env=env, check=False)
    assert done.returncode == 1 and all(address in done.stderr for address in addresses)


def test_a_manager_takes_the_first_endpoint_that_it_can_bind(new_cluster):
    ports = [free_ports(2), free_ports(2)]
    cluster = new_cluster(cluster={"endpoint": [f"http://127.0.0.1:{it}" for it in ports], "storage": "none"})
    for port in ports:
        home = {"FLAME_HOME": str(cluster.home / str(port))}
        cluster.spawn("manager", "--config", cluster.home / "flame-cluster.yaml", env=home)
        eventually(lambda port=port: probe(port, "/readyz") == 200, what=f"a manager on {port}")


def test_a_worker_of_another_protocol_is_told_both_versions(new_cluster):
    cluster, over = new_cluster(), threading.Event()
    cluster.start("manager")
    eventually(lambda: probe(cluster.port, "/readyz") == 200)

    def messages():
        node = field(1, field(1, b"future") + field(2, b"future"))
        yield field(1, field(1, node) + field(4, 99) + field(5, b"9.8.7"))
        over.wait(60)

    with grpc.insecure_channel(f"127.0.0.1:{cluster.port + 1}") as channel:
        with pytest.raises(grpc.RpcError) as refusal:
            next(channel.stream_stream("/flame.native.v1.Backend/Attach")(messages(), timeout=60))
        over.set()
    assert "worker is Flame 9.8.7 (protocol 99)" in refusal.value.details()
    assert f"manager is Flame {version('flamepy')} (protocol " in refusal.value.details()
    assert node_states(cluster) == {}
    start_worker(cluster, "a")


def test_a_client_names_both_versions_to_a_manager_of_another_protocol(new_cluster):
    """No such manager exists yet, so a server that only tells its version stands for it."""
    cluster = new_cluster()
    status = field(2, b"9.8.7") + field(6, 98) + field(7, 99)
    handlers = {"Describe": grpc.unary_unary_rpc_method_handler(lambda request, context: status)}
    server = grpc.server(ThreadPoolExecutor(1))
    server.add_generic_rpc_handlers(
        [grpc.method_handlers_generic_handler("flame.native.v1.Engine", handlers)]
    )
    server.add_insecure_port(f"127.0.0.1:{cluster.port}")
    server.start()
    try:
        done = cluster.run("flmping", check=False)
    finally:
        server.stop(None).wait()
    assert done.returncode == 1
    assert "9.8.7" in done.stderr and version("flamepy") in done.stderr
