"""No job overwrites an input, or leaves new outputs beside old ones."""

import inspect
import io
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from itertools import count
from pathlib import Path

import pytest

import mosesplugin
from mosesplugin.cli.shims import CALL_FLAG
from mosesplugin.io.reading import read_lines
from mosesplugin.io.transaction import open_transaction
from mosesplugin.io.writing import replace_directory, write_lines
from mosesplugin.runtime.errors import InputError
from mosesplugin.runtime.parallel.executor import map_shards

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

EFLOMAL = f"shims {CALL_FLAG} eflomal-align eflomal-align -s c.es -t c.en --overwrite"
TRAIN = "train -corpus c -f es -e en -root-dir w -lm 0:2:lm.arpa --threads 1"
TWO_OUTPUTS = [
    "prepare c.es c.en -o {} {}",
    "sentences c.es c.en -o {} {} --min-probability 0",
    "select c.es c.en --domain c.es c.en --keep 5 --selected {} {} -o /dev/null",
    "align c.es c.en --save-model {} -o {}",
    "align c.es c.en --forward {} --reverse {} -o /dev/null",
    "decode -f w/model/moses.ini -i c.es -n-best-list {} 2 -o {}",
    "ebmt c.es c.en -i c.es --save-base {} -o {}",
    EFLOMAL + " -f {} -r {}",
]


