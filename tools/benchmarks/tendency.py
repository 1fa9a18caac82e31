"""The figures on links in docs/pos-tendency.md.

They are Lee et al.'s table 1 and figure 3 on Kyoto, with ablations, and AER on XL-WA.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from mosesplugin.align.aligner import align, make_task
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.refiners import pos_tendency as relinking
from mosesplugin.align.refiners import posterior
from mosesplugin.align.settings import AlignSettings
from mosesplugin.evaluate.links import compute_recall_by_cooccurrence
from tools.common import create_parser
from tools.corpora import (
    DEV_LINES,
    XLWA,
    align_kyoto_with_ibm4,
    load_factored_kyoto,
    load_gold_set,
)

HEURISTICS = "intersect", "union", "grow-diag-final", "grow-diag", None


def align_kyoto_variants() -> dict[str, Alignment]:
    corpus, model_4 = load_factored_kyoto(), AlignSettings(aligner="ibm4")
    on_words = make_task(corpus, settings=model_4)
    task = make_task(corpus, resources=on_words.resources, align_on="lemma-tags", settings=model_4)
    words, lemmas = align_kyoto_with_ibm4("words"), align_kyoto_with_ibm4("lemma-tags")
    default = align(corpus, AlignSettings(refine=("pos-posterior",)), resources=task.resources)
    return {
        "Model 4 on words": words,
        "  pos-posterior": posterior.refine(words, on_words),
        "Model 4 on lemma/POS": lemmas,
        "  no tendency": relinking.refine(lemmas, task, weight=1),
        "  pos-tendency": relinking.refine(lemmas, task),
        "  t from the links": relinking.refine(replace(lemmas, tables=None), task),
        "Model 4 on lemmas": align_kyoto_with_ibm4("lemmas"),
        "default aligner": default.unrefined,
        "  its pos-tendency": relinking.refine(default.unrefined, task),
        "  its pos-posterior": default.alignment,
    }


def print_moved_links(before: Alignment, after: Alignment) -> None:
    """Count how the directed links of the test lines differ between `before` and `after`."""
    split, counts = load_gold_set("kyoto").test, np.zeros(5, np.int64)
    # A forward link belongs to its target word, and a reverse link to its source word.
    for old_links, new_links, end in zip(before.directions, after.directions, (1, 0), strict=True):
        for lines in zip(
            old_links.take(split.pairs), new_links.take(split.pairs), split.gold.sure, strict=True
        ):
            old, new, correct = map(set, lines)
            linked, removed, added = {link[end] for link in correct}, old - new, new - old
            unlinkable = sum(link[end] not in linked for link in old)
            counts += [
                len(old),
                unlinkable,
                len(removed),
                len(removed & correct),
                len(added & correct),
            ]
    message = "{} links, {} of words with no gold link; {} move, {} right before and {} after"
    print(message.format(*counts))


def print_vocabulary_sizes() -> None:
    for form in "words", "lemmas", "lemma-tags":
        bitext = make_task(load_factored_kyoto(), align_on=form).bitext
        sides = bitext.source.prune_vocabulary(), bitext.target.prune_vocabulary()
        sizes = (len({word.lower() for word in side.vocabulary.words}) for side in sides)
        print(f"Distinct {form} in Japanese and English:", *sizes)


def print_kyoto() -> None:
    rows, split = align_kyoto_variants(), load_gold_set("kyoto").test
    print("F on Kyoto under", *(name or "its own decision" for name in HEURISTICS), sep=", ")
    for label, alignment in rows.items():
        print(
            f"{label:22}",
            *(f"{100 - split.compute_aer(alignment.links(h)):5.1f}" for h in HEURISTICS),
        )
    print_moved_links(rows["Model 4 on lemma/POS"], rows["  pos-tendency"])
    words = make_task(load_factored_kyoto()).bitext
    print("Recall under grow-diag, by the minimum co-occurrence count of two words")
    for label, alignment in islice(rows.items(), 5):
        links = alignment.links("grow-diag")
        bands = compute_recall_by_cooccurrence(
            load_gold_set("kyoto").full.gold, links, words, DEV_LINES
        )
        print(f"{label:22}", *(f"{band.least}: {100 * band.recall:.1f}" for band in bands))


def print_xlwa() -> None:
    print("AER on XL-WA: unrefined, with pos-tendency, with pos-posterior")
    for data in map(load_gold_set, XLWA):
        for aligner, heuristic in ("ibm4", "grow-diag"), ("agreement", None):
            result = align(data.bitext, AlignSettings(aligner=aligner, refine=("pos-posterior",)))
            relinked = relinking.refine(result.unrefined, result.task)
            rows = (
                result.unrefined.links(heuristic),
                relinked.links("grow-diag"),
                result.select_links(),
            )
            print(f"{data.name} {aligner:10}", *(f"{data.test.compute_aer(x):5.1f}" for x in rows))


def main() -> None:
    create_parser(__doc__).parse_args()
    print_vocabulary_sizes()
    print_kyoto()
    print_xlwa()
