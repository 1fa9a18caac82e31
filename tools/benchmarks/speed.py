"""Time and memory beside the peers: every figure of docs/speed.md. It takes about 25 minutes.

It needs the extras `peers` and `dask`, fast_align on PATH, and a built Moses tree named by
MOSESPLUGIN_MOSES. Whole processes are timed on two threads, so leave the machine otherwise idle. A
short job of mosesplugin runs three times and gives its median.
"""

import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from string import ascii_lowercase
from unittest.mock import patch

import numpy as np
import psutil

from mosesplugin import Aligner, read_corpus
from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.links.reading import read_directions, read_links
from mosesplugin.formats.text import format_text, read_text
from mosesplugin.io.reading import FilePath, read_blocks, read_lines
from mosesplugin.io.writing import write_blocks, write_lines
from mosesplugin.pipeline.cache_keys import compute_digest
from tools.benchmarks import limits, tables
from tools.benchmarks.peers import get_link_paths, measure_eflomal, measure_fast_align
from tools.common import (
    MOSESPLUGIN,
    Measurement,
    add_names_argument,
    create_parser,
    find_moses_directory,
    get_data_directory,
    measure_process,
)
from tools.corpora import GoldSet, load_gold_set

# The stem in the data directory, the source language, and the number of pairs (None for all).
_CORPORA = {
    "kyoto-500": ("kyoto/train50k", "ja", 500),
    "kyoto-10k": ("kyoto/train50k", "ja", 10_000),
    "kyoto": ("kyoto/train50k", "ja", None),
    "kyoto-200k": ("kyoto/full", "ja", 200_000),
    "kyoto-full": ("kyoto/full", "ja", None),
    "hansards": ("hansards/train", "fr", None),
}
_COPIES = 25

_SCRATCH = tempfile.TemporaryDirectory()
_DIRECTORY = Path(_SCRATCH.name)
_LINKS, _MODEL_ROOT = _DIRECTORY / "links", _DIRECTORY / "root"


@cache
def write_corpus(name: str) -> tuple[Path, Path]:
    """Write the corpus `name` as the plain files NAME.f and NAME.e, and return their paths. The
    corpus `grown` has over ten million pairs."""
    paths = _DIRECTORY / f"{name}.f", _DIRECTORY / f"{name}.e"
    for side, path in enumerate(paths):
        if name == "grown":
            write_grown_corpus(write_corpus("kyoto-full")[side], _COPIES, path)
        else:
            stem, language, size = _CORPORA[name]
            input_path = get_data_directory() / f"{stem}.{(language, 'en')[side]}.gz"
            write_lines(path, islice(read_lines(input_path), size))
    return paths


def measure_align(name: str, *flags: str) -> Measurement:
    files = [*map(str, write_corpus(name)), "-o", str(_LINKS)]
    return measure_process([*MOSESPLUGIN, "align", *files, "--threads", "2", *flags])


def measure_train(name: str, *flags: str) -> Measurement:
    """Measure steps 1 to 9 on the corpus `name`, in an empty root directory."""
    stem, model = write_corpus(name)[0].with_suffix(""), _DIRECTORY / "lm"
    model.touch()
    shutil.rmtree(_MODEL_ROOT, ignore_errors=True)
    if "--recommended" not in flags:
        flags += "-alignment", "grow-diag-final-and", "-reordering", "msd-bidirectional-fe"
    return measure_process(
        [
            *(*MOSESPLUGIN, "train", "-corpus", str(stem), "-f", "f", "-e", "e"),
            *("-root-dir", str(_MODEL_ROOT), "-lm", f"0:3:{model}", "-cores", "2", *flags),
        ]
    )


def measure_median(run: Callable[[], Measurement]) -> Measurement:
    return sorted(run() for _ in range(3))[1]


def print_row(label: str, measurement: Measurement, remark: str = "") -> Measurement:
    print(f"{label:44}{measurement}  {remark}", flush=True)
    return measurement


_MAX_RARE_COUNT = 50


def write_grown_corpus(path: FilePath, copy_count: int, output: FilePath) -> None:
    """Write `copy_count` copies of the text at `path` to `output`. It is for timing only.

    Each copy changes the first and last letters of some rare words, so that the vocabulary grows as
    the square root of the text (Heaps' law).
    """
    text = read_text(path)
    write_blocks(
        output, (block for copy in _iter_copies(text, copy_count) for block in format_text(copy))
    )


