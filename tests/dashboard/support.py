"""What the dashboard's tests share."""

import contextlib
import json
import shutil
import sys
from pathlib import Path
from urllib.parse import quote, urlsplit

import flamepy
import requests
from harness import API_KEY, eventually
from playwright.sync_api import sync_playwright

HERE = Path(__file__).parent
SERVICE = {"command": sys.executable, "arguments": [str(HERE / "service.py")]}
# Seconds. Far more than anything needs, so that a busy machine fails no test.
PATIENCE = 60
# Chromium otherwise calls its maker's servers as it starts.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextlib.contextmanager
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "these tests need chromium on PATH; `make system-packages` installs it"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


class Tab:
    """A browser tab with storage of its own, and a record of what it asked for and what went wrong."""

    def __init__(self, browser, address):
        self.origin = "://".join(urlsplit(address)[:2])
        self.requests, self.faults = [], []
        self.page = browser.new_context(viewport={"width": 1440, "height": 900}).new_page()
        self.page.set_default_timeout(PATIENCE * 1000)
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("pageerror", lambda error: self.faults.append(error.stack))
        self.page.on("console", self._note)
        self.page.goto(address)

    def _note(self, message):
        # The policy's refusals are only logged. So are the API's, which some tests provoke.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            self.faults.append(message.text)

    def go(self, *parts):
        self.page.goto(f"{self.origin}/dashboard/#/" + "/".join(quote(part, safe="") for part in parts))
        return self

    def card(self, title):
        return self.page.get_by_role("region", name=title, exact=True)

    def row(self, text):
        return self.page.get_by_role("row").filter(has_text=text)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def figure(self, label):
        return self.page.locator(f".figures dt:text-is('{label}') + dd")

    def wait_for_refreshes(self, count):
        """Until that many more have begun, and so all but the last have been drawn."""
        for _ in range(count):
            with self.page.expect_request("**/cluster"):
                pass


def signed_in(cluster, key=API_KEY):
    return f"{cluster.endpoint}/dashboard/#key={key}"


def tenant_key(cluster, tenant):
    return json.loads(cluster.run("flame", "key", "create", "--tenant", tenant, "-o", "json").stdout)


def start_manager(cluster):
    manager = cluster.start("manager")
    eventually(lambda: requests.get(f"{cluster.endpoint}/readyz", timeout=PATIENCE).ok, what="the manager")
    return manager


def start_worker(cluster, name, resources):
    cluster.start("worker", "--name", name, "--resources", resources)
    eventually(lambda: name in [node["name"] for node in cluster.listing("-n")], what=f"node {name}")


def open_session(connection, name, **options):
    return connection.create_session(flamepy.SessionAttributes("chores", name, **options))
