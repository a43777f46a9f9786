"""Written with flamepy.lease. Its `run` needs an input."""

from pathlib import Path

from flamepy.lease import BaseApp, BaseAppInput, BaseAppOutput, BaseAppSetup, File, Metadata


class Start(BaseAppSetup):
    total: int = 0


class Amount(BaseAppInput):
    amount: int


class Total(BaseAppOutput):
    total: int
    task_id: str | None


class Documents(BaseAppInput):
    files: list[File | int]


class Joined(BaseAppOutput):
    file: File
    count: File | int


class App(BaseApp):
    total: int = 0

    def setup(self, start: Start) -> None:
        self.total = start.total

    async def run(self, request: Amount, metadata: Metadata) -> Total:
        self.total += request.amount
        return Total(total=self.total, task_id=metadata.task_id)

    def join(self, request: Documents) -> Joined:
        Path("joined.txt").write_text("+".join(Path(file).read_text() for file in request.files))
        return Joined(file=File("joined.txt"), count=len(request.files))
