"""Runs a cluster under load through random faults, and checks every result. test_chaos.py starts it."""

import contextlib
import itertools
import json
import os
import random
import signal
import sys
import threading
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import flamepy
from faults.network import Network
from faults.support import (
    PATIENCE,
    SERVICE,
    SILENCE_NOTICED,
    Journal,
    kill,
    node_states,
    open_session,
    start_under,
    value,
)
from harness import Cluster, eventually
from python_services import command

WORKERS = ["a", "b", "c"]
HOSTS = ["manager", *WORKERS]
NODE_GRACE = 3
# Long enough for both ends of a link to give up on each other.
LONG_FAULT = SILENCE_NOTICED + NODE_GRACE + 1
# Each run of this many faults begins with a long partition and a long freeze.
ROUND = 50
MEAN_PAUSE = 0.9


def plan(seed, count):
    """Faults as (start, kind, host, seconds). They overlap, but never on one host."""
    chance, now, busy_until = random.Random(seed), 0.0, dict.fromkeys(HOSTS, 0.0)
    kinds = itertools.chain.from_iterable(
        chance.sample(["kill", "kill", "kill_instance", "freeze", "partition", "deafen"], 6)
        for _ in itertools.count()
    )
    for number in range(count):
        is_long = number % ROUND < 2
        hosts = WORKERS if is_long else HOSTS
        now = max(now + chance.uniform(0, 2 * MEAN_PAUSE), min(busy_until[host] for host in hosts))
        host = chance.choice([host for host in hosts if busy_until[host] <= now])
        kind = ["partition", "freeze"][number % ROUND] if is_long else next(kinds)
        seconds = LONG_FAULT if is_long else chance.uniform(0, 1.5)
        busy_until[host] = now + seconds
        yield now, kind, host, seconds


class Hosts:
    """The servers, each in its namespace, and the faults that can befall them."""

    def __init__(self, home):
        self.network = Network(HOSTS)
        endpoint = f"http://{self.network.address('manager')}:8080"
        settings = {"insecure_allow_anyone": True, "recovery": {"node": {"grace": NODE_GRACE}}}
        self.cluster = Cluster(home, {"endpoint": endpoint, **settings})
        self.cluster.endpoint = self.cluster.env["FLAME_ENDPOINT"] = endpoint
        self.turns = {host: threading.Lock() for host in HOSTS}
        self.servers = {host: self.start(host) for host in HOSTS}
        self.wait_until_whole()

    def start(self, host):
        role = ["manager"] if host == "manager" else ["worker", "--name", host, "--resources", "cpu=2,mem=8g"]
        return start_under(self.cluster, self.network.inside(host), *role)

    def states(self):
        """None while the manager is away."""
        with contextlib.suppress(AssertionError):
            return node_states(self.cluster)

    def wait_until_whole(self):
        eventually(lambda: self.states() == dict.fromkeys(WORKERS, "Ready"), PATIENCE, "every node")

    def is_given_up_on(self, host):
        states = self.states()
        return states is not None and states.get(host, "NotReady") == "NotReady"

    def suffer(self, kind, host, seconds):
        with self.turns[host], getattr(self, kind)(host):
            time.sleep(seconds)
            if seconds == LONG_FAULT:
                eventually(lambda: self.is_given_up_on(host), PATIENCE, f"node {host} to be given up on")

    @contextlib.contextmanager
    def kill(self, host):
        assert self.servers[host].poll() is None, f"{host} ended by itself"
        kill(self.servers[host])
        yield
        self.servers[host] = self.start(host)

    @contextlib.contextmanager
    def freeze(self, host):
        """Stops everything on the host, as a suspended machine would."""
        self.servers[host].send_signal(signal.SIGSTOP)
        frozen = self.network.processes(host)
        send(signal.SIGSTOP, frozen)
        yield
        send(signal.SIGCONT, [*frozen, self.servers[host].pid])

    @contextlib.contextmanager
    def kill_instance(self, host):
        """Takes another host's if this one has none."""

        def instances():
            pids = (pid for place in [host, *WORKERS] for pid in self.network.processes(place))
            return [pid for pid in pids if is_instance(pid)]

        send(signal.SIGKILL, eventually(instances, PATIENCE)[:1])
        yield

    def partition(self, host):
        return self.network.dropping(host, ["input", "output"])

    def deafen(self, host):
        return self.network.dropping(host, ["input"])


