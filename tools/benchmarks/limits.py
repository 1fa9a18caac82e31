"""How far each stage is from its speed limit, on one thread and kyoto/train50k.

A limit is the stage without its most expensive part, or the library that it cannot outrun.
"""

import gzip
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from isal import igzip

from mosesplugin.align.agreement import aligner, expectation
from mosesplugin.align.agreement.model import AgreementModel
from mosesplugin.align.aligner import make_task
from mosesplugin.align.hmm.batches import make_shards
from mosesplugin.align.hmm.cells import allocate_cells, make_full_mask
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.text import read_text
from mosesplugin.io.reading import read_blocks
from mosesplugin.io.writing import GZIP_LEVEL
from mosesplugin.phrases.occurrences import EMPTY_CONTEXT
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.pipeline.stages.tables import TableStage
from tools.common import create_parser, get_data_directory, measure_cpu_time
from tools.corpora import read_corpus

# Sums and products of float32, on x86-64 and on ARM.
_VECTOR = re.compile(r"\bv?(?:mul|add)ps\b|\bf(?:mul|add)(?:\.4s|\s+v\d+\.4s)")
_SCALAR = re.compile(r"\bv?(?:mul|add)ss\b|\bf(?:mul|add)\s+s\d+")


def main() -> None:
    create_parser(__doc__).parse_args()
    benchmark_limits()


def benchmark_limits() -> None:
    path, bitext = (
        get_data_directory() / "kyoto/train50k.ja.gz",
        read_corpus("kyoto/train50k", "ja"),
    )
    size = sum(map(len, read_blocks(path)))
    limit = _measure_seconds(lambda: sum(map(len, read_blocks(path))))
    seconds = _measure_seconds(lambda: read_text(path))
    _print_row("reading", size, seconds, limit, "MB", "gunzip and UTF-8")
    model, alignment = aligner.train_and_align(make_task(bitext))
    _benchmark_e_step(model, bitext)
    _benchmark_tables(bitext, alignment.links())
    _print_instruction_counts()


def _benchmark_e_step(model: AgreementModel, bitext: Bitext) -> None:
    texts = bitext.source, bitext.target
    lexicons = model.source.lexicon, model.target.lexicon
    source_words, target_words = (
        lexicon.lookup_words(text.vocabulary.words)
        for lexicon, text in zip(lexicons, texts, strict=True)
    )
    parameters, shards = model.build_parameters(source_words, target_words), make_shards(bitext)
    masks = [make_full_mask(shard) for shard in shards]

    def run_pass() -> None:
        for shard, mask in zip(shards, masks, strict=True):
            expectation.compute_shard_posteriors(
                shard, *parameters, allocate_cells(shard), allocate_cells(shard), mask
            )

    first, later = _measure_seconds(run_pass), _measure_seconds(run_pass)
    masks = [mask * 0 for mask in masks]
    cells, limit = int(texts[0].lengths @ texts[1].lengths), _measure_seconds(run_pass)
    _print_row("pass over all cells", cells, first, limit, "M cells", "no look-ups")
    _print_row("pass over active cells", cells, later, limit, "M cells", "no look-ups")


def _benchmark_tables(bitext: Bitext, links: Links) -> None:
    settings = TableSettings.from_flags(reordering="msd-bidirectional-fe")
    with tempfile.TemporaryDirectory() as directory:
        paths = [Path(directory, f"{name}.gz") for name in ("phrases", "reordering")]
        stage = TableStage(settings, paths[0], paths[1:], threads=1)
        stage.run(bitext.part(0, 9), links.part(0, 9), EMPTY_CONTEXT)
        seconds = _measure_seconds(lambda: stage.run(bitext, links, EMPTY_CONTEXT))
        lines = [gzip.decompress(path.read_bytes()) for path in paths]
    packing = _measure_seconds(lambda: [igzip.compress(table, GZIP_LEVEL) for table in lines])
    _print_row("steps 4 to 7", sum(map(len, lines)), seconds, packing, "MB", "gzip alone")


def _print_instruction_counts() -> None:
    """Cached code cannot be listed, so the E-step is compiled again."""
    cached: Any = expectation._compute_posteriors
    kernel = numba.njit(cached.signatures, error_model="numpy", _nrt=False)(cached.py_func)
    code = kernel.inspect_asm(kernel.signatures[0])
    widest = next((name for name in ("zmm", "ymm", "xmm") if name in code), "128-bit")
    print(
        f"the E-step's sums and products: {len(_VECTOR.findall(code))} vector instructions "
        f"({widest}), {len(_SCALAR.findall(code))} scalar"
    )


def _print_row(
    stage: str, amount: int, seconds: float, min_seconds: float, unit: str, limit: str
) -> None:
    print(
        f"{stage:22} {amount / seconds / 1e6:6.0f} {unit} a second, "
        f"{min_seconds / seconds:4.0%} of {amount / min_seconds / 1e6:.0f} ({limit})"
    )


def _measure_seconds(function: Callable[[], object]) -> float:
    return measure_cpu_time(function)[1]