@pytest.fixture(autouse=True)
def corpus(write, sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, side in zip(("es", "en"), sample, strict=True):
        write(f"c.{language}", "".join(" ".join(words) + "\n" for words in side[:20]))


@pytest.fixture
def model(cli):
    assert cli("lm", "c.en", "--order", 2, "-o", "lm.arpa").status == 0
    assert cli(*TRAIN.split()).status == 0


def read_files(directory="."):
    return {str(path): path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", TWO_OUTPUTS)
@pytest.mark.parametrize("outputs", [("old", "/dev/full"), ("/dev/full", "old")])
def test_write_error_in_one_output_keeps_the_other(cli, model, write, command, outputs):
    write("old", "old\n")
    before = read_files()
    outcome = cli(*command.format(*outputs).split())
    assert (outcome.status, "No space left" in outcome.err) == (1, True), outcome.err
    assert read_files() == before


def test_write_error_in_python_keeps_the_other_side(write):
    write("old", "old\n")
    for output in ("old", "/dev/full"), ("/dev/full", "old"):
        with pytest.raises(InputError, match="No space left"):
            mosesplugin.prepare_corpus("c.es", "c.en", output=output)
        assert Path("old").read_text() == "old\n"


def test_public_functions_with_an_output_open_a_transaction():
    functions = filter(inspect.isfunction, (getattr(mosesplugin, x) for x in mosesplugin.__all__))
    writers = [
        one for one in functions if {"output", "folder"} & {*inspect.signature(one).parameters}
    ]
    assert len(writers) > 10
    assert [one.__name__ for one in writers if not hasattr(one, "__wrapped__")] == []


@pytest.mark.parametrize(
    "command",
    ["decode -f w/model/moses.ini", "lm --order 2", "score -r c.es --metrics bleu", "prepare -"],
)
def test_output_cannot_replace_redirected_stdin(cli, model, monkeypatch, command):
    before = read_files()
    with Path("c.en").open() as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        outcome = cli(*command.split(), "-o", "c.en")
    assert (outcome.status, "also an input" in outcome.err) == (1, True), outcome.err
    assert read_files() == before


@pytest.mark.parametrize(
    "command",
    [
        f"{TRAIN} -config lm.arpa",
        f"{TRAIN} -first-step 9 -config w/model/phrase-table.gz",
        f"{TRAIN} -config symbolic",
        "lm c.en -o symbolic",
        "lm c.en -o hard",
        "decode -f w/model/moses.ini -i c.es -o lm.arpa",
        "tune c.es c.en -f w/model/moses.ini -o w/model/phrase-table.gz",
    ],
)
def test_output_cannot_replace_a_linked_or_indirect_input(cli, model, command):
    Path("symbolic").symlink_to("c.en")
    Path("hard").hardlink_to("c.en")
    before = {name: data for name, data in read_files().items() if "/." not in name}
    outcome = cli(*command.split())
    assert (outcome.status, "also an input" in outcome.err) == (1, True), outcome.err
    assert before.items() <= read_files().items()


def test_configuration_may_replace_a_dummy_language_model(cli, model, write):
    write("dummy", "")
    for _ in range(2):
        words = TRAIN.replace("lm.arpa", "dummy").split()
        assert cli(*words, "-first-step", 9, "-config", "dummy").status == 0
        assert "[feature]" in Path("dummy").read_text()


def test_input_is_protected_when_another_thread_reads_it_after_the_write():
    before = read_files()

    @open_transaction()
    def run_job():
        write_lines("c.en", ["new"])
        list(map_shards(lambda path: list(read_lines(path)), ["c.es", "c.en"], 2))

    with pytest.raises(InputError, match="also an input"):
        run_job()
    assert read_files() == before


def run_with_signal(job, rename_index, signal_number):
    """Run `job` in a child process that gets a signal just before one of its renames."""

    def run_child():
        indexes = count()

        def send_signal(event, _):
            if event == "os.rename" and next(indexes) == rename_index:
                signal.raise_signal(signal_number)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.addaudithook(send_signal)
        sys.stderr = io.StringIO()
        job()

    process = multiprocessing.get_context("fork").Process(target=run_child)
    process.start()
    process.join()
    return process.exitcode


def write_directory(content, names=("table", "sub/lm", "moses.ini")):
    with replace_directory("out", "test", "moses.ini") as directory:
        for name in names:
            write_lines(directory.staging / name, [content])


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_signal_at_any_rename_never_mixes_old_and_new_files(signal_number):
    for rename_index in count():
        write_directory("old")
        status = run_with_signal(lambda: write_directory("new"), rename_index, signal_number)
        contents = [data for name, data in read_files("out").items() if "/." not in name]
        if status == 0:
            break
        assert len(set(contents)) <= 1
        if signal_number == signal.SIGINT or Path("out/moses.ini").exists():
            assert contents == [b"old\n"] * 3
    assert (contents, rename_index > 6) == ([b"new\n"] * 3, True)


def test_directory_loses_obsolete_files_and_keeps_those_of_the_user(write):
    write_directory("old", ["sub/lm", "edited", "moses.ini"])
    write("out/notes", "mine")
    write("out/edited", "mine")
    write_directory("new", ["table", "moses.ini"])
    names = {path.name for path in Path("out").iterdir()}
    assert names == {".manifest.json", "edited", "moses.ini", "notes", "table"}
    before = read_files()
    with pytest.raises(InputError, match="notes: it exists"):
        write_directory("newer", ["notes", "moses.ini"])
    assert read_files() == before


def test_second_writer_of_a_directory_waits_for_the_first():
    second = threading.Thread(target=write_directory, args=["second"])
    with replace_directory("out", "test", "moses.ini") as directory:
        write_lines(directory.staging / "first", ["first"])
        second.start()
        second.join(0.2)
        assert second.is_alive()
    second.join()
    assert [data for name, data in read_files("out").items() if "/." not in name] == [
        b"second\n"
    ] * 3


def test_concurrent_commits_leave_the_files_of_one_run():
    @open_transaction()
    def write_sides(content):
        for name in "abcdef":
            write_lines(f"out/{name}", [str(content)])

    for _ in range(10):
        list(map_shards(write_sides, range(4), 4))
        assert (len(read_files("out")), len(set(read_files("out").values()))) == (6, 1)


def test_caller_reads_the_output_through_its_open_handle(cli):
    with tempfile.NamedTemporaryFile("w+", dir=".") as links:
        assert cli(*EFLOMAL.split(), "-f", links.name).status == 0
        assert len(links.readlines()) == 20
        if Path("/proc/self/fd").exists():
            write_lines(links.name, ["again"])
            assert os.pread(links.fileno(), 100, 0) == b"again\n"


def test_reader_of_a_replaced_file_keeps_the_old_content(write):
    with write("model", "old\n").open() as reader:
        write_lines("model", ["new"])
        assert reader.read() == "old\n"


def test_saving_to_a_buffer_is_rejected_without_a_stray_file():
    before = read_files()
    with pytest.raises(TypeError):
        mosesplugin.build_language_model("c.en", io.BytesIO())
    assert read_files() == before


def test_training_resumes_past_damaged_probabilities(cli, model, monkeypatch):
    words = [*TRAIN.replace("-dir w", "-dir v").split(), "--recommended"]

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("mosesplugin.pipeline.train.run._TrainingRun.make_tables", interrupt)
        assert cli(*words).status == 130
    (probabilities,) = Path("v/model").glob(".*.probabilities")
    os.truncate(probabilities, 500)
    outcome = cli(*words)
    assert (outcome.status, "resuming after step 1" in outcome.err) == (0, True), outcome.err
