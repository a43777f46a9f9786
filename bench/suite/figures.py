"""The rows of the table: what is measured on which system, and what Flame must reach."""

from dataclasses import dataclass, field
from typing import Literal

from suite.workload import ONLY_SERIES

Unit = Literal["tasks/s", "seconds", "bytes", "share", "times"]

FLAME = "Flame"
PEERS = ("Ray", "Dask", "Pool")


def source(name: str) -> tuple[str, str]:
    """Splits `module.function[:series]` into a workload under `suite`, and one of its values."""
    workload, _, series = name.partition(":")
    return workload, series or ONLY_SERIES


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    unit: Unit
    # This and each of `peers` is a `source`.
    flame: str
    # A rate has a floor, the rest a ceiling.
    required: float | None = None
    target: float | None = None
    # Whether those bound Flame's value over its first peer's, or the value itself.
    relative: bool = True
    peers: dict[str, str] = field(default_factory=dict)
    # Its title in the README, if it goes there.
    headline: str = ""

    def systems(self) -> dict[str, str]:
        return {FLAME: self.flame, **self.peers}

    def workloads(self) -> list[str]:
        return [source(name)[0] for name in self.systems().values()]

    @property
    def baseline(self) -> str:
        return next(iter(self.peers), "")

    @property
    def is_beside_ray(self) -> bool:
        return self.baseline == "Ray"

    @property
    def is_paired(self) -> bool:
        """Whether each round measures both sides, so that the rounds can be compared one by one."""
        return bool(self.peers) and self.workloads()[0] == self.workloads()[1]

    @property
    def more_is_better(self) -> bool:
        return self.unit == "tasks/s"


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
           "flame.engine.ping", required=300, target=670, peers=TASK_RATE,
           headline="Empty tasks from Rust (`flmping`)"),
    Figure("go-ping", "The same tasks from Go, through `session.Map`", "tasks/s",
           "flame.go.ping", required=50, peers=TASK_RATE),
    Figure("rust-round-trip", "One task's round trip from Rust", "seconds",
           "flame.engine.round_trip", required=0.35, peers=ROUND_TRIP),
    Figure("idle-cpu", "An idle cluster's share of a core", "share",
           "flame.engine.idle", required=0.005, relative=False),
    Figure("session-run", "`session.run(bytes)`", "tasks/s",
           "flame.core.session_run", required=25, peers=TASK_RATE),
    Figure("put-get", "Put, then get, of a 100 MiB array", "seconds",
           "flame.core.put_get", required=1, target=0.5, peers=PUT_GET),
    # Reading every patch again would give 100.
    Figure("patch-read", "A read after one more patch, at 10,000 patches over at 100", "times",
           "flame.core.patch_read", required=3, relative=False),
    Figure("import", "`import flamepy`", "seconds",
           "flame.core.import_time", required=0.06, relative=False, peers=on_peers("import_time")),
    Figure("runner-call", "Runner `svc(i)`", "tasks/s",
           "flame.runner.call_rate", required=35, target=100, peers=TASK_RATE,
           headline="Python tasks, one `svc(i)` each"),
    Figure("runner-map", "Runner `svc.map`", "tasks/s",
           "flame.runner.map_rate", required=100, target=250, peers=TASK_RATE,
           headline="Python tasks through `svc.map`"),
    Figure("runner-round-trip", "Runner round trip", "seconds",
           "flame.runner.round_trip", required=0.35, target=0.15, peers=ROUND_TRIP,
           headline="One Python task's round trip"),
    Figure("stateful-call", "A call on a stateful instance", "seconds",
           "flame.runner.stateful_call", required=0.8, target=0.4, peers=ACTOR_CALL),
    Figure("new-instance", "A new stateful instance, to its first result", "seconds",
           "flame.runner.new_instance", required=0.02, target=0.006, peers=NEW_ACTOR,
           headline="A new stateful instance, to its first result"),
    Figure("cold-start", "Script start to first result, no cluster running", "seconds",
           "flame.runner.cold_start", required=0.08, target=0.04, peers=on_peers("cold_start")),
    Figure("new-lease", "A new lease, to its first result", "seconds",
           "flame.leases.new_lease", required=0.02, target=0.006, peers=NEW_ACTOR),
    Figure("sandbox-lease", "A new sandboxed lease, a second after the last", "seconds",
           "flame.leases.new_sandboxed_lease:paused", required=0.1, peers=NEW_ACTOR),
    Figure("sandbox-lease-stream", "A new sandboxed lease, in a stream with no pause", "seconds",
           "flame.leases.new_sandboxed_lease:stream", required=0.1, peers=NEW_ACTOR),
    Figure("lease-call", "A call on an open lease, over HTTP", "seconds",
           "flame.leases.lease_call", required=2, peers=ACTOR_CALL),
    Figure("idle-lease-memory", "Private memory of each of 300 idle leases", "bytes",
           "flame.leases.idle_leases:memory", required=15e6, relative=False),
    Figure("idle-lease-call", "A call on a lease beside those 300", "seconds",
           "flame.leases.idle_leases:call", required=2, peers=ACTOR_CALL),
    Figure("efficiency", "The shortest CPU-bound task that keeps the cores 90% useful", "seconds",
           "flame.runner.shortest_task", target=100e-6, relative=False, peers=on_peers("shortest_task")),
    Figure("rl", "The CartPole example, from start to exit", "seconds",
           "flame.runner.cartpole:whole", peers=on_peers("cartpole:whole", ("Ray",))),
    Figure("rl-loop", "The CartPole example's loop, after its first iteration", "seconds",
           "flame.runner.cartpole:loop", peers=on_peers("cartpole:loop", ("Ray",))),
    Figure("payload-1k", "Tasks that take and return 1 KiB", "tasks/s",
           "flame.runner.payloads:1k", peers=on_peers("payloads:1k")),
    Figure("payload-64k", "Tasks that take and return 64 KiB", "tasks/s",
           "flame.runner.payloads:64k", peers=on_peers("payloads:64k")),
    Figure("payload-1m", "Tasks that take and return 1 MiB", "tasks/s",
           "flame.runner.payloads:1m", peers=on_peers("payloads:1m")),
    Figure("flooded", "A round trip's 99th percentile, while another client floods", "seconds",
           "flame.crowds.flooded_round_trip", peers=on_peers("flooded_round_trip", ("Ray",))),
    Figure("published-flamepy", "Published flamepy 0.6.0, as client and service", "tasks/s",
           "flame.published.flamepy_rate", peers=TASK_RATE),
    # Twice what upstream's own server gives this client on two cores, with no storage.
    Figure("published-flame-rs", "Published flame-rs 0.6.0, as a client of `flmping`", "tasks/s",
           "flame.published.flame_rs_rate", required=5200, relative=False, peers=TASK_RATE),
    Figure("map-hyperqueue", "`flame map -- /bin/true`, beside HyperQueue", "tasks/s",
           "flame.commands.map_rate:flame", required=2, peers=on_peers("command_rate", ("HyperQueue",))),
    Figure("map-xargs", "`flame map -- /bin/true`, beside `xargs -P`", "tasks/s",
           "flame.commands.map_rate:flame", required=1 / 1.5,
           peers={"xargs": "flame.commands.map_rate:xargs"}),
    Figure("secure-ping", "`flmping` with a sandbox and mutual TLS", "tasks/s",
           "flame.overheads.secured:secured", required=0.75,
           peers={"neither": "flame.overheads.secured:plain"}),
    Figure("watched-ping", "`flmping` with the dashboard open and `/metrics` scraped", "tasks/s",
           "flame.overheads.watched:watched", required=0.95,
           peers={"neither": "flame.overheads.watched:plain"}),
    Figure("postgres-ping", "`flmping` on PostgreSQL", "tasks/s",
           "flame.postgres.ping:postgres", required=0.5, peers={"SQLite": "flame.postgres.ping:sqlite"}),
    Figure("failover", "From `kill -9` of the leader under load to a new task's result", "seconds",
           "flame.postgres.failover", required=5, relative=False),
    Figure("clients", "100 Python clients at once, each with its own session", "tasks/s",
           "flame.crowds.many_clients:many",
           peers={"one client": "flame.crowds.many_clients:one", "Ray, one client": TASK_RATE["Ray"]}),
    Figure("scaling", "Time for `flmping -p -t 10000000`", "seconds",
           "flame.scale.long_ping:long time", required=12,
           peers={"a tenth": "flame.scale.long_ping:short time"}),
    Figure("manager-memory", "The manager's peak memory through those tasks", "bytes",
           "flame.scale.long_ping:long peak", required=150e6, relative=False,
           peers={"a tenth": "flame.scale.long_ping:short peak"}),
    Figure("runner-scaling", "Time for `svc.map` over 2,000,000 items", "seconds",
           "flame.scale.long_map:long time", peers={"a tenth": "flame.scale.long_map:short time"}),
    Figure("runner-memory", "Peak memory of client, cluster and instances through those", "bytes",
           "flame.scale.long_map:long peak", peers={"a tenth": "flame.scale.long_map:short peak"}),
    Figure("manager-scale", "The manager's CPU for a task, at 1,000 workers and 10,000 sessions", "seconds",
           "flame.scale.manager_cost:many", required=2,
           peers={"one of each": "flame.scale.manager_cost:one"}),
]
# fmt: on
