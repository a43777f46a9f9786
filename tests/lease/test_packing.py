"""Which of an app's files are deployed, and how the app finds them."""

import pytest
from lease.support import deploy, write_app

FILES_APP = """
    import os
    from pathlib import Path
    from pydantic import BaseModel
    from flamepy.lease import BaseApp

    AT_IMPORT = Path("greeting.txt").read_text()

    class Request(BaseModel):
        spoil: bool = False

    class Seen(BaseModel):
        at_import: str
        own: dict[str, str]
        shared: dict[str, str]

    def texts(root):
        files = (path for path in root.rglob("*") if path.is_file() and path.suffix != ".pyc")
        return {str(path.relative_to(root)): path.read_text()[:20] for path in files}

    class App(BaseApp):
        def run(self, request: Request) -> Seen:
            assert Path(__file__).parent != Path.cwd()
            assert not os.path.exists("__pycache__")
            if request.spoil:
                Path("greeting.txt").write_text("spoilt")
                Path("common/new.txt").write_text("new")
            package = Path(os.environ["FLAME_APP_DIR"])
            return Seen(at_import=AT_IMPORT, own=texts(Path()), shared=texts(package))
"""


def test_ignored_files_and_secrets_stay_behind_and_are_named(apps, client, tmp_path):
    files = dict.fromkeys(["greeting.txt", ".env", ".env.public", "run.log", "notes.md"], "")
    rules = {".gitignore": "*.log\n", ".flameignore": "notes.md\n!.env.public\n"}
    done = deploy(apps, write_app(tmp_path / "app", "tidy", FILES_APP, **files, **rules))
    assert ".env (may hold secrets); run.log (.gitignore); notes.md (.flameignore)" in done.stderr
    seen = client.run({"app": "tidy"}).output
    assert set(seen["shared"]) == {"inf.yml", "inference.py", "greeting.txt", ".env.public", *rules}
    assert seen["own"] == seen["shared"]


@pytest.mark.parametrize("isolation", ["none", "sandbox"])
def test_each_session_has_its_own_copy_of_the_files(apps, client, tmp_path, isolation):
    name = f"copies-{isolation}"
    files = {"inf.yml": f"name: {name}\nisolation: {isolation}\n", "greeting.txt": "hello"}
    app = write_app(tmp_path / "app", name, FILES_APP, **files)
    (tmp_path / "common").mkdir()
    (tmp_path / "common/big.txt").write_text("x" * (2 << 20))
    (app / "common").symlink_to("../common")
    deploy(apps, app)
    with client.session(name) as first:
        spoilt = first.call({"spoil": True}).output
        with client.session(name) as second:
            fresh = second.call({}).output
    assert (fresh["at_import"], fresh["own"]["common/big.txt"]) == ("hello", "x" * 20)
    assert fresh["own"] == fresh["shared"] == spoilt["shared"]
    assert spoilt["own"] == fresh["own"] | {"greeting.txt": "spoilt", "common/new.txt": "new"}
