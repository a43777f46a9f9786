"""Instances and nodes as the messages that `list_executors` and `list_nodes` return."""

from typing import Any

from flamepy.proto import types_pb2


def executor(record: dict[str, Any]) -> Any:
    return types_pb2.Executor(
        metadata={"id": record["id"], "name": record["id"]},
        spec={"node": record["node"], "resreq": record["slot"]},
        status={"state": f"Executor{record['state']}", "session_id": record["session"]},
    )


def node(record: dict[str, Any]) -> Any:
    spec = record["spec"]
    return types_pb2.Node(
        metadata={"id": spec["name"], "name": spec["name"]},
        spec={"hostname": spec["hostname"]},
        status={
            "state": record["state"],
            "capacity": spec["capacity"],
            "allocatable": spec["capacity"],
            "info": {"arch": spec["arch"], "os": spec["os"]},
            "last_heartbeat_time": record["last_seen"] // 1000,
        },
    )
