"""The Runner of the published flamepy 0.6.0, unchanged, against our cluster and beside our Runner."""

import textwrap

import pytest
from flamepy.runner import Runner, SessionContext
from flamepy.util import short_name
from harness import ROOT

PUBLISHED_PYTHON = ROOT / ".venvs/published/bin/python"
PREAMBLE = """
import flamepy
from flamepy.runner import Runner, SessionContext, get_data
assert not hasattr(flamepy, "Executor"), "this is not the published package"
"""


@pytest.fixture
def published(cluster, tmp_path, monkeypatch):
    """Runs a script with the published package, in a directory that it then packs."""
    assert PUBLISHED_PYTHON.exists(), (
        "make it with: uv venv .venvs/published && uv pip install -p .venvs/published flamepy==0.6.0"
    )
    (project := tmp_path / "project").mkdir()
    monkeypatch.chdir(project)

    def run(source):
        (project / "main.py").write_text(PREAMBLE + textwrap.dedent(source))
        return cluster.run(PUBLISHED_PYTHON, "main.py", env={"HOME": str(tmp_path)}).stdout

    return run


def test_functions_classes_instances_references_and_failures(published, tmp_path):
    (tmp_path / "project/sibling.py").write_text("def add(left, right): return left + right")
    published("""
        import sibling

        class Counter:
            total = 0
            def add(self, amount):
                self.total += amount
                if amount < 0:
                    raise ValueError("no going back")
                return self.total

        with Runner("published") as runner:
            add, counter = runner.service(sibling.add), runner.service(Counter())
            futures = [add(number, right=runner.put_object(10)) for number in range(20)]
            assert runner.get(futures) == list(range(10, 30))
            assert add(futures[0], futures[1]).get() == 21
            assert len(list(runner.select(futures))) == 20
            assert runner.service(Counter, autoscale=False).add(5).get() == 5
            assert counter.add(1).get() == 1
            try:
                counter.add(-1).get()
                raise AssertionError("it did not fail")
            except flamepy.FlameError as error:
                assert error.message == "no going back", error
            assert counter.add(2).get() == 3
            first = next(iter(counter._session.list_tasks()))
            assert get_data(first.input)["method"] == "add" and get_data(first.output)["result"] == 1
        assert flamepy.get_application("published") is None
    """)


def test_a_published_task_can_nest(published):
    published("""
        class Countdown:
            _session_context = SessionContext("published-countdown")
            def run(self, steps):
                if not steps:
                    return 0
                with Runner("published-nested") as inner:
                    return 1 + inner.service(Countdown).run(steps - 1).get()

        with Runner("published-nested") as runner:
            assert runner.service(Countdown).run(3).get() == 3
    """)


def test_the_published_runner_joins_our_session_and_reads_our_tasks(published):
    class Notes(list):
        _session_context = SessionContext(short_name("notes"))

    with Runner("mixed") as runner:
        notes = runner.service(Notes())
        notes.append("ours")
        ref = notes.copy().ref()
        published(f"""
            class Notes(list):
                _session_context = SessionContext({notes._session.id!r})

            assert flamepy.get_object(flamepy.{ref!r}) == ["ours"]
            with Runner("mixed") as runner:
                notes = runner.service(Notes())
                append, copy = notes._session.list_tasks()
                assert get_data(append.input)["args"] == ("ours",)
                assert get_data(copy.output)["result"] == ["ours"]
                notes.append("theirs").wait()
                assert notes.copy().get() == ["ours", "theirs"]
        """)
        assert notes.copy().get() == ["ours", "theirs"]


def test_the_published_self_check(published, cluster, tmp_path):
    done = cluster.run(PUBLISHED_PYTHON, "-m", "flamepy.runner", env={"HOME": str(tmp_path)})
    assert "Flame Runner cluster e2e passed" in done.stdout
