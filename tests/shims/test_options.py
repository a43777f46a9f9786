"""A mistake in `shim_options` is refused at registration, and named."""

import json

import pytest

MISTAKES = [
    ("Stdio", "mode", "words", "mode is task or lines, not <words>"),
    ("Stdio", "path", "/", "no option <path>; it takes mode"),
    ("Http", "pth", "/run", "no option <pth>; it takes path, ready"),
    ("Http", "path", "/a b", "</a b> is not a path"),
    ("Http", "ready", "health", "<health> is not a path"),
    ("Wasm", "memory", "plenty", "memory: "),
    ("Host", "mode", "lines", "the Host shim has no option <mode>"),
]


@pytest.mark.parametrize(("shim", "option", "value", "message"), MISTAKES)
def test_a_bad_option_is_refused(shim_cluster, tmp_path, shim, option, value, message):
    spec = {"shim": shim, "command": "cat", "shim_options": {option: value}}
    (tmp_path / "app.yaml").write_text(json.dumps({"metadata": {"name": tmp_path.name}, "spec": spec}))
    done = shim_cluster.run("flmctl", "register", "-f", tmp_path / "app.yaml", check=False)
    assert done.returncode == 1 and message in done.stderr


def test_the_shim_and_its_options_are_shown(shim_cluster, register):
    name = register({"shim": "stdio", "command": "cat", "shim_options": {"mode": "lines"}})
    shown = shim_cluster.run("flmctl", "view", "-a", name).stdout
    assert all(word in shown for word in ("Stdio", "mode", "lines"))
