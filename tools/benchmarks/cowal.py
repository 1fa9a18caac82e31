"""The figures of docs/cowal.md: error rates, ablations and CPU times.

Everything runs on one thread. No line that the weights were fitted on is scored.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.cowal import aligners as methods
from mosesplugin.align.cowal.aligners import intersect_links
from mosesplugin.align.cowal.features import Block, CorpusStatistics
from mosesplugin.align.cowal.filtering import filter_union
from mosesplugin.align.methods import AUTO_COMPOUNDS, DATE_COMPOUNDS
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.evaluate.links import score_alignment
from tools.common import create_parser, print_cpu_time
from tools.corpora import XLWA, iter_gold_sets
from tools.fitting.cowal import Case, iter_cases


def iter_systems(block: Block, treq: Links) -> Iterator[tuple[str, Links]]:
    """Yield the name and links of each method, of each ablation, and of some subsets of links."""
    meba, steps = methods.run_steps("meba", block), methods.load_weights()["meba"]
    union, filtered = Links.union(treq, meba), filter_union(block, treq, meba)
    yield from {"treq": treq, "meba": meba, "cowal-union": union, "f-cowal": filtered}.items()
    classified = {
        name: method(
            block,
            treq,
            meba,
            methods.load_weights()[methods.get_weights_key(name, block.corpus)].values(),
        )
        for name, method in methods.CLASSIFYING_FILTERS.items()
    }
    yield from classified.items()
    yield "cowal, MEBA's links only", intersect_links(classified["cowal"], meba)
    variants = {
        "no thresholds": {name: step._replace(thresholds={}) for name, step in steps.items()},
        "no entity step": {"named entities": steps["named entities"]._replace(bias=-1e9)},
        "always governed": {
            "governed words": steps["governed words"]._replace(bias=1e9, thresholds={})
        },
    }
    for name, changed in variants.items():
        yield f"meba, {name}", methods.run_steps("meba", block, {**steps, **changed})
    yield "links of TREQ-AL alone", treq.where(~np.isin(treq.keys(), meba.keys()))
    yield "links that C2, C3 drop", union.where(~np.isin(union.keys(), filtered.keys()))


def iter_rows(case: Case) -> Iterator[tuple[str, str, Links]]:
    """Yield the base aligner, the system, and its links on the test lines."""
    test, corpus = case.data.test, CorpusStatistics(case.starts["default"], case.task)
    treq = methods.run_steps("treq", case.make_block(methods.extract_treq_lexicon(corpus), test))
    for name, start in case.starts.items():
        yield name, "the start", start.links().take(test.pairs)
        for system, links in iter_systems(
            case.make_block(corpus.copy_with_alignment(start), test), treq
        ):
            yield name, system, links
    for compounds in (DATE_COMPOUNDS, AUTO_COMPOUNDS) if case.name in XLWA else ():
        for name, aligner in ("default", "agreement"), ("ibm4", "ibm4"):
            settings = AlignSettings(aligner=aligner, compounds=(compounds, compounds))
            result = align(case.data.bitext, settings, threads=1)
            yield name, f"the start, compounds {compounds}", result.select_links().take(test.pairs)


def print_times(case: Case) -> None:
    print(f"CPU time on {case.name}")
    result = print_cpu_time("default aligner", partial(align, threads=1), case.task.bitext)
    corpus = print_cpu_time("tags and statistics", CorpusStatistics, result.alignment, result.task)
    treq = print_cpu_time("TREQ-AL", methods.run_treq, corpus)
    meba = print_cpu_time("MEBA", methods.run_meba, corpus)
    print_cpu_time("f-cowal's filter", corpus.map_blocks, filter_union, treq, meba)
    for name in methods.CLASSIFYING_FILTERS:
        print_cpu_time(f"{name}'s filter", methods.run_classifying_filter, name, corpus, treq, meba)


def main() -> None:
    create_parser(__doc__).parse_args()
    table: dict[tuple[str, str], dict[str, tuple[float, ...]]] = defaultdict(dict)
    names = []
    for case in iter_cases(iter_gold_sets(), model4_everywhere=True):
        names.append(case.name)
        for start, system, links in iter_rows(case):
            scores = score_alignment(case.data.test.gold, links)
            fractions = scores.precision, scores.recall, scores.aer
            table[start, system][case.name] = (
                len(links.source),
                *(100 * fraction for fraction in fractions),
            )
        if case.name == "kyoto":
            print_times(case)
    print("XL-WA's links, and its mean precision, recall and AER; then AER on", *names, sep=" | ")
    for (start, system), by_case in sorted(table.items(), key=lambda item: item[0][0]):
        count, *means = np.mean([by_case[name] for name in XLWA], axis=0)
        rates = (f"{by_case[name][-1]:5.1f}" if name in by_case else "    -" for name in names)
        totals = f"{count * len(XLWA):6.0f}", *(f"{mean:6.2f}" for mean in means)
        print(f"{start:8}{system:27}", *totals, "|", *rates)
