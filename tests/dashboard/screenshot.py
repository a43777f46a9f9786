"""Makes docs/images/dashboard.png from a real cluster, whose tasks only sleep.

PYTHONPATH=tests .venvs/dev/bin/python -m dashboard.screenshot
"""

import contextlib
import math
import os
import random
import tempfile
import threading
import time

import flamepy
from dashboard.support import SERVICE, chromium, signed_in, start_manager, start_worker
from flamepy.lease import Client
from harness import API_KEY, ROOT, Cluster

TENANTS = [
    {"name": "research", "weight": 2, "isolation": "none"},
    {"name": "search", "weight": 1, "isolation": "none"},
]
SECONDS = 64


def start(connection, name, application, instances, gibibytes):
    connection.register_application(application, SERVICE)
    slot = flamepy.ResourceRequirement(cpu=2, memory=gibibytes << 30)
    attributes = flamepy.SessionAttributes(application, name, max_instances=instances, resreq=slot)
    return connection.create_session(attributes)


@contextlib.contextmanager
def busy_cluster():
    settings = {"name": "demo", "tenants": TENANTS}
    limits = {"max_disk": "4g", "eviction": {"max_memory": "1g"}}
    with tempfile.TemporaryDirectory() as home, Cluster(home, cluster=settings, cache=limits) as cluster:
        os.environ.update(cluster.variables)
        cluster.start("cache")
        start_manager(cluster)
        for number in (1, 2, 3):
            start_worker(cluster, f"worker-{number}", "cpu=8,mem=32g")
        for _ in range(12):
            flamepy.put_object("demo/weights", os.urandom(32 << 20))
        cluster.run("flame", "app", "deploy", ROOT / "examples/interpreter/app")
        client = Client(base_url=cluster.endpoint, api_key=API_KEY)
        for seconds in (120, 600):
            client.session("interpreter", "run", {"code": "6 * 7"}, session_timeout=seconds)

        stop = threading.Event()
        submitter = threading.Thread(target=submit_work, args=(cluster, stop))
        submitter.start()
        try:
            time.sleep(SECONDS)
            yield cluster
        finally:
            stop.set()
            submitter.join()


def submit_work(cluster, stop):
    connection = flamepy.connect(cluster.endpoint)
    rollouts = start(connection, "@research/rollouts", "@research/cartpole", 5, 8)
    embed = start(connection, "@search/embed-docs", "@search/embedder", 3, 6)
    score = start(connection, "score-batch", "scorer", 2, 4)
    for number in range(220):
        score.run(b"fail no such row" if number % 40 == 7 else b"sleep %.2f" % random.uniform(0.3, 1.5))
    began = time.monotonic()
    while not stop.wait(0.01):
        second = time.monotonic() - began
        surge = 26 * math.exp(-(((second - 30) / 4) ** 2))
        for _ in range(round(8 + 3 * math.sin(second / 3) + second / 15 + surge)):
            rollouts.run(b"sleep 0.002")
        embed.run(b"sleep 0.008")
    for session in (rollouts, embed, score):
        session.close(force=True)


if __name__ == "__main__":
    with chromium() as browser, contextlib.ExitStack() as stack:
        page = browser.new_page(viewport={"width": 1440, "height": 1000}, device_scale_factor=1.5)
        page.goto(signed_in(stack.enter_context(busy_cluster())))
        page.wait_for_selector(".plots")
        page.screenshot(path=ROOT / "docs/images/dashboard.png")
