from itertools import product

import numpy as np
import pytest

from mosesplugin.align.aligner import align, make_task
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.hmm.batches import get_forward_grid, make_shards, transpose_grid
from mosesplugin.align.hmm.cells import convert_cells_to_links, convert_links_to_cells
from mosesplugin.align.hmm.forward_backward import allocate_trellis
from mosesplugin.align.hmm.jumps import compute_hmm_posteriors, make_initial_jump_weights
from mosesplugin.align.refiners.pos_tendency import TaggedText, count_tag_cooccurrences
from mosesplugin.align.refiners.posterior import WordTypes, compute_posteriors, estimate_model
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.runtime.arrays import allocate_simd_rows


def make_bitext(rows):
    def add_factors(line):
        return ["{0}|{0}|{1}".format(*token.split("/")) for token in line.split()]

    return Bitext.from_sentences(*(map(add_factors, side) for side in zip(*rows, strict=True)))


def run_refiner(rows, links):
    base = Alignment.from_links(Links.from_pairs(links))
    return align(make_bitext(rows), AlignSettings(refine=["pos-posterior"]), base).select_links()


def test_tags_link_words_that_occur_once():
    rows = [(f"n{k}/N v{k}/V", f"m{k}/N w{k}/V") for k in range(60)]
    rows += [(f"a{k}/N b{k}/V", f"c{k}/V d{k}/N") for k in range(60)]
    straight, crossed = [(0, 0), (1, 1)], [(0, 1), (1, 0)]
    actual = run_refiner(rows, [straight] * 60 + [crossed] * 59 + [straight])
    assert actual.pairs(0) == straight
    assert actual.pairs(119) == crossed


def test_identical_words_are_linked():
    rows = [(f"a{k}/N b{k}/N", f"c{k}/N d{k}/N") for k in range(5)]
    actual = run_refiner([*rows, ("Oslo/N 1905/N", "1905/N oslo/N")], [[(0, 0), (1, 1)]] * 6)
    assert actual.pairs(5) == [(0, 1), (1, 0)]


def test_weights_match_formula():
    rows = [("a/N b/V a/N", "x/N y/V"), ("b/V c/N", "y/V z/N x/V"), ("a/V", "x/N z/N")]
    links = [[(0, 0), (1, 1), (2, 0)], [(0, 0), (1, 1), (1, 2)], [(0, 0)]]
    hints = [[(2, 1)], [], [(0, 1)]]
    task = make_task(make_bitext(rows))
    sides = task.resources.source, task.resources.target
    texts = [side.lemma_tags for side in sides]
    (shard,) = make_shards(Bitext(*texts))
    previous = convert_links_to_cells(shard, Links.from_pairs(links), 0.5)
    cooccurrences = count_tag_cooccurrences(
        *(TaggedText.from_texts(side.lemmas, side.tags) for side in sides), task.usable
    )
    types = map(WordTypes.from_annotation, sides, texts)
    model = estimate_model(
        [previous.to_word_pairs(shard)], *types, cooccurrences, [make_initial_jump_weights(2)] * 2
    )
    cells, reverse = compute_posteriors(
        shard, model, previous, convert_links_to_cells(shard, Links.from_pairs(hints), 9.0)
    )

    lemmas = [[[token[0] for token in line.split()] for line in row] for row in rows]
    everywhere = [(pair, link) for pair, row in enumerate(links) for link in row]

    def compute_weight(pair, cell, direction):
        def get_lemma(pair, cell, side):
            return lemmas[pair][side][cell[side]]

        word, other = get_lemma(pair, cell, direction), get_lemma(pair, cell, 1 - direction)
        of_word = [link for link in everywhere if get_lemma(*link, direction) == word]
        of_token = [link for link in links[pair] if link[direction] == cell[direction]]
        count = sum(get_lemma(*link, 1 - direction) == other for link in of_word) - (
            cell in of_token
        )
        tokens = [token for row in lemmas for token in row[1 - direction]]
        lift = model.lift[tuple(side.tags.get_ids(pair)[cell[k]] for k, side in enumerate(sides))]
        top = count / 2 * len(tokens) / tokens.count(other)
        top += 3 * lift * (10 if cell in hints[pair] else 1)
        link_prior = max(1 - (len(of_token) - (cell in of_token)) / 2, 0.1)
        return top / ((len(of_word) - len(of_token)) / 2 + 3) * link_prior

    actual, order = convert_cells_to_links(shard, cells)
    indexes = (actual.source + 1) * 5 + actual.target + 1, actual.sentence_numbers()
    grid = get_forward_grid(shard, 0)
    for direction, posteriors in enumerate([cells.values, reverse]):
        matrix, trellis = allocate_simd_rows(25), allocate_trellis(5, 25)
        for lane, pair in enumerate(shard.pairs[0, :3]):
            for i, j in product(*(range(len(words)) for words in lemmas[pair])):
                matrix[(i + 1) * 5 + j + 1, lane] = compute_weight(pair, (i, j), direction)
        trellis.null[:] = (model.target, model.source)[direction].null[shard[1 - direction].words]
        view, jumps = (
            (grid, transpose_grid(grid))[direction],
            (model.forward, model.reverse)[direction],
        )
        compute_hmm_posteriors(
            trellis, view, matrix, shard[direction], shard[1 - direction], 0, jumps
        )
        assert posteriors[order] == pytest.approx(matrix[indexes], rel=1e-4)
    assert np.diff(actual.offsets)[:3].min() > 0
