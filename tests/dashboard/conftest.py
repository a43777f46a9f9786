import pytest
from dashboard.support import PATIENCE, Tab, chromium
from playwright.sync_api import expect


# No longer than a module, since Playwright keeps an event loop running that would break `asyncio.run`.
@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE * 1000)
    with chromium() as browser:
        yield browser


@pytest.fixture
def open_tab(browser):
    """Opens addresses. Whatever a test does, no script may fail and no request may leave the origin."""
    tabs = []

    def open_at(address):
        tabs.append(Tab(browser, address))
        return tabs[-1]

    yield open_at
    for tab in tabs:
        tab.page.context.close()
    for tab in tabs:
        assert tab.faults == []
        assert [url for url in tab.requests if not url.startswith((f"{tab.origin}/", "data:"))] == []
