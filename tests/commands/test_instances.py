"""The environment and directories that an instance starts with."""

from pathlib import Path

from commands.support import SERVICE
from flamepy import ResourceRequirement
from harness import eventually


def test_what_an_instance_gets(new_cluster, new_user, probe):
    cluster = new_cluster()
    cluster.up(env={"FROM_WORKER": "w", "RUST_LOG": "warn"})
    new_user(cluster.env).register_probe(
        arguments=[str(SERVICE), "${OWN}", "$UNKNOWN"],
        environments={"OWN": "a-$FROM_WORKER", "LITERAL": "$FROM_WORKER$UNKNOWN", "FLAME_ENDPOINT": "lost"},
    )
    report = probe(cluster, "probe")
    expected = {
        "FROM_WORKER": "w",
        "OWN": "a-w",
        "LITERAL": "$FROM_WORKER$UNKNOWN",
        "FLAME_HOME": str(cluster.home),
        "FLAME_ENDPOINT": cluster.endpoint,
        "FLAME_CACHE_ENDPOINT": cluster.cache_endpoint,
        "FLAME_LOG": "warn",
        "FLAME_API_KEY": None,
    }
    assert {name: report["env"].get(name) for name in expected} == expected
    assert report["arguments"] == ["a-w", "$UNKNOWN"]
    own = [Path(report["cwd"]), Path(report["env"]["TMPDIR"])]
    assert own[0].is_relative_to(cluster.home / "work")
    # The path of a test's home is too long for sockets under it.
    assert own[1].match("/tmp/flame-tmp-*/t*")
    eventually(lambda: not any(path.exists() for path in own), what="its directories to be removed")


def test_a_working_directory_is_created_and_kept(user, running, probe, tmp_path):
    user.register_probe(working_directory=str(tmp_path / "shared"))
    assert probe(running, "probe")["cwd"] == str(tmp_path / "shared")
    running.stop()
    assert (tmp_path / "shared").is_dir()


def test_a_session_gets_as_many_gpus_as_it_asks_for(new_cluster, new_user, probe):
    cluster = new_cluster()
    cluster.up("cpu=2,mem=4g", env={"CUDA_VISIBLE_DEVICES": "5,7"})
    new_user(cluster.env).register_probe()
    for count, devices in [(0, ""), (2, "5,7"), (2, "5,7")]:
        report = probe(cluster, "probe", resreq=ResourceRequirement(cpu=1, gpu=count))
        assert report["env"]["CUDA_VISIBLE_DEVICES"] == devices