def _iter_copies(text: Text, copy_count: int) -> Iterator[Text]:
    yield text
    rare = np.flatnonzero(text.count_words() <= _MAX_RARE_COUNT)
    for copy in range(1, copy_count):
        rng, words = np.random.default_rng(copy), list(text.vocabulary.words)
        new_word_count = round(len(words) * ((copy + 1) ** 0.5 - copy**0.5))
        for word in rng.permutation(rare)[:new_word_count].tolist():
            ends = [ascii_lowercase[letter] for letter in rng.integers(0, 26, 2)]
            words[word] = words[word].join(ends)
        yield Text(Vocabulary(words), text.tokens, text.offsets)


_CORPUS = "kyoto-200k"
_JOBS: dict[str, Callable[..., Measurement]] = {"align": measure_align, "train": measure_train}
_SAMPLE_SECONDS = 0.1
_SINGLE_CORE_LOAD = 1.25


@dataclass
class _Usage:
    single_core_seconds: float = 0
    peak_disk_bytes: int = 0


@contextmanager
def _watch_usage() -> Iterator[_Usage]:
    """Record for how long the machine has only one busy core, and the peak growth of the disk."""
    usage, done, used = _Usage(), threading.Event(), shutil.disk_usage(_DIRECTORY).used

    def watch() -> None:
        psutil.cpu_percent()
        while not done.wait(_SAMPLE_SECONDS):
            cores = psutil.cpu_percent() * (os.cpu_count() or 1) / 100
            usage.single_core_seconds += _SAMPLE_SECONDS * (cores < _SINGLE_CORE_LOAD)
            usage.peak_disk_bytes = max(
                usage.peak_disk_bytes, shutil.disk_usage(_DIRECTORY).used - used
            )

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield usage
    finally:
        done.set()


def _hash_outputs(job: str) -> list[str]:
    return list(
        map(compute_digest, [_LINKS] if job == "align" else sorted(_MODEL_ROOT.glob("model/*.gz")))
    )


@cache
def _measure_on_threads(job: str, *flags: str) -> tuple[Measurement, list[str]]:
    write_corpus(_CORPUS)
    with _watch_usage() as usage:
        measurement = _JOBS[job](_CORPUS, *flags)
    serial = (2 * measurement.seconds - measurement.cpu_seconds) / measurement.cpu_seconds
    remark = f"serial fraction {serial:.1%}; {usage.single_core_seconds:.1f} s on one core"
    return print_row(f"{_CORPUS}, {' '.join([job, *flags])}", measurement, remark), _hash_outputs(
        job
    )


def _compare_with_threads(job: str, *flags: str) -> tuple[Measurement, str]:
    baseline, expected = _measure_on_threads(job)
    measurement = _JOBS[job](_CORPUS, *flags)
    same = "the same" if _hash_outputs(job) == expected else "DIFFERENT"
    return measurement, f"{measurement.seconds / baseline.seconds:.2f}× the time, {same} bytes"


def benchmark_serial_fraction() -> None:
    _measure_on_threads("align")
    _measure_on_threads("train", "--recommended")


def benchmark_cluster() -> None:
    """Two workers share the cores with the command and the scheduler, whose fraction of the CPU
    time limits a cluster. The scheduler runs in this process."""
    from distributed import LocalCluster

    for job in _JOBS:
        _measure_on_threads(job)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": "ERROR"}
    # Dask sets OMP_NUM_THREADS in this process, which would leave the peers one thread.
    with (
        patch.dict(os.environ),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
    ):
        flags = "--scheduler", local.scheduler_address
        workers = [psutil.Process(nanny.pid) for nanny in local.workers.values()]

        def get_cpu_seconds() -> tuple[float, float]:
            return time.process_time(), sum(sum(worker.cpu_times()[:2]) for worker in workers)

        measure_train("kyoto-500", *flags)
        for job in _JOBS:
            before = get_cpu_seconds()
            measurement, remark = _compare_with_threads(job, *flags)
            scheduler, working = (
                now - then for now, then in zip(get_cpu_seconds(), before, strict=True)
            )
            overhead = 1 - working / (working + scheduler + measurement.cpu_seconds)
            remark += f"; workers {working:.1f} CPU s; driver and scheduler {overhead:.1%}"
            print_row(f"{_CORPUS}, {job} --scheduler", measurement, remark)


def benchmark_memory() -> None:
    print_row(f"{_CORPUS}, train --memory 1G", *_compare_with_threads("train", "--memory", "1G"))


