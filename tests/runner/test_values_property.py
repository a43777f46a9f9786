"""A value arrives as a pickled copy of it would, whatever its size and its route."""

import random

import numpy as np
import pyarrow as pa
import pytest
import sample_values
from sample_values import MAKERS, copied, describe, differences, make, rows_for
from value_routes import CARRIED, INLINE, MAPPED, PLAIN, ROUTES, SHARED, THRESHOLDS, around, open_routes

NAMES = list(MAKERS)
# A replaced process takes a second to import the libraries, so state is tried a family at a time.
FAMILIES = [name for name in NAMES if name.endswith(".all")]


@pytest.fixture(scope="module")
def routes(shared_cluster, tmp_path_factory):
    with open_routes(shared_cluster, tmp_path_factory.mktemp("project"), sample_values) as routes:
        yield routes


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", NAMES)
def test_a_value_arrives_unchanged(routes, name, route):
    # Every route has the smallest and the largest, and a seeded share of the sizes between.
    smallest, *between, largest = around(name, *THRESHOLDS)
    routes.check(route, name, [smallest, *random.Random(name + route).sample(between, 3), largest])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["numpy.floats", "pandas.numbers", "objects.to_arrow", "numpy.all"])
def test_a_value_of_megabytes_arrives_unchanged(routes, name, route):
    routes.check(route, name, around(name, SHARED))


@pytest.mark.parametrize("name", FAMILIES)
def test_megabytes_of_each_family_arrive_unchanged(routes, name):
    routes.check(random.Random(name).choice(ROUTES), name, around(name, SHARED))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["plain.bytes", "numpy.floats"])
def test_a_value_within_bytes_of_a_threshold_arrives_unchanged(routes, name, route):
    offsets = (-256, -64, -8, 0, 8, 64, 256)
    routes.check(route, name, [size + offset for size in (PLAIN, INLINE, MAPPED) for offset in offsets])


@pytest.mark.parametrize("name", FAMILIES)
def test_kept_state_outlives_its_process_unchanged(routes, name):
    routes.check("state", name, [CARRIED // 2, around(name, MAPPED)[1]])


@pytest.mark.parametrize("size", [PLAIN, 2 * MAPPED, 2 * SHARED])
@pytest.mark.parametrize("name", ["numpy.floats", "numpy.fortran", "pandas.numbers", "objects.aliased"])
def test_writing_to_a_result_does_not_change_what_others_see(routes, name, size):
    def overwrite(value):
        if isinstance(value, list):
            value = value[0]
        getattr(value, "iloc", value)[:] = 0

    rows = rows_for(name, size)
    future = routes.call(make, name, rows)
    overwrite(future.get())
    routes.call(overwrite, future).wait()
    assert not differences(routes.call(describe, future).get(), routes.expected(name, rows))


@pytest.mark.parametrize("name", NAMES)
def test_the_description_of_a_sample_is_repeatable(name):
    assert describe(copied(make(name, 20))) == describe(copied(copied(make(name, 20))))


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("numpy.floats", sample_values.read_only),
        ("numpy.fortran", np.ascontiguousarray),
        ("numpy.masked", np.asarray),
        ("objects.aliased", lambda value: [value[0].copy(), value[1]]),
        ("arrow.metadata", lambda table: table.replace_schema_metadata()),
        *[
            (f"pandas.{name}", lambda frame: pa.Table.from_pandas(frame).to_pandas().copy())
            for name in ("list_cells", "dict_cells", "object_numbers", "none_and_nan", "times")
        ],
    ],
)
def test_the_comparison_notices_damage(name, damage):
    assert differences(describe(damage(make(name, 20))), describe(make(name, 20)))
