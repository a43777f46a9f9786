"""What can be checked of the Dockerfile and compose.yaml with no Docker."""

import fnmatch
import re
import subprocess
from pathlib import PurePath

import flamepy
import yaml
from compose_spec import PyCompose
from deploy.chart import CHART
from deploy.compose_project import FILE, PROJECT, SERVICES
from harness import ROOT

from deploy import image


def is_in_build_context(path):
    """The last pattern of .dockerignore that matches the file or a directory above it decides."""
    is_in, parts = True, PurePath(path).parts
    for line in (ROOT / ".dockerignore").read_text().splitlines():
        if line and not line.startswith("#"):
            pattern = line.removeprefix("!")
            names = parts if pattern.startswith("**/") else ["/".join(parts[: pattern.count("/") + 1])]
            if fnmatch.filter(names, pattern.removeprefix("**/")):
                is_in = line.startswith("!")
    return is_in


def test_the_build_context_has_every_source_and_nothing_built():
    members = re.search(r"members = \[(.*?)\]", (ROOT / "Cargo.toml").read_text(), re.DOTALL)[1]
    sources = [member.removesuffix("/*") for member in re.findall(r'"(.*?)"', members)]
    sources += [path for line in (ROOT / "MANIFEST.in").read_text().splitlines() for path in line.split()[1:]]
    sources += ["sdk/python", "examples", "pyproject.toml", "setup.py", "README.md", "LICENSE"]
    files = subprocess.check_output(["git", "ls-files", "--", *sources], cwd=ROOT, text=True).splitlines()
    assert len(files) > 100 and [path for path in files if not is_in_build_context(path)] == []

    built = ["target/release/flame", ".venvs/dev/bin/uv", ".git/HEAD", "sdk/python/flamepy/bin/flame"]
    assert not any(map(is_in_build_context, [*built, "sdk/python/flamepy/_native.abi3.so"]))


def test_each_base_image_is_an_argument():
    defaults = dict(argument.split("=") for (argument,) in image.arguments_of("ARG"))
    assert {words[0] for words in image.arguments_of("FROM")} == {f"${{{name}}}" for name in defaults}
    rust = re.search(r'rust-version = "(.*)"', (ROOT / "Cargo.toml").read_text())[1]
    assert defaults["RUST_IMAGE"].startswith(f"rust:{rust}-")


def test_compose_and_the_chart_name_this_version():
    assert {service["image"] for service in SERVICES.values()} == {f"flame:{flamepy.__version__}"}
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == flamepy.__version__


def test_the_compose_file_follows_the_specification():
    # This parser leaves YAML's merge keys to its caller.
    names = PyCompose.from_yaml(yaml.safe_dump(PROJECT)).service_names()
    upstream = {"flame-session-manager", "flame-object-cache", "flame-executor-manager", "flame-console"}
    assert set(names) == {*upstream, "flame-certs"}
    build = SERVICES["flame-certs"]["build"]
    assert (FILE.parent / build["context"] / build["dockerfile"]).samefile(ROOT / "deploy/Dockerfile")


def test_the_images_user_will_own_each_volume():
    mounts = [volume.split(":") for service in SERVICES.values() for volume in service["volumes"]]
    assert image.UID != 0
    assert {target for source, target, *_ in mounts if source in PROJECT["volumes"]} == set(
        image.OWNED_DIRECTORIES
    )