def benchmark_growth() -> None:
    for name in "kyoto-full", "grown":
        blocks = read_blocks(write_corpus(name)[1])
        tokens = sum(block.count(b" ") + block.count(b"\n") for block in blocks)
        with _watch_usage() as usage:
            measurement = measure_align(name, "--memory", "4G")
        disk = max(usage.peak_disk_bytes - _LINKS.stat().st_size, 0) / tokens
        remark = f"{measurement.seconds / tokens * 1e6:.2f} s a million target tokens"
        print_row(
            f"{name}, align --memory 4G", measurement, f"{remark}; {disk:.0f} bytes of disk a token"
        )


_PEERS = {"fast_align": measure_fast_align, "eflomal": measure_eflomal}


def benchmark_startup() -> None:
    print_row("--help", measure_median(lambda: measure_process([*MOSESPLUGIN, "--help"])))
    print_row("kyoto-500, align", measure_median(lambda: measure_align("kyoto-500")))
    print_row("kyoto-500, train", measure_median(lambda: measure_train("kyoto-500")))
    _print_latency()
    peer = print_row("kyoto-10k, eflomal", measure_eflomal(*write_corpus("kyoto-10k")))
    with patch.dict(os.environ, NUMBA_CACHE_DIR=str(_DIRECTORY / "cold")):
        first = measure_train("kyoto-10k")
    print_row(
        "kyoto-10k, a first train", first, f"{first.seconds / peer.seconds:.2f} of eflomal's time"
    )


def _print_latency() -> None:
    source, target = read_corpus(*write_corpus("kyoto"))
    aligner, pairs = Aligner.train(source, target), list(zip(source, target, strict=True))[::25]
    started = time.perf_counter()
    for pair in pairs:
        aligner.align(*pair)
    alone, started = (time.perf_counter() - started) / len(pairs), time.perf_counter()
    aligner.align_corpus(source, target)
    together = (time.perf_counter() - started) / len(source)
    print(f"a loaded model: {alone * 1e3:.2f} ms a pair alone, {together * 1e3:.2f} ms among many")


def benchmark_align() -> None:
    for name in "kyoto", "hansards":
        _compare_with_peers(load_gold_set(name))


def _compare_with_peers(gold: GoldSet) -> None:
    """The runs of mosesplugin come before, between and after the peers', since a machine's speed
    drifts. A peer's AER is that of its best heuristic."""
    name, files = gold.name, write_corpus(gold.name)
    runs, peers = [measure_align(name)], {}
    for peer, run in _PEERS.items():
        peers[peer] = run(*files)
        directions = read_directions(*get_link_paths(files[0]))
        rate = gold.test.compute_best_aer(directions)
        print_row(f"{name}, {peer}", peers[peer], f"AER {rate:.1f}")
        runs.append(measure_align(name))
    median = sorted(runs)[1]
    ratios = (
        f"{measurement.seconds / median.seconds:.1f}× {peer}" for peer, measurement in peers.items()
    )
    rate = gold.test.compute_aer(read_links(_LINKS))
    print_row(f"{name}, align", median, f"AER {rate:.1f}; {', '.join(ratios)}")


def benchmark_train() -> None:
    tree = find_moses_directory() or sys.exit("set MOSESPLUGIN_MOSES to a built tree")
    tables.write_inputs(_DIRECTORY)
    runs = [tables.measure_tables(_DIRECTORY)]
    moses = print_row("kyoto, Moses' steps 4 to 7", tables.measure_moses(_DIRECTORY, tree))
    middle = sorted([*runs, *(tables.measure_tables(_DIRECTORY) for _ in range(2))])[1]
    differing = tables.count_differing_lines(_DIRECTORY)
    remark = f"{moses.seconds / middle.seconds:.1f}× Moses; {differing} lines differ"
    print_row("kyoto, steps 4 to 7", middle, remark)
    pairs = [(measure_train("kyoto"), measure_train("kyoto", "--recommended")) for _ in range(3)]
    default, recommended = (sorted(runs)[1] for runs in zip(*pairs, strict=True))
    print_row("kyoto, train", default)
    ratio = recommended.seconds / default.seconds
    print_row("kyoto, train --recommended", recommended, f"{ratio:.2f}× plain train")


PARTS = {
    "start": benchmark_startup,
    "align": benchmark_align,
    "train": benchmark_train,
    "limits": limits.benchmark_limits,
    "serial": benchmark_serial_fraction,
    "cluster": benchmark_cluster,
    "memory": benchmark_memory,
    "growth": benchmark_growth,
}


def main() -> None:
    parser = create_parser(__doc__)
    add_names_argument(parser, "PART", PARTS)
    names = parser.parse_args().names
    with _SCRATCH:
        measure_align("kyoto-10k")  # These fill the compile cache.
        measure_train("kyoto-10k")
        measure_train("kyoto-10k", "--recommended")
        for name in names:
            PARTS[name]()
