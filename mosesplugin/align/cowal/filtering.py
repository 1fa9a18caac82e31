"""f-COWAL: the union of several aligners' links, filtered by the paper's three conflict rules.

C1, a link against a null link, is decided for the link, so the union resolves it. C2 and C3 are
decided for the link with the best weak locality and distortion. C3 also applies to links that all
aligners propose: if two occurrences of a word are linked to one token, only one link is kept.
"""

from collections.abc import Sequence

import numpy as np

from mosesplugin.align.aligner import make_task
from mosesplugin.align.alignment import Alignment, insert_empty_pairs
from mosesplugin.align.cowal.features import Block, CorpusStatistics
from mosesplugin.align.cowal.locality import measure_locality
from mosesplugin.align.cowal.statistics import WeightedLinks, get_token_indexes
from mosesplugin.corpus.links import MAX_POSITION, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.runtime.arrays import Bools, Int32s, Int64s
from mosesplugin.runtime.jit.decorators import lean_kernel

# Under C2, two links of one token conflict if their other ends are further apart than this.
_MAX_DISTANCE = 3


def vote_links(link_sets: Sequence[Links], min_votes: int | None = None) -> Links:
    """Return the links that are in `min_votes` of the `link_sets`, by default in more than half."""
    union, fractions = WeightedLinks.from_votes(link_sets)
    votes = (fractions * len(link_sets)).round()
    return union.where(votes >= (min_votes or len(link_sets) // 2 + 1))


def filter_link_union(
    link_sets: Sequence[Links], bitext: Bitext, threads: int | None = None
) -> Links:
    """Return `filter_union` of any aligners' `link_sets`, with the majority's distortions."""
    task = make_task(bitext, threads, MAX_POSITION)
    corpus = CorpusStatistics(Alignment.from_links(vote_links(link_sets)), task)
    usable = (links.take(np.flatnonzero(task.usable)) for links in link_sets)
    return insert_empty_pairs(corpus.map_blocks(filter_union, *usable), task.usable)


def filter_union(block: Block, *link_sets: Links) -> Links:
    """Return the union of the `link_sets` of `block`, without the links that lose a conflict."""
    source, target, union = block.source, block.target, Links.union(*link_sets)
    proposed_by = np.stack([np.isin(union.keys(), links.keys()) for links in link_sets], axis=1)
    votes = proposed_by.sum(axis=1)
    anchors = union.where(2 * votes > len(link_sets))
    locality = measure_locality(union, anchors, source, target, block.corpus.distortions)
    scores = locality["window"] + locality["distortion"]
    order = np.lexsort((-scores, -votes, union.sentence_numbers()))
    source_tokens, target_tokens = get_token_indexes(union, source, target)
    positions = union.source[order], union.target[order]
    words = source.forms[source_tokens[order]], target.forms[target_tokens[order]]
    keep = np.zeros(len(order), np.bool_)
    _resolve_conflicts(union.offsets, positions, words, proposed_by[order], keep)
    return union.where(keep[np.argsort(order)])


@lean_kernel
def _resolve_conflicts(
    offsets: Int64s,
    positions: tuple[Int32s, Int32s],
    words: tuple[Int32s, Int32s],
    proposed_by: Bools,
    keep: Bools,
) -> None:
    """Set `keep` for each link that conflicts with no kept one. A pair's links come best first."""
    for pair in range(len(offsets) - 1):
        for link in range(offsets[pair], offsets[pair + 1]):
            is_rejected = False
            for other in range(offsets[pair], link):
                for side in range(2):
                    if keep[other] and positions[side][link] == positions[side][other]:
                        ends, end_words = positions[1 - side], words[1 - side]
                        is_distant = abs(ends[link] - ends[other]) > _MAX_DISTANCE
                        has_both = False
                        for aligner in range(proposed_by.shape[1]):
                            has_both |= proposed_by[link, aligner] and proposed_by[other, aligner]
                        is_rejected |= is_distant and not has_both  # C2
                        is_rejected |= end_words[link] == end_words[other]  # C3
            keep[link] = not is_rejected
