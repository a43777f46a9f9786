"""Small states skip cloudpickle. Objects that only look like one must still come back whole."""

import pickle

import pytest
from flamepy import FlameError
from flamepy.runner._shared import encoding
from flamepy.runner._task import snapshots

# The outputs of a call that returned 7: with a plain state, and with one that took cloudpickle.
FIRST_RELEASE = [
    "80054b072e63666c616d6570792e72756e6e65722e5f73746174650a5f53657276696365436c6173730a295229818005950e"
    "000000000000007d948c05636f756e74944b0773622e4300000000000000ff",
    "80054b072e8005954d000000000000008c15666c616d6570792e72756e6e65722e5f7374617465948c0d5f53657276696365"
    "436c6173739493942952942981947d94288c05636f756e74944b078c047365656e948f94284b019075622e58000000000000"
    "00ff",
]


class Plain:
    def __init__(self):
        self.count = 0

    def add(self, divisor):
        self.count += 1
        return self.count / divisor


class Slotted(Plain):
    __slots__ = ("count",)

    def __init__(self):
        self.count, self.label = 0, "in the dictionary"


class Listed(list):
    def __init__(self):
        self.label = "in the dictionary"

    def add(self, divisor):
        self.append(None)
        return len(self) / divisor


class Custom(Plain):
    def __getstate__(self):
        return f"count {self.count}"

    def __setstate__(self, state):
        self.count = int(state.split()[1])


@pytest.mark.parametrize("kind", [Plain, Slotted, Listed, Custom])
def test_a_failed_call_goes_back_to_the_whole_object(runner, kind):
    counter = runner.service(kind())
    assert counter.add(1).get() == 1
    with pytest.raises(FlameError, match="division"):
        counter.add(0).get()
    assert counter.add(1).get() == 2


@pytest.mark.parametrize("stored", FIRST_RELEASE, ids=["plain", "other"])
def test_an_output_that_the_first_release_recorded_gives_its_state(stored):
    output, attachment = encoding.detach(bytes.fromhex(stored))
    snapshot, note = encoding.split_note(attachment)
    restored = snapshots.restore(Plain, snapshot)
    assert (pickle.loads(output), note, type(restored), restored.count) == (7, {}, Plain, 7)
