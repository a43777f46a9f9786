import dataclasses
import json
import pickle
import random
import re
import subprocess
import sys
import traceback

import flamepy
import pytest
from flamepy import FlameContext, FlameError, FlameErrorCode, ResourceRequirement
from flamepy.core.types import FlameClientCache, FlameClientTls


def test_the_core_api_loads_no_heavy_library():
    script = "import sys, flamepy; flamepy.create_session, flamepy.run, flamepy.util; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "flamepy.core.client" in loaded
    assert not loaded & {"grpc", "google", "pyarrow", "numpy", "asyncio", "pydantic", "fastapi", "yaml"}


@pytest.mark.parametrize("package", ["flamepy", "flamepy.core", "flamepy.service"])
def test_public_functions_and_classes_pickle_by_reference(package):
    module = __import__(package, fromlist=["__all__"])
    values = [getattr(module, name) for name in module.__all__]
    assert all(pickle.loads(pickle.dumps(value)) is value for value in values if callable(value))
    assert set(module.__all__) <= set(dir(module))


def test_the_top_level_leaves_out_what_belongs_to_core():
    for name in ["short_name", "ConnectionInstance", "FlameInstanceServer", "ObjectKey", "patch_object"]:
        assert hasattr(flamepy.core, name) and not hasattr(flamepy, name)
    assert flamepy.Session is not flamepy.service.Session


def test_an_application_is_built_from_positional_fields():
    names = [field.name for field in dataclasses.fields(flamepy.Application) if not field.kw_only]
    assert names[:6] == ["id", "name", "state", "creation_time", "shim", "image"]
    assert names[-1] == "installer"


@pytest.mark.parametrize(
    ("text", "amounts"),
    [
        ("cpu=4,mem=16g,gpu=1", (4, 16 << 30, 1)),
        (" CPU = 2 , Memory = 3MiB ", (2, 3 << 20, 0)),
        ("mem=5", (0, 5, 0)),
        ("mem=1kb", (0, 1024, 0)),
        ("mem=2Pi", (0, 2 << 50, 0)),
    ],
)
def test_resources_are_parsed(text, amounts):
    assert ResourceRequirement.from_string(text) == ResourceRequirement(*amounts)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (" ", "cannot be empty"),
        ("cpu=1,,gpu=1", "invalid empty resource requirement entry"),
        ("cpu", "expected key=value"),
        ("cpu=1=2", "expected key=value"),
        ("cpu=", "missing value"),
        ("disk=1", "unknown resource requirement key"),
        ("cpu=1.5", "whole number"),
        ("mem=1x", "whole number"),
    ],
)
def test_bad_resources_are_refused(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        ResourceRequirement.from_string(text)


def test_short_names_ignore_the_programs_seed():
    names = set()
    for _ in range(2):
        random.seed(1)
        names.add(flamepy.util.short_name("app"))
    assert len(names) == 2 and all(re.fullmatch("app-[A-Za-z0-9]{6}", name) for name in names)


def test_an_error_keeps_everything_through_a_pickle():
    error = FlameError(FlameErrorCode.INTERNAL, "bad", "TASK_FAILED", "ValueError", "far away")
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), vars(copy)) == ("bad (code: 3)", vars(error))
    assert "far away" in "".join(traceback.format_exception(copy))
    assert FlameError(FlameErrorCode.NOT_FOUND, "gone").reason == "NOT_FOUND"


@pytest.fixture
def configure(tmp_path, monkeypatch):
    for name in ["FLAME_ENDPOINT", "FLAME_CACHE_ENDPOINT", "FLAME_CACHE_STORAGE", "FLAME_CA_FILE"]:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("FLAME_HOME", str(tmp_path))
    return lambda document: (tmp_path / "flame.yaml").write_text(json.dumps(document))


def test_a_context_has_defaults(configure):
    context = FlameContext()
    assert context.endpoint == flamepy.DEFAULT_FLAME_ENDPOINT
    assert context.cache == FlameClientCache(flamepy.DEFAULT_FLAME_CACHE_ENDPOINT)
    assert (context.tls, context.package, context.runner.template) == (None, None, "flmrun")


def test_a_context_reads_the_file_and_the_environment(configure, monkeypatch):
    chosen = {
        "name": "b",
        "cluster": {"endpoint": "http://file:1", "tls": {"ca_file": "/file.pem"}},
        "cache": {"endpoint": "grpc://file:2"},
        "package": {"storage": "file:///packages", "excludes": ["data"]},
        "runner": {"template": "mine"},
    }
    configure({"current-context": "b", "contexts": [{"name": "a"}, chosen]})
    monkeypatch.setenv("FLAME_ENDPOINT", "http://variable:1")
    monkeypatch.setenv("FLAME_CA_FILE", "/variable.pem")
    context = FlameContext()
    assert (context.endpoint, context.tls) == ("http://variable:1", FlameClientTls("/file.pem"))
    assert context.cache == FlameClientCache("grpc://file:2", FlameClientTls("/variable.pem"))
    assert context.package.excludes == [".venv", "__pycache__", ".gitignore", "*.pyc", "data"]
    assert context.runner.template == "mine"


@pytest.mark.parametrize(
    ("document", "complaint"),
    [({"contexts": []}, "current-context is not set"), ({"current-context": "x"}, "context <x> not found")],
)
def test_a_bad_context_is_refused(configure, document, complaint):
    configure(document)
    with pytest.raises(FlameError, match=complaint) as caught:
        FlameContext()
    assert caught.value.code == FlameErrorCode.INVALID_CONFIG
