"""Errors of spans that are projected through our links and eflomal's, on XL-WA
(docs/projection.md).

A span is wrong unless it has exactly the tokens that it gets through the gold links, or has none in
both. eflomal's links are symmetrized by the heuristic with the fewest errors on the same lines.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import ne

import numpy as np

from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.links import Links
from mosesplugin.pipeline.project import LinkedPair, Span, link_pairs
from tools.benchmarks.peers import align_with_eflomal
from tools.common import create_parser
from tools.corpora import HEURISTICS, XLWA, load_gold_set

_MAX_PHRASE_LENGTH = 4


def iter_phrases(words: Sequence[str]) -> Iterator[Span]:
    for start in range(len(words)):
        for stop in range(start + 1, min(start + _MAX_PHRASE_LENGTH, len(words)) + 1):
            yield start, stop


def iter_names(words: Sequence[str]) -> Iterator[Span]:
    """Yield the runs of capitalized words after the first word."""
    for is_name, run in groupby(range(1, len(words)), lambda index: words[index][0].isupper()):
        if is_name:
            indexes = list(run)
            yield indexes[0], indexes[-1] + 1


def project(pairs: Sequence[LinkedPair], spans: Sequence[Sequence[Span]]) -> list[Span | None]:
    matches = (
        pair.project_span(
            (pair.source[start][0], pair.source[stop - 1][1]), range(len(pair.target))
        )
        for pair, row in zip(pairs, spans, strict=True)
        for start, stop in row
    )
    return [match and match[1] for match in matches]


def compute_error_rates(language: str, on_dev: bool) -> list[float]:
    """Return the percentages of wrong phrases and names: ours, and eflomal's."""
    corpus = load_gold_set(language)
    bitext, split = corpus.bitext, corpus.dev if on_dev else corpus.test
    lines = [list(map(" ".join, text)) for text in (bitext.source, bitext.target)]
    scored = [[side[index] for index in split.pairs] for side in lines]

    def attach_links(links: Links) -> list[LinkedPair]:
        return link_pairs(*scored, links=links)

    aligned = link_pairs(*lines, is_tokenized=True)
    ours = [aligned[index] for index in split.pairs]
    directions = align_with_eflomal(bitext)
    peers = [attach_links(symmetrize(directions, x).take(split.pairs)) for x in HEURISTICS]
    rates = []
    for iter_spans in iter_phrases, iter_names:
        spans = [list(iter_spans(words)) for words in bitext.source.take(split.pairs)]
        expected = project(attach_links(split.gold.possible), spans)
        systems = (project(pairs, spans) for pairs in (ours, *peers))
        errors = [100 * sum(map(ne, expected, actual)) / len(expected) for actual in systems]
        rates += errors[0], min(errors[1:])
    return rates


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--dev", action="store_true", help="score the dev lines")
    on_dev = parser.parse_args().dev
    print("phrases: ours, eflomal; names: the same")
    rows = {language: compute_error_rates(language, on_dev) for language in XLWA}
    for name, rates in (*rows.items(), ("mean", np.mean(list(rows.values()), axis=0))):
        print(f"{name:5}", *(f"{rate:5.1f}" for rate in rates))
