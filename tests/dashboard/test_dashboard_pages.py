"""The dashboard that the executable serves, in Chromium, on a busy cluster."""

import json
import re
import shutil

import flamepy
import pytest
from dashboard.support import (
    HERE,
    PATIENCE,
    SERVICE,
    open_session,
    signed_in,
    start_manager,
    start_worker,
    tenant_key,
)
from flamepy.lease import Client
from harness import API_KEY, Cluster
from playwright.sync_api import expect

MARKUP = "<img src=x onerror=alert(1)><b>'\"&amp; 50%/a?b#c"
TENANTS = [{"name": "acme", "weight": 3, "quota": "cpu=2", "isolation": "none"}]
TENANT_WORK = """
import flamepy, sys
flamepy.register_application("chores", {"command": sys.executable, "arguments": [sys.argv[1]]})
slot = flamepy.ResourceRequirement(cpu=2, memory=1 << 30)
session = flamepy.create_session("chores", session_id="nightly", resreq=slot)
session.invoke(b"say acme was here")
session.create_task(b"sleep 600")
"""


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """Two nodes; sessions that run, wait and have failed; a tenant at work; two versions of an app."""
    home = tmp_path_factory.mktemp("busy")
    with Cluster(home, cluster={"tenants": TENANTS}) as cluster:
        cluster.start("cache")
        start_manager(cluster)
        start_worker(cluster, "north", "cpu=4,mem=16g")
        start_worker(cluster, "south", "cpu=4,mem=16g")

        app = shutil.copytree(HERE / "orders", home / "orders")
        cluster.run("flame", "app", "deploy", app)
        (app / "inference.py").write_text((app / "inference.py").read_text().replace('"first"', '"second"'))
        cluster.run("flame", "app", "deploy", app)

        cluster.acme = tenant_key(cluster, "acme")["secret"]
        cluster.run("python", "-c", TENANT_WORK, HERE / "service.py", env={"FLAME_API_KEY": cluster.acme})

        cluster.connection = connection = flamepy.connect(cluster.endpoint)
        connection.register_application("chores", {**SERVICE, "description": MARKUP})
        mixed = open_session(connection, "mixed", max_instances=1)
        chores = [f"fail no page {number}" if number % 2 == 0 else "echo fine" for number in range(1, 25)]
        for future in [mixed.run(chore.encode()) for chore in [*chores, "say all done"]]:
            future.exception(PATIENCE)
        open_session(connection, "huge", resreq=flamepy.ResourceRequirement(gpu=8)).create_task(b"echo")
        yield cluster
        connection.close()


@pytest.fixture
def tab(busy, open_tab):
    return open_tab(signed_in(busy))


def test_the_overview_follows_the_cluster_live(busy, tab):
    expect(tab.row("mixed")).to_contain_text("25 of 25")
    expect(tab.row("huge")).to_contain_text("Waiting")
    expect(tab.row("@acme/nightly")).to_contain_text("Running")
    expect(tab.row("north")).to_contain_text("Ready")
    expect(tab.figure("CPUs")).to_have_text("2 of 8")
    expect(tab.card("Shares")).to_contain_text("acme · weight 325%")
    expect(tab.card("Object cache")).to_contain_text(re.compile(r"Disk[\d.]+ KiB"))
    expect(tab.card("Queue depth")).to_contain_text("2 tasks")

    before = int(tab.figure("Succeeded").inner_text().replace(",", ""))
    busy.run("flmping", "-p", "-t", 5000)
    expect(tab.figure("Succeeded")).to_have_text(f"{before + 5000:,}")
    expect(tab.card("Latency")).to_contain_text(re.compile(r"p99 [\d.]+ m?s"))
    # The scale has grown to hold the burst, and the line has left the floor.
    expect(tab.card("Throughput").locator(".tick").last).to_have_text(re.compile(r"\d{3}|K"))
    assert tab.card("Throughput").locator(".line").first.bounding_box()["height"] > 20
    tab.button("5 min").click()
    expect(tab.card("Throughput")).to_contain_text("5 min ago")


def test_nodes_and_tenants_show_their_use(busy, tab):
    tab.go("tenants")
    expect(tab.row("acme").get_by_role("cell")).to_have_text(
        ["acme", "25%", "3", "2 CPUs · 1 GiB", "2 CPUs", "1", "1", "0"]
    )
    tab.go("nodes")
    expect(tab.row("2 of 4")).to_contain_text("50%")
    busy.run("flame", "drain", "south", "--no-wait")
    expect(tab.row("south")).to_contain_text("Draining")
    busy.run("flame", "drain", "south", "--undo")
    expect(tab.row("south")).to_contain_text("Ready")


