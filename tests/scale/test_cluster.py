"""A real scheduler and two worker processes, on loopback."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import astuple
from importlib import import_module
from pathlib import Path

import distributed
import numpy as np
import pytest

import mosesplugin
from mosesplugin.align.agreement import aligner
from mosesplugin.corpus.distributed_text import (
    DistributedText,
    submit_text_selection,
    submit_text_slice,
)
from mosesplugin.formats import text as text_format
from mosesplugin.formats.text import read_text
from mosesplugin.io.writing import compute_checksum
from mosesplugin.phrases import counting, tables
from mosesplugin.pipeline.cache_keys import compute_digest
from mosesplugin.runtime.errors import InputError
from mosesplugin.runtime.parallel import dask_backend, dask_tasks

ROOT = Path(__file__).parents[2]
SAMPLE = Path(mosesplugin.__file__).parent / "sample"
PLUGIN = """import mosesplugin
def join(forward, reverse):
    return forward & reverse
def score(pairs):
    return pairs.source.lengths + 1
mosesplugin.register_symmetrization("mine", join)
mosesplugin.register_phrase_score("mine", lambda corpus: score)
"""


class Cluster:
    def __init__(self, stack, directory):
        self._stack, self._directory, self.workers = stack, directory, []
        scheduler = distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0"
        )
        self.address = stack.enter_context(scheduler).scheduler_address
        self._client = stack.enter_context(distributed.Client(self.address, set_as_default=False))

    def fill(self):
        """Start workers until there are two."""
        while len(self.workers) < 2:
            flags = "--nthreads 1 --no-nanny --no-dashboard --host 127.0.0.1"
            flags += " --dashboard-address 127.0.0.1:0"
            command = [sys.executable, "-m", "distributed.cli.dask_worker", self.address]
            worker = subprocess.Popen([*command, *flags.split()], cwd=self._directory)
            self._stack.callback(worker.wait)
            self._stack.callback(worker.kill)
            self.workers.append(worker)
        self._client.wait_for_workers(2, timeout=120)

    def kill_one(self):
        worker = self.workers.pop()
        worker.kill()
        worker.wait()

    def run(self, function):
        self._client.run(function)

    def count_finished_tasks(self):
        done = self._client.run(lambda dask_worker: dask_worker.state.executed_count)
        return sum(done.values())


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("workers"))


@pytest.fixture
def cluster(started):
    started.fill()
    return started


@pytest.mark.parametrize("flags", [(), ("--best",), ("-last-step", "7", "--write-extract")])
def test_train_writes_the_same_bytes(cluster, trained, flags):
    expected, before = trained("local", *flags), cluster.count_finished_tasks()
    assert trained("cluster", "--scheduler", cluster.address, *flags) == expected
    assert cluster.count_finished_tasks() > before + 20


@pytest.fixture
def small_everywhere(cluster, small_parts):
    """Use small chunks on the workers too."""

    def patch_sizes(dask_worker):
        sys.path.append(str(ROOT))
        dask_worker.patches = pytest.MonkeyPatch()
        import_module("tests.scale.conftest").reduce_chunk_sizes(dask_worker.patches)

    cluster.run(patch_sizes)
    yield
    cluster.run(lambda dask_worker: dask_worker.patches.undo())


@pytest.mark.parametrize("fraction", [0.1, 0.6, 0.9])
def test_align_survives_killed_worker(
    cluster, small_everywhere, cli, corpus, monkeypatch, fraction
):
    """In the first pass, in the last one, and while the links are found."""
    expected = cli("align", *corpus).out

    @contextmanager
    def kill_during_progress(label, total):
        done = []

        def advance(pairs):
            done.append(pairs)
            if sum(done) > fraction * total and len(cluster.workers) == 2:
                cluster.kill_one()

        yield advance

    monkeypatch.setattr(aligner, "show_progress", kill_during_progress)
    assert cli("align", *corpus, "--scheduler", cluster.address).out == expected
    assert len(cluster.workers) == 1


@pytest.mark.parametrize("stage", ["extracting phrases", "counting phrases", "writing tables"])
def test_train_survives_killed_worker(cluster, small_everywhere, trained, monkeypatch, stage):
    expected = trained("local")

    @contextmanager
    def kill_during_progress(label, total):
        yield lambda _: label == stage and len(cluster.workers) == 2 and cluster.kill_one()

    for module in counting, tables:
        monkeypatch.setattr(module, "show_progress", kill_during_progress)
    assert trained("cluster", "--scheduler", cluster.address) == expected
    assert len(cluster.workers) == 1


@pytest.mark.parametrize("is_shared", [True, False])
def test_workers_write_table_chunks_on_shared_file_system(
    cluster, trained, monkeypatch, tmp_path, is_shared
):
    def patch_write_at(dask_worker):
        dask_worker.patches = pytest.MonkeyPatch()
        if not is_shared:
            name = "mosesplugin.runtime.parallel.dask_tasks.write_at"
            dask_worker.patches.setattr(name, lambda *_: Path("no such directory").stat())

    expected, client_writes, write_at = trained("local"), [], dask_tasks.write_at
    monkeypatch.setattr(
        dask_tasks, "write_at", lambda *arguments: client_writes.append(write_at(*arguments))
    )
    cluster.run(patch_write_at)
    try:
        assert trained("cluster", "--scheduler", cluster.address) == expected
    finally:
        cluster.run(lambda dask_worker: dask_worker.patches.undo())
    assert bool(client_writes) != is_shared
    table = tmp_path / "cluster/model/phrase-table.gz"
    record = json.loads((table.parent / ".mosesplugin/phrase-table.gz.json").read_bytes())
    assert record["files"] == {table.name: compute_checksum(table)}


def test_uncompressed_table_is_written_by_the_client(cluster, cli, corpus, write):
    command = "phrases", *corpus, write("links", cli("align", *corpus).out), "-o", "-"
    expected = cli(*command).out
    assert " ||| " in expected
    assert cli(*command, "--scheduler", cluster.address).out == expected


def test_workers_read_input_and_format_every_output(
    cluster, small_everywhere, cli, corpus, tmp_path, monkeypatch, write
):
    def read_outputs(*flags):
        files = [tmp_path / name for name in ("links", "reverse", "model")]
        flags += "--dictionary", write("dictionary.tsv", "salud\thealth\nel\tthe\n")
        flags += "-o", files[0], "--reverse", files[1], "--save-model", files[2]
        assert cli("align", *corpus, "--format", "probabilities", *flags).status == 0
        applied = cli("align", *corpus, "--model", files[2], *flags[:-8]).out
        return [applied, *(file.read_bytes() for file in files)]

    expected = read_outputs()
    monkeypatch.setattr(text_format, "_CHUNK_BYTES", 5000)
    monkeypatch.setattr(text_format, "TokenizedBlock", None)  # So this process reads no chunk.
    assert read_outputs("--scheduler", cluster.address) == expected


@pytest.mark.parametrize("is_shared", [True, False])
def test_distributed_text_equals_local_text(cluster, corpus, monkeypatch, is_shared):
    expected, from_path = read_text(corpus[1]), text_format.ChunkedFile.from_path
    monkeypatch.setattr(text_format, "_CHUNK_BYTES", 500)
    if not is_shared:
        monkeypatch.setattr(
            text_format.ChunkedFile, "from_path", lambda path: from_path(path)._replace(mtime_ns=0)
        )
    with dask_backend.connect_cluster(cluster.address):
        text, lines = read_text(corpus[1]), np.arange(3, 800, 7)
        assert isinstance(text, DistributedText) == is_shared
        for future, part in (
            (submit_text_slice(text, 5, 790), expected.part(5, 790)),
            (submit_text_selection(text, lines), expected.take(lines)),
        ):
            assert compute_digest(astuple(future.get())[1:]) == compute_digest(
                [part.tokens, part.offsets]
            )
        assert text.count_words().tolist() == expected.count_words().tolist()
        assert compute_digest(text) == compute_digest(expected)


def test_checkpoints_are_portable_between_cluster_and_threads(
    cluster, small_everywhere, cli, corpus, cut_short, tmp_path
):
    expected, links = cli("align", *corpus).out, tmp_path / "links"
    command, flags = ("align", *corpus, "-o", links), ("--scheduler", cluster.address)
    cut_short(1, *command)
    cut_short(2, *command, *flags)
    assert "resuming after pass 2" in cli(*command).err
    assert links.read_text() == expected


def test_experiment_systems_run_on_workers(cluster, cli, write, tmp_path):
    lines = (SAMPLE / "health.tsv").read_text("utf-8").splitlines(keepends=True)
    for name, part in ("train", lines[:230]), ("dev", lines[230:245]), ("test", lines[245:]):
        write(f"{name}.tsv", "".join(part))
    write("idea.py", PLUGIN)
    file = write(
        "x.toml",
        'plugins = ["idea.py"]\nbaseline.symmetrization = "grow-diag"\n'
        'lm_order = 3\n[corpus.c]\ntrain = "train.tsv"\ndev = "dev.tsv"\n[test]\nt = "test.tsv"\n'
        '[system.mine]\nsymmetrization = "mine"\nphrases.scores = ["mine"]\nprepare = {}\n'
        "[system.ours]\n[tuning]\nruns = 1\niterations = 1\n[search]\npop_limit = 20\n",
    )

    def run_experiment(name, *flags):
        outcome = cli("experiment", file, "--out", tmp_path / name, *flags)
        assert outcome.status == 0, outcome.err
        text = (tmp_path / name / "results.json").read_text("utf-8")
        return json.loads(text, object_hook=lambda table: table | {"seconds": None})

    expected, before = run_experiment("local"), cluster.count_finished_tasks()
    assert run_experiment("cluster", "--scheduler", cluster.address) == expected
    assert cluster.count_finished_tasks() >= before + 3
    stages = set(tmp_path.glob("cluster/cache/*/*"))
    assert run_experiment("cluster", "--scheduler", cluster.address, "--prune") == expected
    assert set(tmp_path.glob("cluster/cache/*/*")) == stages
    write("idea.py", PLUGIN.replace("forward & reverse", "forward + reverse"))
    outcome = cli("experiment", file, "-o", tmp_path / "cluster", "--scheduler", cluster.address)
    assert "idea.py, line 3: the symmetrization 'mine' failed" in outcome.err


def test_plugin_phrase_score_runs_on_workers(cluster, cli, write):
    corpus, links = write("corpus", "a b ||| x y\n"), write("links", "0-0 1-1\n")
    command = "phrases", corpus, links, "--plugin", write("idea.py", PLUGIN), "--phrase-scores=mine"
    table = cli(*command, "--scheduler", cluster.address).out
    assert [line.split(" ||| ")[2][-2:] for line in sorted(table.splitlines())] == [
        " 3",
        " 2",
        " 2",
    ]


def test_worker_with_another_release_is_rejected(cluster, cli, write, monkeypatch):
    worker_version = mosesplugin.__version__
    monkeypatch.setattr(dask_backend, "__version__", "99")
    monkeypatch.setattr(mosesplugin, "__version__", "99")  # The scheduler runs in this process.
    outcome = cli("align", write("corpus", "a ||| b\n"), "--scheduler", cluster.address)
    assert outcome.status == 1
    assert f"needs mosesplugin 99, not: {worker_version}" in outcome.err


def test_scheduler_without_the_package_is_an_error(cluster, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"scheduler .* needs"):
        patch.setitem(sys.modules, "mosesplugin", None)  # The scheduler runs in this process.
        dask_backend.connect_cluster(cluster.address).__enter__()


def test_unreachable_scheduler_is_an_error(cli, write, monkeypatch):
    monkeypatch.setattr(dask_backend, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed_port:
        closed_port.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*closed_port.getsockname())
        outcome = cli("align", write("corpus", "a ||| b\n"), "--scheduler", address)
    assert outcome.status == 1
    assert f"cannot reach a Dask scheduler at {address}" in outcome.err
