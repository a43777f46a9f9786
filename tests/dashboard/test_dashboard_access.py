"""Getting in, and what the dashboard says when it has no key, no work or no cluster."""

import subprocess
from pathlib import Path

import pytest
import requests
from dashboard.support import PATIENCE, signed_in, start_manager, start_worker, tenant_key
from harness import API_KEY, BIN, ROOT, Cluster, eventually
from playwright.sync_api import expect


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """A manager with no worker and no cache."""
    with Cluster(tmp_path_factory.mktemp("bare")) as cluster:
        start_manager(cluster)
        yield cluster


def test_the_executable_serves_every_file_under_a_strict_policy(bare):
    for file in (ROOT / "crates/gateway/dashboard").iterdir():
        reply = requests.get(f"{bare.endpoint}/dashboard/{file.name}", timeout=60)
        assert reply.content == file.read_bytes(), file.name
        assert "default-src 'self'" in reply.headers["Content-Security-Policy"]
    assert requests.get(bare.endpoint, timeout=60).url == f"{bare.endpoint}/dashboard/"
    assert requests.get(f"{bare.endpoint}/dashboard/missing.js", timeout=60).status_code == 404
    assert requests.get(f"{bare.endpoint}/cluster", timeout=60).status_code == 401


def test_the_command_gives_an_address_that_signs_in_and_leaves_no_key_behind(bare, open_tab):
    address = bare.run("flame", "dashboard", "--print").stdout
    assert address == signed_in(bare) + "\n"
    tab = open_tab(address.strip())
    expect(tab.page.locator("aside")).to_contain_text("Administrator")
    assert tab.page.url == f"{bare.endpoint}/dashboard/#/"
    assert not any(API_KEY in url for url in tab.requests)
    assert tab.page.evaluate("Object.values(sessionStorage)") == [API_KEY]
    assert tab.page.context.storage_state() == {"cookies": [], "origins": []}
    tab.page.reload()
    expect(tab.page.locator("aside")).to_contain_text("Live")
    tab.page.go_back()
    assert tab.page.url == "about:blank"


def test_the_command_starts_a_local_cluster_and_opens_it_from_a_private_file(local_env, tmp_path, open_tab):
    opener, opened = tmp_path / "browser", tmp_path / "opened"
    opener.write_text(f'#!/bin/sh\necho "$1" > {opened}\n')
    opener.chmod(0o755)
    env = {**local_env, "BROWSER": str(opener), "FLAME_API_KEY": "a+b/c=d&e#f%41"}
    said = subprocess.check_output([BIN / "flame", "dashboard"], env=env, text=True, timeout=PATIENCE)
    file = Path(eventually(lambda: opened.exists() and opened.read_text().strip()))
    assert file.stat().st_mode & 0o077 == 0

    tab = open_tab(said.removeprefix("Opened ").strip())
    expect(tab.page.get_by_label("API key")).to_be_visible()
    tab.page.goto(file.as_uri(), wait_until="commit")
    expect(tab.page.locator("aside")).to_contain_text("Administrator")
    tab.requests.remove(file.as_uri())


def test_signing_in_and_out(bare, open_tab):
    tab = open_tab(f"{bare.endpoint}/dashboard/#/nodes")
    field = tab.page.get_by_label("API key")
    expect(field).to_be_focused()
    assert not any("/cluster" in url for url in tab.requests)
    for wrong in ("wrong", "ключ"):
        field.fill(wrong)
        field.press("Enter")
        expect(tab.page.get_by_role("alert")).to_contain_text("The key was refused")
    field.fill(API_KEY)
    field.press("Enter")
    expect(tab.page.locator("h1")).to_have_text("Nodes")
    tab.button("Sign out").click()
    expect(field).to_be_focused()
    assert tab.page.evaluate("sessionStorage.length") == 0


def test_a_revoked_key_is_signed_out(bare, open_tab):
    key = tenant_key(bare, "acme")
    tab = open_tab(signed_in(bare, key["secret"]))
    expect(tab.page.locator("aside")).to_contain_text("Tenant acme")
    bare.run("flame", "key", "revoke", key["id"])
    expect(tab.page.get_by_role("alert")).to_contain_text("The key was refused")
    assert tab.page.evaluate("sessionStorage.length") == 0


def test_an_empty_cluster_says_what_to_do_next(bare, open_tab):
    tab = open_tab(signed_in(bare))
    expect(tab.card("Sessions")).to_contain_text("flmping")
    expect(tab.card("Nodes")).to_contain_text("flame worker")
    expect(tab.card("Object cache")).to_contain_text("flame cache")
    expect(tab.card("Latency")).to_contain_text("no recent results")
    assert "NaN" not in tab.page.content()
    expect(tab.go("leases").page.locator("main")).to_contain_text("--session new")
    expect(tab.go("sessions", "gone").page.locator("main")).to_contain_text("<gone> not found")
    tab.page.goto(f"{bare.endpoint}/dashboard/#/no/such%page")
    expect(tab.page.locator("h1")).to_have_text("Overview")


def test_it_says_when_the_manager_is_away_and_recovers_by_itself(new_cluster, open_tab):
    cluster = new_cluster()
    manager = start_manager(cluster)
    start_worker(cluster, "north", "cpu=2,mem=4g")
    tab = open_tab(signed_in(cluster))
    status = tab.page.locator("aside").get_by_role("status")
    expect(tab.row("north")).to_be_visible()

    manager.kill()
    manager.wait()
    expect(status).to_have_text("Disconnected")
    expect(tab.page.get_by_role("alert")).to_contain_text("This is how things stood at")
    expect(tab.row("north")).to_be_visible()
    expect(tab.go("sessions").page.locator("h1")).to_have_text("Cannot reach the cluster")

    start_manager(cluster)
    expect(status).to_have_text("Live")
    expect(tab.page.locator("h1")).to_have_text("Sessions")
