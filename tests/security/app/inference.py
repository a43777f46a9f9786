import subprocess
from pathlib import Path

from flamepy.lease import BaseApp, BaseAppInput, BaseAppOutput, File


class Script(BaseAppInput):
    script: str


class Printed(BaseAppOutput):
    printed: str


class Document(BaseAppInput):
    file: File


class Shouted(BaseAppOutput):
    file: File


class App(BaseApp):
    def bash(self, request: Script) -> Printed:
        done = subprocess.run(["bash", "-c", request.script], stdout=subprocess.PIPE, text=True)
        return Printed(printed=done.stdout)

    def shout(self, request: Document) -> Shouted:
        Path("shouted.txt").write_text(Path(request.file.path).read_text().upper())
        return Shouted(file=File(path="shouted.txt"))
