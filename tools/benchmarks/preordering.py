"""Pre-ordering on Kyoto: its processor time against training and decoding with --recommended, the
time for a line of 1,000 tokens, and Kendall's tau on gold links."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.corpus.text import Text
from mosesplugin.formats.text import read_text
from mosesplugin.linguistics.preordering import Preorderer, compute_target_ranks, compute_tau
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.pipeline.cache_keys import StageCache
from mosesplugin.pipeline.preorder import reorder_text
from mosesplugin.pipeline.stages.links import LinkedCorpus
from mosesplugin.pipeline.stages.system import ModelBuilder
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.settings import Search
from tools.corpora import get_data_directory, load_gold_set

_Result = TypeVar("_Result")


def measure(label: str, function: Callable[[], _Result]) -> tuple[_Result, float]:
    start_time = time.process_time()
    result = function()
    print(f"{label:40} {(seconds := time.process_time() - start_time):7.3f} s", flush=True)
    return result, seconds


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    kyoto = load_gold_set("kyoto")
    corpus, gold_count = kyoto.bitext, len(kyoto.full.pairs)
    test = read_text(get_data_directory() / "kyoto/domains/dev-HST.ja")
    aligned, align_seconds = measure("aligning", lambda: align(corpus, threads=1))
    links, resources = aligned.select_links(), aligned.task.resources
    posteriors = aligned.alignment.posteriors
    linked = LinkedCorpus(corpus, resources, aligned.task.settings, links, posteriors)

    def learn_model(stop: int) -> Preorderer:
        return Preorderer.learn(corpus.source.part(gold_count, stop), links.part(gold_count, stop))

    learn_model(gold_count + 1000)  # This loads the kernels.
    model, seconds = measure("learning", lambda: learn_model(len(corpus)))
    seconds += measure("reordering the corpus", lambda: reorder_text(model, corpus.source, 1))[1]
    _, reorder_seconds = measure("reordering 500 lines", lambda: reorder_text(model, test, 1))
    line = Text(test.vocabulary, test.tokens[:1000], np.array([0, 1000])).prune_vocabulary()
    measure("reordering a line of 1,000 tokens", lambda: reorder_text(model, line, 1))
    with tempfile.TemporaryDirectory() as directory:
        builder, tables = ModelBuilder(StageCache(Path(directory)), "", 5, 1), TableSettings
        built, build_seconds = measure(
            "tables", lambda: builder.build(linked, tables.recommended())
        )
        decoder, search = Decoder(built.ini, [test]), Search(cube_pruning=True, pop_limit=100)
        decoder.translate(test, None, search, 1)
        _, decode_seconds = measure("decoding", lambda: decoder.translate(test, None, search, 1))
    print(f"pre-ordering / training: {seconds / (align_seconds + build_seconds):.2f}")
    print(f"pre-ordering / decoding: {reorder_seconds / decode_seconds:.2f}")
    source = corpus.source.take(kyoto.full.pairs)
    ranks = compute_target_ranks(source, kyoto.full.gold.sure)
    orders = ranks, ranks[model.compute_permutation(source)]
    before, after = (compute_tau(order, source.offsets) for order in orders)
    print(f"Kendall's tau on gold links: {before:.3f} before, {after:.3f} after")
