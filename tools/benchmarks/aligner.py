"""Error rates of the statistical aligners, in three parts.

aer:         docs/aligning.md. mgiza's links come with the corpora. --peers also runs fast_align
             and eflomal, which takes about six minutes: pip install '.[peers]'. An aligner
             without probabilities gets its best of three heuristics on each set. No row is
             scored on the first 100 gold lines of Kyoto and Hansards.
carry-over:  docs/from-fast-align.md. AER on the gold pairs as new text, given a saved model,
             eflomal's priors, or only a table of `fast_align -p`. Each is made from up to 8,000
             pairs without gold links.
ibm4:        docs/ibm4.md. `--aligner ibm4` beside mgiza: AER, and CPU seconds on one thread.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from mosesplugin.align.agreement.training import (
    make_model_from_priors,
    make_model_from_probabilities,
)
from mosesplugin.align.aligner import align
from mosesplugin.align.settings import AlignSettings
from mosesplugin.align.statistics.link_counts import count_word_pairs, estimate_translation_table
from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.links import Directions
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.word_tables import (
    DEFAULT_BEAM,
    format_fast_align_table,
    parse_fast_align_table,
    prune_by_beam,
)
from tools.benchmarks.peers import PEERS
from tools.common import add_names_argument, create_parser, measure_cpu_time
from tools.corpora import (
    HEURISTICS,
    XLWA,
    GoldSet,
    GoldSplit,
    iter_gold_sets,
    load_gold_set,
)


def compute_error_rates(corpus: GoldSet, peers: bool) -> dict[str, float]:
    best = corpus.test.compute_best_aer
    result = align(corpus.bitext)
    rates = {
        "agreement": corpus.test.compute_aer(result.select_links()),
        "agreement, grow-diag-final-and": corpus.test.compute_aer(
            result.select_links(HEURISTICS[-1])
        ),
    }
    for method in "hmm", "diagonal", "ibm1":
        rates[method] = best(
            align(corpus.bitext, AlignSettings(aligner=method)).alignment.directions
        )
    rates["mgiza"] = best(corpus.read_mgiza_directions())
    return rates | {name: best(run(corpus.bitext)) for name, run in PEERS.items() if peers}


def print_error_rates(peers: bool) -> None:
    rows: dict[str, dict[str, float]] = defaultdict(dict)
    for corpus in iter_gold_sets():
        for name, rate in compute_error_rates(corpus, peers).items():
            rows[name][corpus.name] = rate
    columns = *XLWA, "mean", "kyoto", "hansards"
    print(" " * 32, *(f"{name:>8}" for name in columns))
    for name, row in rows.items():
        row["mean"] = float(np.mean([row[language] for language in XLWA]))
        print(f"{name:32}", *(f"{row[column]:8.2f}" for column in columns))


_TRAINING_PAIRS = 8000


def compute_carry_over_rates(old: Bitext, new: Bitext, split: GoldSplit) -> dict[str, float]:
    trained = align(old, threads=1)
    forward = trained.alignment.directions.forward
    lines = format_fast_align_table(
        prune_by_beam(estimate_translation_table(old, forward), DEFAULT_BEAM)
    )
    from_table = make_model_from_probabilities(
        parse_fast_align_table(lines, "the table"), reverse=False
    )
    from_priors = make_model_from_priors(count_word_pairs(old, forward), new)
    results = {
        "nothing": align(new, threads=1),
        "model": align(new, threads=1, model=trained.model),
        "table alone": align(new, threads=1, model=from_table),
        "priors": align(new, threads=1, model=from_priors, continue_training=True),
    }
    new_split = GoldSplit(np.arange(len(new)), split.gold)
    return {
        name: new_split.compute_aer(aligned.select_links()) for name, aligned in results.items()
    }


def print_carry_over(on_dev: bool) -> None:
    for corpus in iter_gold_sets():
        split = corpus.dev if on_dev else corpus.test
        first = max(corpus.full.pairs.max(), corpus.dev.pairs.max()) + 1
        old_pairs = np.arange(first, len(corpus.bitext))[:_TRAINING_PAIRS]
        subsets = corpus.bitext.take(old_pairs), corpus.bitext.take(split.pairs)
        old, new = (Bitext.from_sentences(subset.source, subset.target) for subset in subsets)
        rates = compute_carry_over_rates(old, new, split)
        print(corpus.name, *(f"{name} {rate:.1f}" for name, rate in rates.items()), sep="\t")


def _format_rates(gold: GoldSplit, directions: Directions) -> str:
    return " ".join(f"{gold.compute_aer(symmetrize(directions, name)):.1f}" for name in HEURISTICS)


def print_ibm4() -> None:
    align_ibm4 = partial(align, settings=AlignSettings(aligner="ibm4"), threads=1)
    align_ibm4(load_gold_set("es").bitext.part(0, 50))  # Compiles or loads the kernels.
    print("AER under", ", ".join(HEURISTICS))
    for corpus in iter_gold_sets():
        result, seconds = measure_cpu_time(align_ibm4, corpus.bitext)
        ibm4 = _format_rates(corpus.full, result.alignment.directions)
        mgiza = _format_rates(corpus.full, corpus.read_mgiza_directions())
        print(f"{corpus.name}: ibm4 {ibm4} in {seconds:.1f} s; mgiza {mgiza}", flush=True)


def main() -> None:
    parts: dict[str, Callable[[], None]] = {
        "aer": lambda: print_error_rates(arguments.peers),
        "carry-over": lambda: print_carry_over(arguments.dev),
        "ibm4": print_ibm4,
    }
    parser = create_parser(__doc__)
    add_names_argument(parser, "PART", parts)
    parser.add_argument("--peers", action="store_true", help="aer: add fast_align and eflomal")
    parser.add_argument("--dev", action="store_true", help="carry-over: score the dev lines")
    arguments: argparse.Namespace = parser.parse_args()
    for name in arguments.names:
        parts[name]()
