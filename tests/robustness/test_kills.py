"""Runs that are killed, interrupted, out of disk space or concurrent. An event index counts a run's
accesses to its directory, so a seed gives the same events on any machine."""

import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from mosesplugin.cli import main
from mosesplugin.io.transaction import Transaction
from mosesplugin.pipeline.stages import tables as table_stage
from mosesplugin.pipeline.train import run as train_run
from mosesplugin.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

COMMANDS = {
    "train": "train -corpus c -f es -e en -root-dir out -lm 0:3:c.en -reordering msd-fe "
    "--write-extract --threads 1",
    "experiment": "experiment x.toml --out out --threads 1",
}
EXPERIMENT = """\
lm_order = 2
tuning = { runs = 1, iterations = 1, n_best = 5 }
search.pop_limit = 5
scores = { metrics = ["bleu"], resamples = 100 }
corpus.c = { train = ["c.es", "c.en"], dev = ["test.es", "test.en"] }
test.t = ["test.es", "test.en"]
baseline.symmetrization = "grow-diag"
system.ours = {}
"""
LAST = {"train": "out/model/moses.ini", "experiment": "out/results.json"}

each_command = pytest.mark.parametrize("command", COMMANDS)


@pytest.fixture(autouse=True)
def corpus(write, sample, tmp_path, monkeypatch, frozen_clock):
    monkeypatch.chdir(tmp_path)
    for language, side in zip(("es", "en"), sample, strict=True):
        lines = [" ".join(words) + "\n" for words in side[:34]]
        write(f"c.{language}", "".join(lines[:30]))
        write(f"test.{language}", "".join(lines[30:]))
    write("x.toml", EXPERIMENT)


