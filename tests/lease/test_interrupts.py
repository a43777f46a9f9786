"""What a lease's app asks of the instance's loop, beyond what a Runner's service does."""

import pytest
from flamepy.lease import TaskCancelledError
from harness import eventually
from lease.support import begin, client_of, deploy, write_app

APP = """
    import asyncio, os, time
    from typing import AsyncIterator, Iterator
    from flamepy.lease import BaseApp, BaseAppInput, BaseAppOutput

    LOOP = asyncio.get_event_loop()
    events = []

    class In(BaseAppInput):
        gate: str = ""

    class Out(BaseAppOutput):
        events: list[str] = []

    def wait_for(gate):
        while not os.path.exists(gate):
            time.sleep(0.01)

    class App(BaseApp):
        def on_cancel(self):
            events.append("on_cancel")

        def report(self, request: In) -> Out:
            return Out(events=events)

        def leave_work(self, request: In) -> Iterator[Out]:
            yield Out()
            wait_for(request.gate)
            LOOP.call_soon(events.append, "background")

        def future(self, request: In) -> Out:
            return LOOP.run_in_executor(None, lambda: Out(events=["from a thread"]))

        async def blocks(self, request: In) -> AsyncIterator[Out]:
            try:
                yield Out()
                time.sleep(600)
            except BaseException as error:
                events.append(type(error).__name__)
                raise

        async def blocks_after_awaiting(self, request: In) -> Out:
            await asyncio.sleep(0)
            return self._spin()

        def _spin(self):
            yield Out()
            while True:
                pass

        def imports(self, request: In) -> Iterator[Out]:
            os.environ["GATE"] = request.gate
            yield Out()
            import slow
            time.sleep(600)

        def is_imported(self, request: In) -> Out:
            import slow
            return Out(events=[*events, *slow.runs])
"""
SLOW = """
import os, time
gate = os.environ.pop("GATE")
open(gate + ".reached", "w").close()
while not os.path.exists(gate):
    time.sleep(0.01)
runs = ["whole"]
"""


@pytest.fixture(scope="module")
def deployed(apps, tmp_path_factory):
    directory = write_app(tmp_path_factory.mktemp("interrupts"), "interrupts", APP, **{"slow.py": SLOW})
    deploy(apps, directory)
    with client_of(apps) as client:
        yield client


@pytest.fixture
def session(deployed):
    with deployed.session("interrupts") as session:
        yield session


def wait_until_cancelled(client, task_id):
    with pytest.raises(TaskCancelledError):
        client.tasks.wait(task_id)


def test_the_event_loop_runs_even_between_queued_calls(deployed, session, tmp_path):
    begin(session, "leave_work", {"gate": str(tmp_path / "gate")})
    queued = session.call("report", wait=False)
    (tmp_path / "gate").touch()
    assert deployed.tasks.wait(queued.id).output["events"] == ["background"]


def test_a_function_may_return_any_awaitable(session):
    assert session.call("future").output["events"] == ["from a thread"]


@pytest.mark.parametrize(
    ("function", "events"),
    [("blocks", ["TaskInterrupted", "on_cancel"]), ("blocks_after_awaiting", ["on_cancel"])],
)
def test_code_that_never_awaits_is_interrupted_before_on_cancel(deployed, session, function, events):
    task_id = begin(session, function)
    deployed.tasks.cancel(task_id)
    wait_until_cancelled(deployed, task_id)
    assert session.call("report").output["events"] == events


def test_an_import_is_left_to_finish(deployed, session, tmp_path):
    task_id = begin(session, "imports", {"gate": str(tmp_path / "gate")})
    eventually((tmp_path / "gate.reached").exists)
    deployed.tasks.cancel(task_id)
    (tmp_path / "gate").touch()
    wait_until_cancelled(deployed, task_id)
    assert session.call("is_imported").output["events"] == ["on_cancel", "whole"]
