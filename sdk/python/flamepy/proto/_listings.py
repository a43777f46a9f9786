"""Instances and nodes as the messages that `list_executors` and `list_nodes` return."""

from typing import Any

from flamepy.proto import types_pb2


def executor(info: dict[str, Any]) -> Any:
    return types_pb2.Executor(
        metadata={"id": info["id"], "name": info["id"]},
        spec={"node": info["node"], "resreq": info["slot"]},
        status={"state": f"Executor{info['state']}", "session_id": info["session"]},
    )


def node(info: dict[str, Any]) -> Any:
    spec = info["spec"]
    return types_pb2.Node(
        metadata={"id": spec["name"], "name": spec["name"]},
        spec={"hostname": spec["hostname"]},
        status={
            "state": info["state"],
            "capacity": spec["capacity"],
            "allocatable": spec["capacity"],
            "info": {"arch": spec["arch"], "os": spec["os"]},
            "last_heartbeat_time": info["last_seen"] // 1000,
        },
    )
