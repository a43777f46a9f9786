"""An instance's own key, and the secrets that it is given."""

import json

import pytest
from harness import API_KEY, eventually
from security.callers import SHELL, unique
from security.clusters import TRUSTED
from security.rpc import outcome
from security.services import LEASE_APP, in_lease


def key_of_instance(caller, session):
    return caller.script(session, 'printf %s "$FLAME_API_KEY"')


def stops_working(caller):
    for call in (caller.sessions, caller.objects):
        eventually(lambda call=call: outcome(call) == "UNAUTHENTICATED", what="the key to end")
    assert caller.http("GET", "/apps").status_code == 401


@pytest.mark.parametrize("ending", ["close", "crash"])
def test_an_instances_key_is_its_tenants_and_ends_with_it(plain, ending):
    acme = plain.tenant("acme")
    session, other = acme.open("flmexec"), acme.open("flmexec")
    key, others_key = key_of_instance(acme, session), key_of_instance(acme, other)
    assert len({"", key, others_key, acme.key, API_KEY}) == 5
    instance = plain.caller(key)
    assert instance.rpc("Engine/Identify").tenant == "acme"
    assert session in instance.sessions() and outcome(instance.objects) == "OK"
    assert outcome(instance.rpc, "Engine/CreateKey", tenant="acme") == "PERMISSION_DENIED"

    if ending == "close":
        acme.close(session)
    else:
        acme.submit(session, json.dumps({"language": "shell", "code": "kill -9 $PPID"}).encode())
    stops_working(instance)
    assert session in plain.caller(others_key).sessions()


def test_an_instances_key_outlives_the_manager_but_not_its_worker(new_guarded):
    cluster = new_guarded(tenants=TRUSTED, recovery={"node": {"grace": 3600}})
    manager = cluster.start("manager")
    cluster.start("cache")
    worker = cluster.start("worker")
    acme = cluster.tenant("acme")
    key = key_of_instance(acme, acme.open("flmexec", min_instances=1))
    manager.kill()
    manager.wait()
    cluster.start("manager")

    instance = cluster.caller(key)
    eventually(lambda: outcome(instance.sessions) == "OK", what="the worker to be back")
    worker.terminate()
    stops_working(instance)


def test_secrets_reach_the_instance_and_no_log_or_listing(new_guarded, tmp_path):
    cluster = new_guarded(tenants=TRUSTED)
    cluster.up(env={"RUST_LOG": "trace,uv=off,pubgrub=off"})
    acme = cluster.tenant("acme")
    secret, token, lease_secret = unique("secret"), unique("token"), unique("lease")
    file = tmp_path / "app.yaml"
    file.write_text(
        json.dumps(
            {"metadata": {"name": "vault"}, "spec": {"command": SHELL, "secrets": {"PASSWORD": secret}}}
        )
    )
    acme.run("flmctl", "register", "-f", file)
    session = acme.open("vault", tokens={"login": token})
    (tmp_path / "inference.py").write_text((LEASE_APP / "inference.py").read_text())
    (tmp_path / "inf.yml").write_text("name: shell\nsecrets: [{key: PASSWORD}]")
    deployed = acme.run("flame", "app", "deploy", tmp_path, env={"PASSWORD": lease_secret})

    # Reversed, so that the results do not hold them.
    reveal = "rev <<< $PASSWORD; rev <<< $FLAME_API_KEY"
    password, instances_key = (word[::-1] for word in acme.script(session, reveal).split())
    assert password == secret
    assert in_lease(acme, [reveal])[0][0].split()[0][::-1] == lease_secret
    assert dict(acme.rpc("Frontend/GetApplication", name="vault").spec.secrets) == {"PASSWORD": ""}
    assert outcome(cluster.caller(f"{acme.key}-mistyped").sessions) == "UNAUTHENTICATED"

    shown = [deployed.stdout, deployed.stderr, cluster.log(), cluster.admin.http("GET", "/metrics").text]
    shown += [str(cluster.admin.rpc("Engine/ListKeys")), acme.logs(session), str(acme.session(session))]
    shown += [acme.run("flmctl", "view", "-a", "vault", *flags).stdout for flags in ([], ["-o", "json"])]
    for caller in (acme, cluster.admin):
        shown += [
            str(caller.rpc(f"Frontend/List{kind}")) for kind in ("Applications", "Sessions", "Executors")
        ]
        shown += [
            caller.http("GET", it).text for it in ("/apps", "/cluster/applications", "/cluster/sessions")
        ]
    for word in (secret, token, lease_secret, instances_key, acme.key, API_KEY):
        assert [text[:200] for text in shown if word in text] == [], word
