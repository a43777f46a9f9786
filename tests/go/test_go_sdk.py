"""The Go module's own tests, and its examples, against a real cluster."""

import re
import subprocess

from harness import ROOT

SDK = ROOT / "sdk/go"


def test_the_module(new_cluster):
    """Not on the shared cluster, since its gangs need every CPU."""
    cluster = new_cluster()
    cluster.up()
    command = ["go", "test", "-count=1", "-v", "-vet=off", "-timeout=240s", "./..."]
    report = cluster.run(*command, cwd=SDK, timeout=290).stdout
    written = sum(
        len(re.findall(r"^func Test\w+\(t ", it.read_text(), re.M)) for it in SDK.rglob("*_test.go")
    )
    assert len(re.findall(r"^--- PASS", report, re.M)) == written > 0, report


def test_the_first_program_in_the_manual(cluster, tmp_path):
    manual = (ROOT / "docs/go.md").read_text()
    (tmp_path / "main.go").write_text(re.search(r"```go\n(.*?)```", manual, re.S)[1])
    steps = re.search(r"```sh\n(.*?)```", manual, re.S)[1].replace("path/to/flame", str(ROOT))
    assert cluster.run("sh", "-ec", steps, cwd=tmp_path).stdout == "9 30\n"
    cluster.run("flmctl", "unregister", "-a", "square")


def test_the_word_count_example(cluster, go_programs, tmp_path):
    texts = {"a": "To be, or not to be", "empty": "", "long": "Née " * 500_000 + "be"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    printed = cluster.run(go_programs / "wordcount", *texts, cwd=tmp_path).stdout
    assert printed.split() == ["500000", "née", "3", "be", "2", "to", "1", "not", "1", "or"]


def test_the_ping_example(cluster, go_programs):
    printed = cluster.run(go_programs / "ping", "-t", 20_000).stdout
    assert re.search(r"^Succeeded: +20000/20000\nThroughput: [\d.]+ tasks/sec$", printed, re.M)


def test_a_service_that_is_run_by_hand_says_what_starts_one(probe, local_env):
    done = subprocess.run([probe, "serve"], env=local_env, capture_output=True, text=True)
    assert done.stderr.startswith("INVALID_CONFIG: FLAME_NATIVE_SOCKET is not set: a service is started by")


def test_a_sandboxed_service_reaches_the_cluster_through_its_relay(cluster, probe):
    deploy = ["flmctl", "deploy", "--name", "go-boxed", "--application", probe]
    cluster.run(*deploy, "--argument", "serve", "--argument", "go-boxed")
    assert cluster.run(probe, "reach", "go-boxed").stdout == "stored 49 relayed=true\n"
