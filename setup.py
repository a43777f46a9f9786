"""Builds the extension and the executable with one cargo run, so that they share every dependency."""

import json
import shutil
import subprocess
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).parent.resolve()


class BuildWithCargo(build_ext):
    def run(self) -> None:
        if not shutil.which("cargo"):
            raise SystemExit(
                "building Flame from source needs Rust 1.95 or later, and `cargo` is not on PATH"
            )
        command = ["cargo", "build", "--release", "--locked", "--workspace"]
        output = subprocess.check_output([*command, "--message-format=json-render-diagnostics"], cwd=ROOT)
        messages = map(json.loads, output.splitlines())
        built = {Path(name).name: name for message in messages for name in message.get("filenames", [])}

        extension = Path(self.get_ext_fullpath("flamepy._native"))
        for name, target in [
            ("libflame_python.so", extension),
            ("flame", extension.parent / "bin" / "flame"),
        ]:
            target.parent.mkdir(parents=True, exist_ok=True)
            # A rename leaves a running cluster or interpreter with its old file.
            Path(shutil.copy2(built[name], target.with_name("new"))).replace(target)


setup(
    ext_modules=[Extension("flamepy._native", sources=[], py_limited_api=True)],
    cmdclass={"build_ext": BuildWithCargo},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
