"""Small states skip cloudpickle. Objects that only look like one must still come back whole."""

import pytest
from flamepy import FlameError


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
