from harness import ROOT

PROGRAM = ROOT / "target/debug/published-flame-rs"


def test_published_flame_rs_as_client_and_service(conformance_cluster):
    assert PROGRAM.exists(), f"{PROGRAM} is missing; `make test` builds it from tests/conformance/flame-rs"
    assert conformance_cluster.run(PROGRAM).stdout == "conforms\n"
