"""Each YAML block of the manual, given to the program that reads its kind of file."""

import subprocess

import pytest
import yaml
from deploy.chart import Release, validate
from docs.pages import BLOCKS
from harness import BIN, clean_environment


def read_as_cluster_file(file, home):
    # The flag is read after the file, and stops the worker before it opens anything.
    command = [BIN / "flame", "worker", "--config", file, "--resources", "stop-here"]
    done = subprocess.run(command, env=clean_environment(home), capture_output=True, text=True, timeout=60)
    assert len(done.stderr.splitlines()) == 1 and "stop-here" in done.stderr, done.stderr


@pytest.mark.parametrize("block", [it for it in BLOCKS if it.language == "yaml" and not it.mark], ids=str)
def test_it_is_accepted_with_no_warning(block, cluster, tmp_path):
    file, content = tmp_path / "block.yaml", yaml.safe_load(block.text)
    file.write_text(block.text)
    if "metadata" in content:
        assert cluster.run("flmctl", "register", "-f", file).stderr == ""
        cluster.run("flmctl", "unregister", "-a", content["metadata"]["name"])
    elif "contexts" in content:
        # FLAME_ENDPOINT wins, so the block's own cluster is not called.
        assert cluster.run("flmctl", "--config", file, "list", "-n").stderr == ""
    elif "executorManager" in content:
        objects = Release(content).objects
        assert objects
        for manifest in objects:
            validate(manifest)
    elif (block.file_name or "").endswith("/inf.yml"):
        # test_manual_code.py sees that command's warnings.
        assert f"flame app deploy {block.file_name.removesuffix('/inf.yml')}\n" in block.page.read_text()
    else:
        read_as_cluster_file(file, tmp_path)


def test_a_misspelt_cluster_file_would_be_noticed(tmp_path):
    (tmp_path / "block.yaml").write_text("cluster: {limits: {max_session: 1}}")
    with pytest.raises(AssertionError, match="max_session"):
        read_as_cluster_file(tmp_path / "block.yaml", tmp_path)