def test_a_session_leads_to_tracebacks_logs_and_a_timeline(tab):
    tab.page.get_by_role("link", name="mixed").click()
    expect(tab.figure("Failed")).to_have_text("12")
    expect(tab.card("Logs").locator(".stderr")).to_contain_text(["warning: all done"])

    tasks = tab.card("Tasks")
    tab.button("Show failures").click()
    expect(tasks.locator(".block.bad")).to_contain_text(
        re.compile(r"TASK_FAILED.*Traceback.*in on_task_invoke.*ValueError: no page 2\b", re.DOTALL)
    )
    tab.button("Next").click()
    expect(tasks.locator(".gist")).to_have_text(["ValueError: no page 22", "ValueError: no page 24"])
    tab.button("Previous").click()
    expect(tasks).to_contain_text(re.compile(r"1.10 of 12 failed"))

    expect(tab.card("Timeline").locator(".lane .name").first).to_have_text(re.compile("north|south"))
    expect(tab.card("Timeline").locator(".track :is(.warn, .bad)").first).to_be_visible()
    tab.card("Timeline").locator(".track").first.press("Home")
    tab.page.keyboard.press("Enter")
    expect(tab.button("Task 1")).to_have_attribute("aria-expanded", "true")
    expect(tasks.locator(".block pre")).to_have_text(["echo fine", "fine"])


def test_logs_show_their_end_in_whole_lines_and_follow(busy, tab):
    with open_session(busy.connection, "chatty", max_instances=1) as session:
        session.invoke(b"count 700")
        lines = tab.go("sessions", "chatty").card("Logs").locator(".source + span")
        expect(lines.last).to_have_text("step 700 done")
        assert lines.all_inner_texts()[-100:] == [f"step {number} done" for number in range(601, 701)]
        session.invoke(b"count 400")
        expect(lines.last).to_have_text("step 400 done")
        expect(lines).to_have_count(500)


def test_a_waiting_task_says_why(tab):
    tab.go("sessions", "huge")
    expect(tab.page.locator(".notice")).to_contain_text("Why tasks wait: session <huge> cannot be placed")
    tab.button("Task 1").click()
    expect(tab.card("Tasks")).to_contain_text("add a larger node")
    expect(tab.card("Timeline")).to_contain_text("No timeline")
    expect(tab.card("Events")).to_contain_text("1003")


def test_a_task_is_cancelled_and_a_session_closed_only_once_confirmed(busy, tab):
    session = open_session(busy.connection, "closing", max_instances=1)
    first, second = session.run(b"sleep 600"), session.run(b"sleep 600")
    tab.go("sessions", "closing")
    expect(tab.card("Timeline").locator(".track .busy")).to_have_count(1)
    dialog = tab.page.get_by_role("dialog")

    tab.button("Close session").click()
    expect(dialog).to_contain_text("This cancels 2 unfinished tasks")
    tab.button("Keep it").click()
    tab.button("Cancel task 1").click()
    tab.button("Cancel task").click()
    expect(tab.figure("Cancelled")).to_have_text("1")
    expect(tab.card("Tasks").locator(".badge")).to_have_text(["Cancelled", "Running"])
    assert first.exception(PATIENCE).reason == "CANCELLED"
    assert not second.done()

    tab.button("Close session").click()
    dialog.get_by_role("button", name="Close session").click()
    expect(tab.page.locator("h1 .badge")).to_have_text("Closed")
    assert second.exception(PATIENCE).reason == "CANCELLED"
    tab.go("sessions").button("Ended").click()
    expect(tab.row("closing")).to_contain_text("Closed")
    expect(tab.row("mixed")).to_have_count(0)


def test_a_lease_counts_down(busy, tab):
    with Client(base_url=busy.endpoint, api_key=API_KEY) as client:
        with client.session("shop/orders", "count", session_timeout=3600) as lease:
            left = tab.go("leases").row(lease.info().id).locator(".meter")
            expect(left).to_contain_text(re.compile(r"5\d min.* leftof 1 h"))
            expect(left).not_to_have_text(left.text_content())
            lease.call("track", wait=False)
            expect(left).to_have_text("In a call")
        expect(left).to_have_count(0)


