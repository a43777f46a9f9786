"""The manager's database is damaged while it is stopped."""

import random

import pytest
from faults.support import kill, open_session
from flamepy import FlameError
from python_services import command

PAGE = 4096


def noise(size):
    return random.Random(0).randbytes(size)


DAMAGE = {
    "header": lambda data: noise(100) + data[100:],
    "truncated": lambda data: data[: len(data) // 2],
    "every_table": lambda data: data[:PAGE] + noise(len(data) - PAGE),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_is_named_and_left_alone_until_it_is_restored(new_cluster, damage):
    cluster = new_cluster()
    cluster.up()
    cluster.run("flmping")
    cluster.stop()
    store = cluster.home / "data/flame.db"
    backup = store.read_bytes()
    store.write_bytes(DAMAGE[damage](backup))

    refused = cluster.run("flame", "manager", check=False, timeout=30)
    assert refused.returncode == 1
    assert str(store) in refused.stderr and "restore it from a backup" in refused.stderr
    assert store.read_bytes() == DAMAGE[damage](backup)
    store.write_bytes(backup)
    cluster.up()
    assert [session["succeed"] for session in cluster.listing("-s")] == [10]


def test_damaged_history_fails_only_the_reads_that_need_it(new_cluster, connect):
    cluster = new_cluster()
    everything = cluster.up()
    with open_session(connect(cluster)) as session:
        output = session.invoke(command("noise", 1 << 20))
    everything.terminate()
    everything.wait()
    store = cluster.home / "data/flame.db"
    data = bytearray(store.read_bytes())
    page = next(
        at for at in range(len(data) // 2 // PAGE * PAGE, len(data), PAGE) if data[at + 8 : at + 72] in output
    )
    data[page : page + PAGE] = noise(PAGE)
    store.write_bytes(data)
    cluster.up()

    with pytest.raises(FlameError, match=r"flame\.db"):
        session.get_task("1")
    assert "10/10" in cluster.run("flmping", "-p").stdout


def test_a_torn_last_write_loses_nothing_before_it(new_cluster):
    cluster = new_cluster()
    everything = cluster.up()
    cluster.run("flmping")
    kill(everything)
    with open(cluster.home / "data/flame.db-wal", "ab") as log:
        log.write(noise(PAGE + 1000))

    cluster.up()
    assert [session["succeed"] for session in cluster.listing("-s")] == [10]
    assert "10/10" in cluster.run("flmping", "-p").stdout
