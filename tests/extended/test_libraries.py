"""Scripts that use real libraries on the local cluster."""

import subprocess
import sys
import textwrap

import pytest
from harness import BIN, clean_environment, eventually


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    # With a directory or two below it, this home is too long for the path of a Unix socket.
    base = tmp_path_factory.mktemp("local")
    env = clean_environment(base / "long".ljust(120 - len(str(base)), "g"))
    yield env
    subprocess.run([BIN / "flame", "down"], env=env, check=True, capture_output=True)


@pytest.fixture
def start(env, tmp_path):
    started = []

    def start(source, **options):
        (tmp_path / "main.py").write_text(textwrap.dedent(source))
        command = [sys.executable, "main.py"]
        started.append(
            subprocess.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True, **options)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def output_of(process):
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output
    return output.splitlines()


def test_a_data_loader_has_workers_under_a_long_home(start):
    script = start("""
        import torch
        from flamepy.runner import Runner

        class Squares(torch.utils.data.Dataset):
            def __len__(self):
                return 6

            def __getitem__(self, index):
                return torch.tensor(index * index)

        def epoch():
            loader = torch.utils.data.DataLoader(Squares(), batch_size=2, num_workers=2, timeout=30)
            return [batch.tolist() for batch in loader]

        with Runner("loader") as runner:
            print(runner.service(epoch)().get())
    """)
    assert output_of(script) == ["[[0, 1], [4, 9], [16, 25]]"]


@pytest.mark.parametrize("width", [2, 50_000], ids=["small", "large"])
def test_a_kept_model_has_its_gradients_after_a_call_that_raised_and_changed_nothing(start, width):
    script = start(f"""
        import torch
        from flamepy import FlameError
        from flamepy.runner import Runner

        class Learner:
            def __init__(self):
                self.weights = torch.nn.Parameter(torch.zeros({width}))
                self.optimizer = torch.optim.SGD([self.weights], lr=1)

            def accumulate(self, batch):
                (self.weights @ batch).backward()

            def step(self):
                self.optimizer.step()
                return self.weights[0].item()

        with Runner("learner") as runner:
            learner = runner.service(Learner())
            learner.accumulate(torch.ones({width})).get()
            try:
                learner.accumulate(torch.ones(3)).get()
            except FlameError:
                print("refused")
            learner.accumulate(torch.ones({width})).get()
            print(learner.step().get())
    """)
    assert output_of(script) == ["refused", "-2.0"]


@pytest.mark.parametrize("cpus", [1, 2])
def test_libraries_have_a_thread_for_each_cpu_of_the_process(start, cpus):
    script = start(f"""
        from flamepy import ResourceRequirement
        from flamepy.runner import Runner

        def threads():
            import numba, polars, torch
            return numba.get_num_threads(), polars.thread_pool_size(), torch.get_num_threads()

        with Runner("threads") as runner:
            print(*runner.service(threads, resreq=ResourceRequirement(cpu={cpus}))().get())
    """)
    assert output_of(script) == [f"{cpus} {cpus} {cpus}"]


def test_a_progress_bar_shows_while_its_task_runs(start, tmp_path):
    shown = tmp_path / "stderr"
    with shown.open("wb") as stderr:
        script = start(
            """
            import os, time
            from flamepy.runner import Runner
            from tqdm import tqdm

            def train():
                with tqdm(total=10, desc="training", mininterval=0) as bar:
                    bar.update(3)
                    while not os.path.exists("go"):
                        time.sleep(0.01)
                return "trained"

            with Runner("progress") as runner:
                print(runner.service(train)().get())
            """,
            stderr=stderr,
        )
    eventually(lambda: b"3/10" in shown.read_bytes(), what="the bar")
    (tmp_path / "go").touch()
    assert output_of(script) == ["trained"]