def test_a_form_made_from_the_schema_calls_the_app(tab):
    page = tab.go("applications").page
    expect(tab.row("shop.orders")).to_contain_text("and 1 more")
    page.get_by_role("link", name="shop.orders").click()
    expect(tab.card("Call")).to_contain_text("What to <b>send</b>")

    page.get_by_label("Item").fill('a "lamp"\nand a shade')
    page.get_by_label("Serial").fill("9007199254740993")
    page.get_by_label("Size").select_option(label="large")
    page.get_by_label("Urgent").select_option(label="true")
    page.get_by_label("Tags").fill('["red"')
    tab.button("Run").click()
    expect(page.locator("textarea:invalid")).to_have_count(2)
    assert not any(url.endswith("/apps/run") for url in tab.requests)

    page.get_by_label("Tags").fill('["red"]')
    page.get_by_role("group", name="address").get_by_label("City").fill("Oslo")
    # What was typed, and the place in it, outlast a refresh.
    tab.wait_for_refreshes(2)
    page.keyboard.press("Control+Enter")
    expect(tab.card("Result").get_by_role("status")).to_have_text("Succeeded")
    assert json.loads(tab.card("Result").locator("pre").inner_text())["value"] == {
        "item": 'a "lamp"\nand a shade',
        "serial": 9007199254740993,
        "weight": 2.5,
        "size": "large",
        "urgent": True,
        "tags": ["red"],
        "address": {"city": "Oslo", "floor": None},
        "gift_for": None,
    }


def test_calls_can_keep_a_lease_fail_be_cancelled_and_name_a_version(tab):
    page, result = tab.go("applications", "shop.orders").page, tab.card("Result")

    def run(function):
        page.get_by_role("combobox", name="Function").select_option(function)
        tab.button("Run").click()

    page.get_by_label("Run in").select_option(label="A new lease")
    for number in (1, 2):
        run("count")
        expect(result).to_contain_text(f"call {number} of the second edition")
    run("refuse")
    expect(result.locator(".block.bad")).to_contain_text("out of stock")
    run("track")
    expect(result).to_contain_text("on its way")
    tab.button("Cancel").click()
    expect(result.get_by_role("status")).to_have_text("Cancelled")

    expect(tab.card("Versions").locator("td:first-child")).to_have_text(
        [re.compile("Current"), re.compile(r"^\w+\s*$")]
    )
    page.get_by_role("combobox", name="Version").select_option(index=1)
    run("count")
    expect(result).to_contain_text("call 1 of the first edition")


def test_an_ordinary_application_is_called_with_json(tab):
    tab.go("applications", "chores")
    tab.page.get_by_role("textbox", name="Input").fill('["echo", 7]')
    tab.button("Run").click()
    expect(tab.card("Result").locator("pre")).to_have_text('"7]"')
    tab.card("Result").get_by_role("link").click()
    expect(tab.figure("Succeeded")).to_have_text("1")


def test_names_logs_and_errors_stay_text(busy, tab):
    def check(place):
        expect(place).to_contain_text(MARKUP)
        assert tab.page.locator("main :is(img, b:not(.fact b))").count() == 0

    with open_session(busy.connection, MARKUP) as session:
        session.invoke(f"say {MARKUP}".encode())
        session.run(f"fail {MARKUP}".encode()).exception(PATIENCE)
        check(tab.card("Sessions"))
        check(tab.go("applications").row("chores").last)
        tab.go("sessions").page.get_by_role("link", name=MARKUP).click()
        check(tab.page.locator("h1"))
        check(tab.card("Logs"))
        check(tab.row("Succeeded"))
        tab.button("Task 2").click()
        check(tab.card("Tasks").locator(".block.bad"))
        expect(tab.page).to_have_title(f"{MARKUP} · Flame")
    check(tab.go("applications", MARKUP).page.locator(".empty.whole"))


