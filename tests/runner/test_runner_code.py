"""A script's code and globals, where a process pool is no yardstick. tests/differential has the rest."""

import random
import re
import threading
import warnings

import flamepy
import numpy as np
import pyarrow as pa
import pytest


def test_what_cannot_be_sent_is_refused_by_the_name_of_its_variable(local):
    done = local.run("""
        import functools, multiprocessing, sqlite3, threading, weakref, flamepy
        PIPE, _ = multiprocessing.Pipe()
        SEEN = weakref.WeakValueDictionary()
        LOCK = threading.Lock()
        LOG = open("log.txt", "w")
        class Client:
            def __init__(self):
                self.pools = {"main": [sqlite3.connect(":memory:")]}
        class Guarded:
            lock = threading.RLock()
        client = Client()
        def helper():
            return client
        def closure():
            rows = (row for row in [])
            return lambda: rows
        with flamepy.runner.Runner("refused") as runner, flamepy.Executor() as pool:
            for send in [
                lambda: runner.service(lambda: LOCK),
                lambda: runner.service(lambda: helper()),
                lambda: runner.service(Guarded),
                lambda: runner.service(closure()),
                lambda: runner.service(lambda lock=LOCK: 1),
                lambda: runner.service(client),
                lambda: runner.service(abs)(1, options={"lock": LOCK}),
                lambda: pool.submit(lambda: LOG),
                lambda: pool.map(functools.partial(print, file=LOG), []),
                lambda: pool.submit(lambda: PIPE),
                lambda: pool.submit(lambda: SEEN),
            ]:
                try:
                    send()
                except Exception as error:
                    print(error)
    """)
    assert re.findall(r"it is in `(.*?)`", done.stdout) == [
        "LOCK",
        "client.pools['main'][0]",
        "Guarded.lock",
        "rows",
        "lock",
        "Client.pools['main'][0]",
        "options['lock']",
        "LOG",
        "fn.keywords['file']",
        "PIPE",
        "SEEN._remove",
    ]
    assert "(a global variable that `helper` uses)" in done.stdout


def test_a_result_that_cannot_be_sent_names_its_part(runner):
    with pytest.raises(TypeError, match=r"it is in `result\['lock'\]`"):
        runner.service(lambda: {"lock": threading.Lock()})().get()


def test_a_function_that_is_passed_later_brings_the_globals_that_changed(scripts):
    done = scripts.run("""
        import flamepy
        RATE, SEEN = 1, []
        def scale(x):
            SEEN.append(x)
            return RATE * x, SEEN
        with flamepy.Executor(1) as pool:
            print(*pool.submit(scale, 2).result())
            RATE = 10
            print(*pool.submit(scale, 3).result())
    """)
    assert done.stdout == "2 [2]\n30 [2, 3]\n"


def test_a_changed_class_attribute_is_not_missed_in_silence(local):
    done = local.run("""
        import flamepy
        class Config:
            rate = 1
        with flamepy.Executor(1) as pool:
            for Config.rate in (1, 2, 3):
                print(pool.submit(lambda: Config.rate).result())
    """)
    assert done.stdout == "1\n1\n1\n"
    assert done.stderr.count("the caller has changed Config.rate") == 1


def test_what_tasks_cache_stays_in_their_process_and_a_result_still_reaches_another(local):
    done = local.run("""
        import subprocess, sys, threading, flamepy
        CLIENTS, MODEL = {}, None
        class Answer:
            cache = {}
            def text(self):
                return f"{len(CLIENTS)} {MODEL} {len(self.cache)}"
        def work():
            global MODEL
            MODEL = CLIENTS["a"] = Answer.cache["b"] = threading.Lock()
            return Answer()
        with flamepy.runner.Runner("cached") as runner:
            future = runner.service(work)()
            print(future.get().text(), runner.service(lambda answer: answer.text())(future).get(), flush=True)
            reader = f"from flamepy import *; print(get_object({future.ref()!r}).text())"
            subprocess.run([sys.executable, "-c", reader], check=True)
    """)
    assert done.stdout == "0 None 0 0 None 0\n0 None 0\n"


def test_reading_a_stored_object_leaves_its_class_alone(local):
    done = local.run("""
        import cloudpickle, flamepy
        from flamepy.core.cache import upload_object
        RATE = 1
        class Price:
            count = 0
            def total(self):
                return RATE
        with open("plain", "wb") as file:
            cloudpickle.dump(Price(), file)
        refs = flamepy.put_object("stored/shared", Price()), upload_object("stored/shared", "plain")
        RATE = Price.count = 10
        print([(it.total(), it.count) for it in map(flamepy.get_object, refs)])
    """)
    assert done.stdout == "[(10, 10), (10, 10)]\n"


@pytest.mark.parametrize("make", [random.Random, np.random.default_rng, np.random.RandomState])
def test_a_generator_that_many_processes_would_copy_draws_a_warning(runner, make):
    rng = make(1)

    def draw(*_):
        return rng.random()

    with flamepy.Executor(2) as executor:
        for send in (runner.service, executor.submit, lambda function: list(executor.map(function, [1]))):
            with pytest.warns(RuntimeWarning, match="`rng` .* is a random generator"):
                send(draw)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            runner.service(draw, autoscale=False)
            runner.service(lambda own: own.random())(rng).wait()
            executor.submit(lambda own: own.random(), rng).result()


