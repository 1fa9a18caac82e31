"""The figures of docs/rule-based.md.

They are Wu and Wang's tables 2 to 5 and figure 5 on English-Spanish, and the experiments that show
why the rules gain less there and lose on Kyoto. It needs: apt-get install apertium apertium-eng-spa
edict
"""

from dataclasses import astuple, replace

import numpy as np

from mosesplugin.align.aligner import align, make_task, run_refiners
from mosesplugin.align.alignment import Alignment, Task
from mosesplugin.align.refiners.rule_based import (
    PUBLISHED_THRESHOLDS,
    Thresholds,
    choose_dictionary,
    refine,
)
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.evaluate.links import (
    AlignmentScore,
    score_alignment,
    score_units,
    score_with_nulls,
)
from mosesplugin.formats.candidates import Candidates
from mosesplugin.linguistics.dictionary import Dictionary, build_dictionary
from mosesplugin.linguistics.resources import Resources
from tools.common import EDICT_PATH, create_parser
from tools.corpora import (
    GoldSet,
    align_kyoto_with_ibm4,
    load_factored_kyoto,
    load_gold_set,
)

REFINERS = "dictionary", "rule-based", "pos-posterior", "rule-posterior"
SIMILARITIES = 0.1, 0.3, 0.5, 0.7, 0.9


def print_scores(label: str, data: GoldSet, links: Links) -> None:
    gold = data.test.gold
    without_nulls, with_nulls = (
        score_alignment(gold, links),
        score_with_nulls(gold, links, data.bitext),
    )
    rates = [score.aer for score in (without_nulls, with_nulls, *score_units(gold, links))]
    print(
        f"{label:26}",
        *(f"{100 * x:5.1f}" for x in (without_nulls.precision, without_nulls.recall, *rates)),
    )


def score_single_words(data: GoldSet, links: Links) -> AlignmentScore:
    """Return the measure of figure 5, in which every null link is a single-word link."""
    gold = data.test.gold
    single, without_nulls = score_units(gold, links)[0], score_alignment(gold, links)
    with_nulls = score_with_nulls(gold, links, data.bitext)
    counts = np.add(astuple(single), astuple(with_nulls)) - astuple(without_nulls)
    return AlignmentScore(*counts.tolist())


def print_threshold_curves(
    data: GoldSet, base: Alignment, task: Task, dictionary: Dictionary
) -> None:
    print("Precision/recall with both thresholds at", *SIMILARITIES)
    by_name = {"dictionary": dictionary.candidates, "rule-based": task.resources.given_candidates}
    for name, candidates in by_name.items():
        assert candidates is not None
        alignments = (
            refine(base, task, dictionary, candidates, Thresholds(x, x)) for x in SIMILARITIES
        )
        scores = (score_single_words(data, alignment.links()) for alignment in alignments)
        print(f"{name:26}", *(f"{100 * x.precision:.1f}/{100 * x.recall:.1f}" for x in scores))


def print_error_analysis(
    data: GoldSet, base: Alignment, task: Task, dictionary: Dictionary
) -> None:
    gold, resources, candidates = data.test.gold, task.resources, task.resources.given_candidates
    assert candidates is not None
    print(f"Gold links in the dictionary: {score_alignment(gold, dictionary.links).recall:.1%}")
    print(
        f"Gold links in either direction: {score_alignment(gold, base.links('union')).recall:.1%}"
    )
    sources, targets = resources.source.folded_lemmas, resources.target.folded_lemmas
    entries = [
        (sources.words(pair)[i], targets.words(pair)[j])
        for pair, links in enumerate(gold.sure)
        for i, j in links
    ]
    source_lemmas, target_lemmas = map(list, zip(*entries, strict=True))
    oracle = build_dictionary(source_lemmas, target_lemmas, resources.source, resources.target)
    print_scores(
        "dictionary of gold links", data, refine(base, task, oracle, oracle.candidates).links()
    )

    # With no candidates for single words and no links to fall back on, only phrases are linked.
    phrases = Candidates.from_units(
        [unit for unit in units if len(unit.positions) > 1] for units in candidates
    )
    bare = replace(base, decided=Links.from_pairs([[]] * len(data.bitext)))
    drawn = refine(bare, task, dictionary, phrases).links()
    blocks = Links.from_pairs(
        {(i, j) for words, _ in units for i in words for k, j in links if k in words}
        for units, links in zip(phrases, drawn, strict=True)
    )
    for label, links in ("as drawn", drawn), ("all to all", blocks):
        score = score_alignment(gold, links)
        print(f"Links within phrases, {label}: {score.possible_found} of {score.links} are right")


def print_spanish() -> None:
    data, settings = load_gold_set("es"), AlignSettings(translator="apertium:eng-spa")
    resources = Resources(data.bitext, settings.resources())
    print("Precision, recall and AER; AER with null links, of single-word and of multi-word links")
    for aligner, heuristics in [
        ("agreement", ["posterior"]),
        ("ibm4", ["tgttosrc", "srctotgt", "intersect", "refined"]),
    ]:
        result = align(data.bitext, settings.changed(aligner=aligner), resources=resources)
        base, task = result.alignment, result.task
        for heuristic in heuristics:
            print_scores(f"{aligner} {heuristic}", data, base.links(heuristic))
        for name in REFINERS:
            print_scores(f"  {name}", data, run_refiners(base, task, [name]).links())
    dictionary = choose_dictionary(base, task)
    print_threshold_curves(data, base, task, dictionary)
    print_error_analysis(data, base, task, dictionary)


def find_case_2_losses(base: Alignment, links: Links) -> Links:
    """Return the intersection's links that `links` lacks and whose target word is shared in S1."""
    lines = zip(base.links("intersect"), base.directions.reverse, links, strict=True)
    return Links.from_pairs(
        [(i, j) for i, j in set(both) - set(kept) if sum(j == k for _, k in reverse) > 1]
        for both, reverse, kept in lines
    )


def print_kyoto() -> None:
    corpus, split, base = (
        load_factored_kyoto(),
        load_gold_set("kyoto").test,
        align_kyoto_with_ibm4("words"),
    )
    print(f"AER on Kyoto; refined has {split.compute_aer(base.links('refined')):.1f}")
    for label, paths in ("induced", ()), ("EDICT", (EDICT_PATH,)):
        settings = AlignSettings(aligner="ibm4", dictionaries=paths)
        resources = Resources(corpus, settings.resources())
        task = make_task(corpus, resources=resources, settings=settings)
        dictionary = choose_dictionary(base, task)
        links, fewer = (
            refine(base, task, dictionary, dictionary.candidates, thresholds).links()
            for thresholds in (PUBLISHED_THRESHOLDS, PUBLISHED_THRESHOLDS._replace(unlinked=1.0))
        )
        dropped = find_case_2_losses(base, links)
        rows = {
            "as published": links,
            "without the last rule": fewer,
            "with case 2's dropped links": Links.from_keys(
                np.union1d(links.keys(), dropped.keys()), len(links)
            ),
            "rule-posterior": run_refiners(base, task, ["rule-posterior"]).links(),
        }
        for name, row_links in rows.items():
            score = score_alignment(split.gold, row_links.take(split.pairs))
            rates = score.precision, score.recall, score.aer
            print(f"{label:8} {name:28}", *(f"{100 * rate:5.1f}" for rate in rates))
        score = score_alignment(split.gold, dropped.take(split.pairs))
        print(f"{label:8} case 2 drops {score.links} links, and {score.sure_found} are right")


def main() -> None:
    create_parser(__doc__).parse_args()
    print_spanish()
    print_kyoto()