def test_a_tenant_sees_only_its_own(busy, tab, open_tab):
    theirs = open_tab(signed_in(busy, busy.acme))
    expect(theirs.page.locator("aside")).to_contain_text("Tenant acme")
    expect(theirs.card("Sessions").locator("td a")).to_have_text(["nightly"])
    expect(theirs.card("Shares").locator(".meter")).to_have_text(["acme · weight 325%"])
    expect(theirs.figure("Succeeded")).to_have_text("1")
    expect(theirs.figure("Failed")).to_have_text("0")
    expect(theirs.card("Object cache")).to_have_count(0)
    expect(theirs.go("applications").page.locator("td a")).to_have_text(
        ["chores", "flmexec", "flmping", "flmrun"]
    )
    expect(theirs.go("sessions", "nightly").card("Logs")).to_contain_text("acme was here")
    expect(theirs.go("sessions", "mixed").page.locator("h1")).to_have_text("Nothing to show here")

    expect(tab.go("sessions", "@acme/nightly").card("Logs")).to_contain_text("acme was here")
    tab.page.get_by_role("link", name="@acme/chores").click()
    expect(tab.page.locator(".notice")).to_contain_text("belongs to a tenant")


def test_a_million_tasks_cost_the_page_no_more_than_a_few(busy, tab):
    busy.run("flmping", "-p", "-t", 1_000_000, timeout=240)
    tab.go("sessions").button("Ended").click()
    tab.row("1,000,000 of 1,000,000").get_by_role("link").click()
    expect(tab.figure("Succeeded")).to_have_text("1,000,000")
    tab.button("Last").click()
    expect(tab.button("Task 1000000")).to_be_visible()
    tab.page.get_by_label("Go to task").fill("654,321")
    tab.page.keyboard.press("Enter")
    expect(tab.button("Task 654321")).to_be_focused()
    tab.button("Failed").click()
    expect(tab.card("Tasks")).to_contain_text("No task has failed")

    expect(tab.page.locator(".track .good").first).to_be_visible()
    assert tab.page.locator("*").count() < 1000
    sizes = tab.page.evaluate("performance.getEntriesByType('resource').map((it) => it.decodedBodySize)")
    assert 0 < max(sizes) < 500_000
    tab.requests.clear()
    tab.wait_for_refreshes(2)
    assert not any("/tasks" in url for url in tab.requests)


def test_it_works_by_keyboard_alone(tab):
    page, press = tab.page, tab.page.keyboard.press
    expect(tab.card("Throughput")).to_be_visible()
    press("Tab")
    expect(tab.button("Skip to the page")).to_be_focused()
    for key in ("Enter", "Tab", "Tab", "Tab", "ArrowLeft"):
        press(key)
    expect(tab.card("Throughput").get_by_role("status")).to_contain_text(re.compile(r"Finished\d"))

    press("2")
    expect(page.get_by_role("heading", name="Sessions", level=1)).to_be_focused()
    press("/")
    page.keyboard.type("mixed")
    expect(page.locator("tbody tr")).to_have_count(1)
    for key in ("Escape", "j", "Enter"):
        press(key)
    expect(page.locator("h1")).to_contain_text("mixed")
    for key in ("j", "j", "j", "k", "Enter"):
        press(key)
    expect(tab.card("Tasks").locator(".block.bad")).to_contain_text("no page 2")

    press("?")
    expect(page.get_by_role("dialog")).to_contain_text("Next row")
    press("Escape")
    tab.wait_for_refreshes(2)
    expect(tab.button("Task 2")).to_be_focused()


def test_the_theme_follows_the_system_until_it_is_switched(tab):
    light, dark = "rgb(247, 247, 248)", "rgb(13, 14, 17)"
    body = tab.page.locator("body")
    expect(body).to_have_css("background-color", light)
    tab.page.emulate_media(color_scheme="dark")
    expect(body).to_have_css("background-color", dark)
    tab.button("Switch between light and dark").click()
    tab.page.reload()
    expect(body).to_have_css("background-color", light)


def test_it_asks_only_for_the_page_that_can_be_seen(busy, tab, open_tab):
    expect(tab.card("Sessions")).to_be_visible()
    expect(tab.go("nodes").row("Instances")).to_be_visible()
    tab.requests.clear()
    tab.wait_for_refreshes(1)
    assert set(tab.requests) == {f"{busy.endpoint}/cluster"}

    # A headless tab is never hidden, so this one is told that it is.
    set_hidden = """(value) => {
        Object.defineProperty(document, 'hidden', { value, configurable: true });
        document.dispatchEvent(new Event('visibilitychange'));
    }"""
    tab.page.evaluate(set_hidden, True)
    other = open_tab(signed_in(busy))
    tab.requests.clear()
    other.wait_for_refreshes(2)
    assert tab.requests == []
    with tab.page.expect_request("**/cluster"):
        tab.page.evaluate(set_hidden, False)