def test_a_generator_draws_a_warning_whatever_its_class_and_whatever_calls_it(local):
    done = local.run("""
        import functools, random, warnings, numpy, flamepy
        class Dice(random.Random):
            pass
        dice, bits, rng = Dice(1), numpy.random.PCG64(1), random.Random(1)
        class Sampler:
            def __call__(self):
                return rng.random()
        @functools.cache
        def cached():
            return rng.random()
        with flamepy.Executor(2) as pool:
            for function in (lambda: dice.random(), lambda: bits.random_raw(), Sampler(), cached):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    pool.submit(function).result()
                print(*(str(it.message).split()[0] for it in caught))
    """)
    assert done.stdout.splitlines() == ["`dice`", "`bits`", "`rng`", "`rng`"]


@pytest.mark.parametrize("size", [10, 100_000])
def test_an_array_keeps_its_byte_order(runner, size):
    echo = runner.service(lambda value: value)
    dense = np.arange(size, dtype=">i4")
    for sent in (dense, dense[::2], np.frombuffer(dense.tobytes(), ">i4")):
        for arrived in (echo(sent).get(), echo(runner.put_object(sent)).get()):
            assert arrived.dtype == ">i4" and arrived.flags.writeable
            assert arrived.tobytes() == sent.tobytes()


@pytest.mark.parametrize("size", [10, 100_000])
def test_each_chunk_of_a_table_keeps_its_own_dictionary(runner, size):
    echo = runner.service(lambda value: value)
    chunks = [pa.array([label] * size).dictionary_encode() for label in "ab"]
    sent = pa.table({"label": pa.chunked_array(chunks)})
    assert echo(sent).get().equals(sent)
    assert echo(runner.put_object(sent)).get().equals(sent)


def test_a_large_result_is_mapped_and_can_be_written_to(runner):
    future = runner.service(np.zeros)(2_000_000)
    array = future.get()
    with open("/proc/self/maps") as maps:
        spans = [(line, *(int(it, 16) for it in line.split()[0].split("-"))) for line in maps]
    (mapping,) = [line for line, start, end in spans if start <= array.ctypes.data < end]
    assert "rw-p" in mapping and mapping.rstrip().endswith(".arrow")
    array += 1

    def bump(values):
        values += 1
        return values.sum()

    service = runner.service(bump, autoscale=False)
    assert runner.get([service(future), service(future)]) == [2_000_000] * 2
    assert (future.get().sum(), array.sum()) == (0, 2_000_000)


@pytest.mark.parametrize("size", [100_000, 1_000_000], ids=["copied", "in a memory file"])
def test_a_task_that_cannot_map_the_cache_s_files_still_gets_arrays_of_its_own(remote, size):
    done = remote.run(f"""
        import numpy as np, flamepy
        def bump(values):
            values += 1
            return int(values.sum())
        with flamepy.runner.Runner("far", isolation="sandbox") as runner:
            service, ref = runner.service(bump, autoscale=False), runner.put_object(np.zeros({size}))
            print(*runner.get([service(ref), service(ref)]))
    """)
    assert done.stdout == f"{size} {size}\n"


def test_a_sentinel_is_itself_in_results_and_in_restored_state(local):
    done = local.run("""
        import contextlib, flamepy
        MISSING = object()
        class Store:
            def __init__(self):
                self.best = MISSING
            def look(self, given):
                return self.best is MISSING, given is MISSING, MISSING
            def fail(self):
                self.changed = True
                raise ValueError
        with flamepy.runner.Runner("sentinel") as runner:
            store = runner.service(Store())
            with contextlib.suppress(ValueError):
                store.fail().get()
            print(store.look(MISSING).get() == (True, True, MISSING))
    """)
    assert done.stdout == "True\n"


def test_the_caller_is_told_of_changes_that_would_go_nowhere(local):
    done = local.run("""
        import numpy, flamepy
        out = numpy.memmap("out.bin", mode="w+", shape=3)
        class Agent:
            epsilon = 1.0
        def counter():
            count = 0
            def advance():
                nonlocal count
                count += 1
            return advance
        with flamepy.runner.Runner("nowhere") as runner:
            runner.service(lambda: out.fill(1))
            runner.service(counter())
            agent = runner.service(Agent())
            agent.epsilon = 0.1
            agent.nickname = "first"
            flamepy.runner.Runner("nowhere", dependencies=["six"])
    """)
    assert "`out` is a memmap" in done.stderr
    assert "its own copy of `count`" in done.stderr
    assert "setting epsilon on the service does not change its Agent" in done.stderr
    assert "setting nickname" not in done.stderr
    assert "joins it and does not install six" in done.stderr


def test_a_map_that_is_first_read_after_closing_says_so(runner):
    service = runner.service(abs)
    results = service.map([-1])
    service.close()
    with pytest.raises(flamepy.FlameError, match="closed before it began"):
        list(results)
