"""The backup that docs/operating.md describes, with SQLite."""

import shutil


def test_a_copy_of_the_store_and_the_objects_is_a_whole_cluster(new_cluster):
    original, restored = new_cluster(), new_cluster()
    original.start("cache")
    manager = original.start("manager")
    original.run("flmctl", "create", "-a", "flmping")
    put = "from flamepy.cache import *; print(put_object('flmping/shared', 'kept').key)"
    key = original.run("python", "-c", put).stdout.strip()
    sessions = original.listing("-s")

    manager.terminate()
    assert manager.wait(60) == 0
    (restored.home / "data").mkdir()
    for file in original.home.glob("data/flame.db*"):
        shutil.copy(file, restored.home / "data")
    shutil.copytree(original.home / "data/objects", restored.home / "data/objects")
    original.stop()

    restored.up()
    assert restored.listing("-s") == sessions and len(sessions) == 1
    get = (
        f"from flamepy.cache import *; print(get_object(ObjectRef({restored.cache_endpoint!r}, {key!r}, 0)))"
    )
    assert restored.run("python", "-c", get).stdout == "kept\n"