def send(number, pids):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def is_instance(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_text().split("\0")[1:-1] == SERVICE["arguments"]


def keep_busy(connection, seconds, in_flight, is_over):
    """Keeps a session full of tasks, then compares what was delivered with what the manager recorded."""
    # A task whose instance is killed must run again too.
    session, room = open_session(connection, retries=1000), threading.Semaphore(in_flight)
    deliveries, submitted = [], 0

    def deliver(number, future):
        deliveries.append((number, future.exception() or future.result()))
        room.release()

    while not is_over.is_set():
        if room.acquire(timeout=0.1):
            future = session.run(command("square", submitted, seconds))
            future.add_done_callback(lambda future, number=submitted: deliver(number, future))
            submitted += 1
    with contextlib.suppress(AssertionError):
        eventually(lambda: len(deliveries) >= submitted, PATIENCE)

    results = {number: output for number, output in deliveries if isinstance(output, bytes)}
    recorded = [(json.loads(task.input)[1], task.output) for task in session.list_tasks()]
    session.close(force=True)
    return Counter(
        tasks=submitted,
        lost=submitted - len(results),
        delivered_twice=len(deliveries) - len(dict(deliveries)),
        accepted_twice=len(recorded) - len(dict(recorded)),
        wrong=sum(json.loads(output)[0] != number * number for number, output in results.items()),
        not_as_recorded=len(results.items() ^ set(recorded)),
    )


def keep_leasing(connection, journal, is_over):
    """Calls one lease after another. A call may fail with its lease, but must not run twice."""
    numbers, wrong = itertools.count(), 0
    while not is_over.is_set():
        with open_session(connection, idle_timeout=600) as lease, contextlib.suppress(flamepy.FlameError):
            while not is_over.is_set():
                number = next(numbers)
                wrong += value(lease.run(command("noted_square", journal, number, 0.02))) != number * number
    calls = [label for label, _ in journal.entries()]
    return Counter(lease_calls=len(calls), lease_calls_run_twice=len(calls) - len(set(calls)), wrong=wrong)


def main(home, seed, count):
    hosts, is_over, totals = Hosts(home), threading.Event(), Counter(faults=0)
    connection = flamepy.connect(hosts.cluster.endpoint)
    connection.register_application("faulty", SERVICE)
    threads = ThreadPoolExecutor(32)
    loads = [
        threads.submit(keep_busy, connection, 0.002, 500, is_over),
        threads.submit(keep_busy, connection, 0.2, 50, is_over),
        *(threads.submit(keep_leasing, connection, Journal(home / f"calls{n}"), is_over) for n in range(3)),
    ]
    eventually(lambda: {it["node"] for it in hosts.cluster.listing("-e")} == set(WORKERS), PATIENCE)
    began, faults = time.monotonic(), []
    for start, kind, host, seconds in plan(seed, count):
        time.sleep(max(0, began + start - time.monotonic()))
        print(f"{start:6.1f} s: {kind} {host} for {seconds:.1f} s", flush=True)
        faults.append(threads.submit(hosts.suffer, kind, host, seconds))
    for fault in faults:
        fault.result()
        totals["faults"] += 1
    hosts.wait_until_whole()
    is_over.set()
    for load in loads:
        totals.update(load.result())

    eventually(lambda: not hosts.cluster.listing("-e"), PATIENCE, "every slot to be given back")
    eventually(
        lambda: not any(is_instance(pid) for host in WORKERS for pid in hosts.network.processes(host)),
        PATIENCE,
        "every instance to end",
    )
    (home / "totals.json").write_text(json.dumps(totals))


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    # Waits for no thread. The kernel ends every other process in the namespace along with this one.
    os._exit(0)