def read_files():
    """All of them: records, locks and the cache too."""
    return {str(path): path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def select_results(contents):
    return {
        name: data for name, data in contents.items() if "/." not in name and "partial" not in name
    }


@pytest.fixture
def run(cli):
    return lambda command, *flags: cli(*COMMANDS[command].split(), *flags)


@pytest.fixture
def expected(run, command):
    assert run(command).status == 0
    contents = read_files()
    shutil.rmtree("out")
    return contents


def start_process(command, on_event=None, *flags):
    """The console script, in a copy of this process, which has the kernels loaded."""

    def run_script():
        moments = count()

        def watch(event, details):
            if event in ("open", "os.rename", "os.remove", "os.mkdir"):
                with suppress(TypeError):
                    if Path(details[0]).absolute().is_relative_to(Path.cwd() / "out"):
                        on_event(next(moments))

        if on_event:
            sys.addaudithook(watch)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.argv = ["mosesplugin", *COMMANDS[command].split(), *flags]
        main.run()

    process = multiprocessing.get_context("fork").Process(target=run_script)
    process.start()
    return process


def wait_for_exit(process):
    process.join()
    return process.exitcode


def sample_events(command, number):
    touched = multiprocessing.RawValue("i")
    assert (
        wait_for_exit(
            start_process(command, lambda event_index: setattr(touched, "value", event_index))
        )
        == 0
    )
    shutil.rmtree("out")
    return random.Random(command).sample(range(touched.value), number)


def run_until_signal(command, event_index, number, *flags):
    return wait_for_exit(
        start_process(
            command, lambda now: now == event_index and os.kill(os.getpid(), number), *flags
        )
    )


@each_command
def test_rerun_after_kill_writes_same_bytes(run, command, expected):
    resumed = 0
    for event_index in sample_events(command, 20):
        assert run_until_signal(command, event_index, signal.SIGKILL) == -signal.SIGKILL
        assert select_results(read_files()).items() <= expected.items(), event_index
        status, _, err = run(command)
        assert (status, read_files().keys() ^ expected.keys()) == (0, set()), event_index
        assert read_files() == expected, event_index
        resumed += "resuming" in err or "reused" in err
        shutil.rmtree("out")
    assert resumed >= 5


@each_command
def test_rerun_after_full_disk_writes_same_bytes(run, command, expected, small_disk):
    sizes = sorted({len(data) for data in expected.values()} - {0})
    for size in [*random.Random(1).sample(sizes, 5), sizes[-1]]:
        with small_disk(size - 1):
            status, _, err = run(command)
        assert (status, "cannot write" in err, Path(LAST[command]).exists()) == (1, True, False)
        assert select_results(read_files()).items() <= expected.items()
        assert not list(Path("out").rglob("*.partial"))
        assert (run(command).status, read_files()) == (0, expected), size
        shutil.rmtree("out")


@each_command
def test_interrupted_run_removes_partial_files(run, command, expected):
    numbers = [signal.SIGINT, signal.SIGTERM] * 3
    for event_index, number in zip(sample_events(command, len(numbers)), numbers, strict=True):
        assert run_until_signal(command, event_index * 3 // 4, number, "--threads", "3") == 130
        assert not [name for name in read_files() if "partial" in name]
        assert (run(command).status, read_files()) == (0, expected), event_index
        shutil.rmtree("out")


STUCK = """
import hashlib, os, signal, sys, threading, time
from mosesplugin.cli.commands import language_model
from mosesplugin.cli import main
from mosesplugin.io.writing import open_atomic

def write():
    with open_atomic("out/x"):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(600)

def run(_):
    threading.Timer(0.1, write).start()
    {}

language_model.run_lm, sys.argv = run, ["mosesplugin", "lm", "c.en"]
main.run()
"""


@pytest.mark.parametrize(
    "work", ["time.sleep(600)", "hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)"]
)
def test_interruption_does_not_wait_for_blocked_thread_or_native_call(work):
    done = subprocess.run(
        [sys.executable, "-c", STUCK.format(work)], capture_output=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (130, b"mosesplugin: error: interrupted\n")
    assert read_files() == {}


@each_command
def test_concurrent_runs_in_one_directory(run, command, expected):
    """A second `experiment` waits. A second `train` gives way, and then the first may, too."""
    for _ in range(3):
        statuses = set(map(wait_for_exit, [start_process(command) for _ in range(3)]))
        assert statuses <= {0, 1} if command == "train" else statuses == {0}
        if 0 not in statuses:
            run(command)
        assert read_files() == expected
        shutil.rmtree("out")


def test_resume_requires_same_settings_and_files(run, monkeypatch, write):
    def interrupt(*_):
        raise KeyboardInterrupt

    flags = ["--refine", "dictionary", "--dictionary", write("words", "sopa\tsoup\n")]
    for name, more, step in [
        (None, ["--threads", 2, "--memory", "1G"], 5),
        (None, ["--max-tokens", 8], None),
        ("c.es", [], None),
        ("words", [], None),
        ("out/model/aligned.posterior", [], 1),
        ("out/model/lex.e2f", [], 3),
    ]:
        shutil.rmtree("out", ignore_errors=True)
        with monkeypatch.context() as patch:
            patch.setattr(table_stage, "write_tables_from_counts", interrupt)
            assert run("train", *flags).status == 130
        if name:
            write(name, " " + Path(name).read_text("utf-8"))
        status, _, err = run("train", *flags, *more)
        assert (status, "resuming" in err, "step 1, prep" in err) == (0, bool(step), not step), name
        assert step is None or f"resuming after step {step}," in err
    assert "resuming" not in run("train", *flags).err


@pytest.mark.parametrize(
    "flags",
    [
        ["--recommended"],
        ["--recommended", "--refine", "dictionary", "--dictionary", "words"],
        ["--phrase-method", "weighted", "--aligner", "ibm1"],
        ["--phrase-method", "examples"],
    ],
)
def test_phrase_methods_resume_without_aligning(run, monkeypatch, write, flags):
    def interrupt(*_):
        raise KeyboardInterrupt

    write("words", "sopa\tsoup\n")
    aligned, expected = run("train", *flags).err.count("aligning"), read_files()
    functions = "count_links", "count_phrases", "write_tables_from_counts"
    for step, name in enumerate(functions, 3):
        shutil.rmtree("out")
        with monkeypatch.context() as patch:
            patch.setattr(train_run if step == 3 else table_stage, name, interrupt)
            assert run("train", *flags).status == 130
        status, _, err = run("train", *flags)
        assert (status, f"resuming after step {step}," in err) == (0, True)
        assert err.count("aligning") == aligned - 1  # After a refiner, the method aligns by itself.
        assert read_files() == expected


@pytest.mark.parametrize("command", ["train"])
def test_overlapping_steps_give_same_files_and_errors(run, expected, monkeypatch):
    def fail(*_):
        raise InputError("no room")

    monkeypatch.setattr(train_run, "_MIN_TOKENS_TO_OVERLAP", 0)
    with monkeypatch.context() as patch:
        patch.setattr(train_run, "write_a3", fail)
        status, _, err = run("train", "--threads", 2)
    assert (status, "no room" in err) == (1, True)
    assert not [name for name in select_results(read_files()) if "model/" in name]
    shutil.rmtree("out")
    status, _, err = run("train", "--threads", 2)
    assert (status, "beside other steps" in err, read_files()) == (0, True, expected)


def test_stale_file_is_detected_after_interruption_at_commit(run, monkeypatch, write):
    def commit_and_stop(transaction):
        paths = list(transaction.staged)
        commit(transaction)
        if any(path.parent.name == "model" for path in paths):
            raise KeyboardInterrupt

    commit = Transaction.commit
    monkeypatch.setattr(Transaction, "commit", commit_and_stop)
    assert run("train").status == 130
    write("c.es", Path("c.es").read_text("utf-8").replace("la", "el"))
    assert "c.es, which has changed since" in run("train", "-first-step", 4).err


@pytest.mark.parametrize("command", ["train"])
@pytest.mark.parametrize("earlier_flags", [[], ["--max-tokens", 8]])
def test_kill_over_earlier_model_keeps_it_and_resumes(run, command, expected, earlier_flags):
    event_indexes, resumed_count = sample_events(command, 6), 0
    assert run(command, *earlier_flags).status == 0
    earlier = select_results(read_files())
    shutil.move("out", "earlier")
    for event_index in event_indexes:
        shutil.copytree("earlier", "out")
        run_until_signal(command, event_index, signal.SIGKILL)
        files = select_results(read_files())
        assert files in (earlier, select_results(expected)) or LAST[command] not in files
        status, _, err = run(command)
        assert (status, select_results(read_files())) == (0, select_results(expected)), event_index
        assert not [name for name in read_files() if "pending-" in name]
        resumed_count += "resuming" in err
        shutil.rmtree("out")
    assert resumed_count >= 2


@pytest.mark.parametrize("flags", [[], ["--recommended"]])
def test_pending_steps_are_reused_over_earlier_model(run, monkeypatch, flags):
    def interrupt(*_):
        raise KeyboardInterrupt

    assert run("train", *flags).status == 0
    expected = read_files()
    assert run("train", *flags, "--max-tokens", 8).status == 0
    earlier = select_results(read_files())
    with monkeypatch.context() as patch:
        patch.setattr(table_stage, "write_tables_from_counts", interrupt)
        assert run("train", *flags).status == 130
    assert select_results(read_files()) == earlier != select_results(expected)
    status, _, err = run("train", *flags)
    assert (status, "resuming after step 5," in err, "aligning" in err) == (0, True, False)
    assert read_files() == expected
