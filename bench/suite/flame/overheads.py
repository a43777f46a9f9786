"""What security and being watched cost `flmping`. Each round measures it with and without."""

import random
import shutil
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection

from playwright.sync_api import Page, sync_playwright

from suite import rounds
from suite.flame.cluster import API_KEY, Cluster, new_cluster
from suite.flame.engine import ping_rate
from suite.workload import Round, check, workload

SCRAPE_SECONDS = 1
REFRESH_SECONDS = 1
# The cost of loading or leaving the page is not that of having it open.
BROWSER_PAUSE_SECONDS = 0.4
# It must neither emulate a GPU nor call its maker's servers.
BROWSER_FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


@workload(full=1_000_000, smoke=10_000, rounds=6)
def secured() -> Iterator[Round]:
    def rate_on(cluster: Cluster, count: int, *flags: str) -> float:
        cluster.use()
        return ping_rate(count, *flags)

    with new_cluster() as plain:
        plain.up()
        with new_cluster(tls=True) as secure:
            secure.up()
            yield rounds.in_turns(
                secured=lambda count: rate_on(secure, count, "--isolation", "sandbox"),
                plain=lambda count: rate_on(plain, count),
            )


@contextmanager
def scraped(cluster: Cluster) -> Iterator[None]:
    stop = threading.Event()

    def scrape() -> None:
        with closing(HTTPConnection("127.0.0.1", cluster.port, timeout=60)) as connection:
            while True:
                connection.request("GET", "/metrics", headers={"Authorization": f"Bearer {API_KEY}"})
                check(b"flame_tasks_submitted_total" in connection.getresponse().read(), True)
                if stop.wait(SCRAPE_SECONDS):
                    return

    with ThreadPoolExecutor(1) as thread:
        scraping = thread.submit(scrape)
        try:
            yield
        finally:
            stop.set()
        scraping.result()


class Tab:
    """Shows the dashboard or nothing, and is loaded only when that changes."""

    def __init__(self, page: Page, cluster: Cluster) -> None:
        self._page = page
        self._address = f"{cluster.endpoint}/dashboard/#key={API_KEY}"
        self._is_open = False

    def open(self) -> None:
        if not self._is_open:
            with self._page.expect_response(lambda reply: reply.url.endswith("/cluster") and reply.ok):
                self._page.goto(self._address)
            self._is_open = True
            self._pause()

    def close(self) -> None:
        if self._is_open:
            self._page.goto("about:blank")
            self._is_open = False
            self._pause()

    def _pause(self) -> None:
        """The same for both sides, and random since a run is shorter than the time between refreshes."""
        time.sleep(BROWSER_PAUSE_SECONDS + random.uniform(0, REFRESH_SECONDS))

    def check_that_it_refreshes(self) -> None:
        self.open()
        self._page.wait_for_event("response", lambda reply: reply.url.endswith("/cluster") and reply.ok)


# One round differs from the next by more than the 5% that is allowed, so it takes many.
@workload(full=1_000_000, smoke=10_000, rounds=32)
def watched() -> Iterator[Round]:
    chromium = shutil.which("chromium")
    if not chromium:
        raise FileNotFoundError("chromium is missing; `make bench` installs it")
    with (
        new_cluster() as cluster,
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS) as browser,
    ):
        cluster.up()
        tab = Tab(browser.new_page(viewport={"width": 1440, "height": 900}), cluster)
        tab.check_that_it_refreshes()

        def while_watched(count: int) -> float:
            tab.open()
            with scraped(cluster):
                return ping_rate(count)

        def unwatched(count: int) -> float:
            tab.close()
            return ping_rate(count)

        yield rounds.in_turns(watched=while_watched, plain=unwatched)
