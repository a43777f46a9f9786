"""A torch value arrives as a pickled copy of it would, whatever its size and its route."""

import pytest
import torch_values
from sample_values import MAKERS, differences, rows_for
from value_routes import CARRIED, MAPPED, PLAIN, ROUTES, SHARED, THRESHOLDS, around, open_routes


@pytest.fixture(scope="module")
def routes(shared_cluster, tmp_path_factory):
    with open_routes(shared_cluster, tmp_path_factory.mktemp("project"), torch_values) as routes:
        yield routes


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", [name for name in MAKERS if name.startswith("torch.")])
def test_a_value_arrives_unchanged(routes, name, route):
    routes.check(route, name, around(name, *THRESHOLDS, SHARED))


def test_kept_state_outlives_its_process_unchanged(routes):
    routes.check("state", "torch.all", [CARRIED // 2, *around("torch.all", MAPPED), 2 * SHARED])


@pytest.mark.parametrize("size", [PLAIN, 2 * MAPPED, 2 * SHARED])
def test_writing_to_a_result_does_not_change_what_others_see(routes, size):
    rows = rows_for("torch.floats", size)
    future = routes.call(torch_values.make, "torch.floats", rows)
    future.get().zero_()
    routes.call(lambda tensor: tensor.zero_(), future).wait()
    arrived = routes.call(torch_values.describe, future).get()
    assert not differences(arrived, routes.expected("torch.floats", rows))
