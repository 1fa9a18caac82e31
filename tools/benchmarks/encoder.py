"""The figures of docs/encoder.md, on one thread.

The part `speed` needs SimAlign: pip install '.[peers]'.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from mosesplugin.align.aligner import AlignmentResult, align
from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.combiner.features import FeatureExtractor, extract_features
from mosesplugin.align.combiner.training import train_combiner
from mosesplugin.align.encoder.embeddings import compute_hash_limit, hash_pairs
from mosesplugin.align.methods import LINK_THRESHOLD
from mosesplugin.align.settings import AlignSettings
from mosesplugin.formats.links.reading import read_links
from mosesplugin.io.writing import write_lines
from tools.common import (
    MOSESPLUGIN,
    add_names_argument,
    create_parser,
    get_data_directory,
    measure_process,
)
from tools.corpora import (
    RARE_LANGUAGE_SETS,
    XLWA,
    GoldSet,
    GoldSplit,
    get_posteriors,
    iter_gold_sets,
    load_gold_set,
    permute_target_letters,
    select_gold,
)

_SAMPLE, _GOLD_PAIRS, _BUDGET, _TIMED_PAIRS = 700, 100, 1000, 250

# SimAlign with its default model, and only the quickest of its three ways of matching.
_SIMALIGN = """
import sys, torch
from simalign import SentenceAligner
torch.set_num_threads(1)
aligner = SentenceAligner("google-bert/bert-base-multilingual-cased", "bpe", matching_methods="a")
for pair in zip(open(sys.argv[1], encoding="utf-8"), open(sys.argv[2], encoding="utf-8")):
    print(*(f"{i}-{j}" for i, j in aligner.get_word_aligns(*pair)["inter"]))
"""


def align_with_encoder(
    corpus: GoldSet, baseline: AlignmentResult, settings: AlignSettings
) -> Posteriors:
    """Return the posteriors with an encoder, which are valid on the gold lines.

    A pair's links depend only on the pair and the calibration. So of a large corpus, the encoder
    reads only a calibration sample and the gold lines.
    """
    bitext, gold_count = corpus.bitext, len(corpus.full.pairs)
    if len(bitext) < 2 * _SAMPLE:
        return get_posteriors(align(bitext, settings, threads=1, model=baseline.model))
    sample = bitext.take(np.linspace(gold_count, len(bitext) - 1, _SAMPLE).astype(int))
    model = align(sample, settings, threads=1, model=baseline.model).model
    gold_lines = get_posteriors(align(bitext.part(0, gold_count), threads=1, model=model))
    other_lines = get_posteriors(baseline).slice(gold_count, len(bitext))
    return Posteriors.concatenate([gold_lines, other_lines])


def evaluate_combiner(corpus: GoldSet, baseline: AlignmentResult, posteriors: Posteriors) -> float:
    """Return the AER of a combiner that is trained on the first dev pairs."""
    pairs, extractor = (
        corpus.dev.pairs[:_GOLD_PAIRS],
        FeatureExtractor(baseline.task, posteriors, []),
    )
    gold = select_gold(corpus.dev.gold, np.arange(len(pairs)))
    combiner = train_combiner(extractor, pairs, gold)
    predicted = combiner.predict(extract_features(extractor, corpus.test.pairs))
    scored = GoldSplit(np.arange(len(corpus.test.pairs)), corpus.test.gold)
    return scored.compute_aer(predicted.select_links(combiner.threshold))


def print_error_rates(corpus: GoldSet, encoder: str, learn: bool) -> list[float]:
    baseline = align(corpus.bitext, threads=1)
    results = [get_posteriors(baseline)]
    for budget in 0, None:
        results.append(
            align_with_encoder(
                corpus, baseline, AlignSettings(encoder=encoder, encoder_budget=budget)
            )
        )
    rates = [
        corpus.test.compute_aer(posteriors.select_links(LINK_THRESHOLD)) for posteriors in results
    ]
    rates += [
        evaluate_combiner(corpus, baseline, posteriors)
        for posteriors in (results[0], results[-1])
        if learn
    ]
    print(f"{corpus.name:14}", *(f"{rate:8.2f}" for rate in rates), flush=True)
    return rates


def benchmark_accuracy(encoder: str) -> None:
    print("AER with no encoder, a budget of 0, no budget; with gold: no encoder, no budget")
    rates = {corpus.name: print_error_rates(corpus, encoder, True) for corpus in iter_gold_sets()}
    means = np.mean([rates[name] for name in XLWA], axis=0)
    print(f"{'XL-WA mean':14}", *(f"{rate:8.2f}" for rate in means))


def benchmark_unknown_languages(encoder: str) -> None:
    print("AER with no encoder, a budget of 0, no budget")
    for corpus in map(load_gold_set, RARE_LANGUAGE_SETS):
        print_error_rates(corpus, encoder, False)
    for corpus in map(load_gold_set, ("es", "et")):
        name, bitext = f"{corpus.name} enciphered", permute_target_letters(corpus.bitext)
        print_error_rates(corpus._replace(name=name, bitext=bitext), encoder, False)


def benchmark_speed(encoder: str) -> None:
    """Time whole processes, including the loading of the model."""
    corpus = load_gold_set("ru")
    with tempfile.TemporaryDirectory() as directory:
        *files, output = (Path(directory, name) for name in ("source", "target", "links"))
        for path, text in zip(files, (corpus.bitext.source, corpus.bitext.target), strict=True):
            write_lines(path, map(" ".join, text.part(0, _TIMED_PAIRS)))
        for name, command in {
            "SimAlign": [sys.executable, "-c", _SIMALIGN],
            "mosesplugin": [*MOSESPLUGIN, "align", "--threads", "1", "--encoder", encoder],
        }.items():
            measurement = measure_process([*command, *map(str, files)], stdout=output)
            rate, pairs = (
                corpus.test.compute_aer(read_links(output)),
                _TIMED_PAIRS / measurement.cpu_seconds,
            )
            print(
                f"{name:12} {measurement} {pairs:6.1f} pairs a CPU second, AER {rate:.1f}",
                flush=True,
            )


def benchmark_budget(encoder: str) -> None:
    corpus = load_gold_set("kyoto")
    hashes = hash_pairs(corpus.bitext)
    kept = np.flatnonzero(hashes[corpus.test.pairs] >= compute_hash_limit(hashes, _BUDGET))
    unread = GoldSplit(corpus.test.pairs[kept], select_gold(corpus.test.gold, kept))
    files = [str(get_data_directory() / f"kyoto/train50k.{side}.gz") for side in ("ja", "en")]
    for flags in [], ["--encoder", encoder, "--encoder-budget", str(_BUDGET)]:
        with tempfile.NamedTemporaryFile() as output:
            command = [*MOSESPLUGIN, "align", *files, "--threads", "1", *flags]
            measurement = measure_process(command, stdout=Path(output.name))
            rate = unread.compute_aer(read_links(output.name))
        print(f"{measurement}, AER {rate:.2f} on {len(kept)} unread lines:", *flags, flush=True)


def main() -> None:
    parts = {
        "accuracy": benchmark_accuracy,
        "unknown": benchmark_unknown_languages,
        "speed": benchmark_speed,
        "budget": benchmark_budget,
    }
    parser = create_parser(__doc__)
    add_names_argument(parser, "PART", parts)
    parser.add_argument("--encoder", default="default", metavar="MODEL")
    arguments = parser.parse_args()
    for name in arguments.names:
        parts[name](arguments.encoder)
