import grpc
import pytest
from harness import ROOT

RUST_06 = ROOT / "target/debug/published-flame-rs"
RUST_07 = ROOT / "target/debug/published-flame-rs-07"


def built(program):
    assert program.exists(), f"{program} is missing; `make test` builds it from tests/conformance"
    return program


def refusal(call, *arguments):
    """The name of the gRPC status that the call fails with."""
    with pytest.raises(grpc.RpcError) as failure:
        call(*arguments)
    return failure.value.code().name
