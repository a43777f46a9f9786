"""The rows of the table: what is measured on which system, and what Flame must reach."""

from dataclasses import dataclass, field
from typing import Literal

from suite.workload import ONLY_SERIES

Unit = Literal["tasks/s", "seconds", "bytes", "share", "times"]


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    unit: Unit
    # Workloads are named `module.function`, under `suite`.
    flame: str
    # With `against_ray`, the bounds are on Flame's value over Ray's. A rate has a floor, the rest a ceiling.
    required: float
    target: float | None = None
    against_ray: bool = True
    peers: dict[str, str] = field(default_factory=dict)
    # Which of its values, if Flame's workload gives several.
    series: str = ONLY_SERIES

    def workloads(self) -> dict[str, str]:
        return {"Flame": self.flame, **self.peers}

    @property
    def more_is_better(self) -> bool:
        return self.unit == "tasks/s"


PEERS = ("Ray", "Dask", "Pool")


def on_peers(function: str, systems: tuple[str, ...] = PEERS) -> dict[str, str]:
    return {system: f"peers.on_{system.lower()}.{function}" for system in systems}


TASK_RATE = on_peers("task_rate")
ROUND_TRIP = on_peers("round_trip")
# The pool has neither actors nor an object store.
ACTOR_CALL = on_peers("actor_call", ("Ray", "Dask"))
PUT_GET = on_peers("put_get", ("Ray", "Dask"))
# A Dask actor moves into a running worker, so it is not a new process.
NEW_ACTOR = on_peers("new_actor", ("Ray",))

# fmt: off
FIGURES = [
    Figure("ping", "`flmping -p -t 1000000`", "tasks/s",
           "flame.engine.ping", required=150, target=300, peers=TASK_RATE),
    Figure("rust-round-trip", "One task's round trip from Rust", "seconds",
           "flame.engine.round_trip", required=0.35, peers=ROUND_TRIP),
    Figure("scaling", "Time for 5,000,000 tasks over time for 500,000", "times",
           "flame.engine.long_run", series="growth", required=12, against_ray=False),
    Figure("manager-memory", "The manager's peak memory through those tasks", "bytes",
           "flame.engine.long_run", series="peak", required=150e6, against_ray=False),
    Figure("idle-cpu", "An idle cluster's share of a core", "share",
           "flame.engine.idle", required=0.005, against_ray=False),
    Figure("session-run", "`session.run(bytes)`", "tasks/s",
           "flame.core.session_run", required=25, peers=TASK_RATE),
    Figure("put-get", "Put, then get, of a 100 MiB array", "seconds",
           "flame.core.put_get", required=1.5, target=1, peers=PUT_GET),
    # Reading every patch again would give 100.
    Figure("patch-read", "A read after one more patch, at 10,000 patches over at 100", "times",
           "flame.core.patch_read", required=3, against_ray=False),
    Figure("import", "`import flamepy`", "seconds",
           "flame.core.import_time", required=0.06, against_ray=False, peers=on_peers("import_time")),
    Figure("runner-call", "Runner `svc(i)`", "tasks/s",
           "flame.runner.call_rate", required=20, target=35, peers=TASK_RATE),
    Figure("runner-map", "Runner `svc.map`", "tasks/s",
           "flame.runner.map_rate", required=60, target=100, peers=TASK_RATE),
    Figure("runner-round-trip", "Runner round trip", "seconds",
           "flame.runner.round_trip", required=0.5, target=0.35, peers=ROUND_TRIP),
    Figure("stateful-call", "A call on a stateful instance", "seconds",
           "flame.runner.stateful_call", required=1, target=0.8, peers=ACTOR_CALL),
    Figure("new-instance", "A new stateful instance, to its first result", "seconds",
           "flame.runner.new_instance", required=0.05, target=0.02, peers=NEW_ACTOR),
    Figure("cold-start", "Script start to first result, no cluster running", "seconds",
           "flame.runner.cold_start", required=0.12, target=0.08, peers=on_peers("cold_start")),
    Figure("new-lease", "A new lease, to its first result", "seconds",
           "flame.leases.new_lease", required=0.04, target=0.02, peers=NEW_ACTOR),
    Figure("lease-call", "A call on an open lease, over HTTP", "seconds",
           "flame.leases.lease_call", required=2, peers=ACTOR_CALL),
    Figure("idle-lease-memory", "Private memory of each of 300 idle leases", "bytes",
           "flame.leases.idle_leases", series="memory", required=15e6, against_ray=False),
    Figure("idle-lease-call", "A call on a lease beside those 300", "seconds",
           "flame.leases.idle_leases", series="call", required=2, peers=ACTOR_CALL),
]
# fmt: on
