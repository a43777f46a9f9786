"""flamepy's sessions of bytes, and its object cache."""

from collections.abc import Iterator

import flamepy
from flamepy.cache import delete_objects, get_object, patch_object, put_object

from suite import rounds
from suite.flame.cluster import running_cluster
from suite.scripts import doubling_client
from suite.workload import Round, Stopwatch, check, workload

PREFIX = "bench/objects"
PATCH_READS = 21


@workload(full=100_000, smoke=1000)
def session_run() -> Iterator[Round]:
    with running_cluster():
        doubling_client.register()
        with flamepy.create_session(doubling_client.APPLICATION) as session:
            yield doubling_client.task_rate(session)


@workload(full=10, smoke=1)
def put_get() -> Iterator[Round]:
    with running_cluster():
        yield rounds.put_get(
            lambda array: put_object(PREFIX, array), get_object, lambda ref: delete_objects(ref.key)
        )


def length_and_last(_base: object, patches: list[int]) -> tuple[int, int]:
    """Takes constant time, so that any growth is the cache's."""
    return len(patches), patches[-1]


def seconds_to_read_one_more(length: int) -> float:
    ref = put_object(PREFIX, "base")
    watch = Stopwatch()
    for number in range(length):
        patch_object(ref, number)
    check(get_object(ref, lambda _, patches: patches), list(range(length)))
    for number in range(length, length + PATCH_READS):
        patch_object(ref, number)
        with watch:
            seen = get_object(ref, length_and_last)
        check(seen, (number + 1, number))
    delete_objects(ref.key)
    return watch.median()


@workload(full=10_000, smoke=200)
def patch_read() -> Iterator[Round]:
    with running_cluster():
        yield lambda length: seconds_to_read_one_more(length) / seconds_to_read_one_more(100)


@workload(full=7, smoke=1)
def import_time() -> Iterator[Round]:
    yield rounds.import_time("flamepy")
