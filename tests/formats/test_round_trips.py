"""What is written is read back the same, for any words."""

from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from mosesplugin.corpus.links import MAX_POSITION, GoldLinks, Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.ebmt.example_base import read_base, write_base
from mosesplugin.formats.candidates import Candidates, Unit, read_candidates, write_candidates
from mosesplugin.formats.links.a3 import parse_a3, write_a3
from mosesplugin.formats.links.pharaoh import format_gold, format_pharaoh, write_pharaoh
from mosesplugin.formats.links.reading import read_gold, read_link_file, read_links
from mosesplugin.formats.moses import giza
from mosesplugin.formats.moses.arpa import read_arpa, write_arpa
from mosesplugin.formats.moses.lexicon import Lexicon, read_lexicon, round_as_written, write_lexicon
from mosesplugin.formats.moses.moses_ini import read_moses_ini, write_moses_ini
from mosesplugin.formats.moses.nbest import NBest, format_n_best, read_n_best
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.formats.text import read_text, write_text
from mosesplugin.io import reading
from mosesplugin.io import reading as opening
from mosesplugin.io.writing import write_blocks, write_lines
from mosesplugin.lm.estimation import estimate_default_model
from tests.pipeline.builders import build_default_ini
from tests.strategies import WORDS, aligned_corpora, generate_sentences

POSITIONS = st.integers(0, MAX_POSITION)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("round") / "trip"


def to_lists(bitext):
    return list(bitext.source), list(bitext.target)


@given(st.lists(generate_sentences()), st.sampled_from(["", ".gz", ".bz2", ".xz", ".zst"]))
def test_text_round_trips(path, rows, suffix):
    write_text(f"{path}{suffix}", Text.from_sentences(rows))
    assert list(read_text(f"{path}{suffix}")) == rows


@given(
    st.lists(generate_sentences().map(" ".join)),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r\r\n"]),
    st.integers(4, 40),
)
def test_lines_are_independent_of_block_boundaries(path, lines, encoding, end, size):
    lines = ["", *lines]  # The first block tells the line end.
    path.write_bytes("".join(line + end for line in lines).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(opening, "BLOCK_BYTES", size)
        assert list(reading.read_lines(path)) == lines


@given(aligned_corpora())
def test_single_file_bitext_round_trips(path, corpus):
    pairs = [(" ".join(a), " ".join(b)) for a, b in zip(*to_lists(corpus[0]), strict=True)]
    if not any("|||" in side.split(" ") for pair in pairs for side in pair):
        write_lines(path, (" ||| ".join(pair) for pair in pairs))
        assert to_lists(read_bitext(path)) == to_lists(corpus[0])
    if all(side.isprintable() for pair in pairs for side in pair):
        unit = '<tu><tuv xml:lang="a"><seg>{}</seg></tuv><tuv xml:lang="b"><seg>{}</seg></tuv></tu>'
        write_lines(path, ["<tmx>", *(unit.format(*map(escape, p)) for p in pairs), "</tmx>"])
        assert to_lists(read_bitext(path)) == to_lists(corpus[0])


@given(st.lists(st.lists(st.tuples(POSITIONS, POSITIONS))))
def test_pharaoh_round_trips(path, rows):
    write_pharaoh(path, Links.from_pairs(rows))
    assert list(read_links(path)) == rows


@given(aligned_corpora(), st.randoms())
def test_pharaoh_probabilities_round_trip(path, corpus, rng):
    bitext, links = corpus
    assume(len(links.source))
    probabilities = np.array([rng.random() for _ in links.source], np.float32)
    write_blocks(path, format_pharaoh(links, probabilities))
    assert list(read_links(path, bitext)) == list(links)
    assert read_link_file(path).probabilities == pytest.approx(probabilities, abs=0.00501)


@given(aligned_corpora(), st.randoms(), st.booleans())
def test_gold_round_trips(path, corpus, rng, scattered):
    bitext, links = corpus
    sure = links.where(np.array([rng.random() < 0.5 for _ in links.source], np.bool_))
    pairs = np.array(sorted(rng.sample(range(len(links)), (len(links) + 1) // 2)))
    gold = GoldLinks(sure, links, pairs if scattered else None)
    write_blocks(path, format_gold(gold, bitext))
    again = read_gold(path, bitext, keep_trailing_blanks=True)
    assert list(again.get_pair_indices()) == list(gold.get_pair_indices())
    for actual, expected in zip(gold, again, strict=True):
        assert list(actual.take(gold.get_pair_indices())) == list(
            expected.take(gold.get_pair_indices())
        )


@given(aligned_corpora())
def test_a3_round_trips(path, corpus):
    write_a3(path, *corpus)
    bitext, links = parse_a3(read_text(path), path)
    assert (to_lists(bitext), list(links)) == (to_lists(corpus[0]), list(corpus[1]))
    assert list(read_links(path, corpus[0])) == list(corpus[1])


@given(aligned_corpora())
def test_giza_vocabularies_and_sentences_round_trip(path, corpus):
    sides = {f"{path}.a": corpus[0].source, f"{path}.b": corpus[0].target}
    numbered = []
    for name, text in sides.items():
        lines, ids = giza.format_vocabulary(text)
        Path(name).write_bytes(lines)
        numbered.append(giza.NumberedText(text, ids))
    giza.write_sentences(path, *numbered)
    again = giza.read_sentences(path, *map(giza.read_vocabulary, sides))
    assert to_lists(Bitext(*again)) == to_lists(corpus[0])


@given(aligned_corpora())
def test_example_base_round_trips(path, corpus):
    write_base(path, *corpus)
    bitext, links = read_base(path)
    assert (to_lists(bitext), list(links)) == (to_lists(corpus[0]), list(corpus[1]))


@given(st.lists(st.tuples(WORDS, WORDS, st.floats(0, 1)), min_size=1))
def test_lexicon_round_trips(path, rows):
    words, ids = Vocabulary.from_tokens(word for row in rows for word in row[:2])
    probabilities = np.array([row[2] + 0.0 for row in rows])
    write_lexicon(path, Lexicon(words, ids[::2], ids[1::2], probabilities))
    again = read_lexicon(path)
    decoded = [(again.words[a], again.words[b]) for a, b in zip(*again[1:3], strict=True)]
    assert decoded == [row[:2] for row in rows]
    assert list(again.probabilities) == list(round_as_written(probabilities))
    assert again.probabilities == pytest.approx(probabilities, abs=5.1e-8)


@given(st.lists(generate_sentences()), st.integers(1, 5))
def test_arpa_round_trips(path, rows, order):
    model = estimate_default_model(Text.from_sentences([["a"], *rows]), order)
    write_arpa(path, model)
    again = read_arpa(path)
    assert again.vocabulary.words == model.vocabulary.words
    np.testing.assert_equal(again.orders, model.orders)


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=4, max_size=4),
    st.from_regex(r"[a-zé中'=#()-]+( [a-z]+)?", fullmatch=True),
)
def test_moses_ini_round_trips(path, weights, name):
    ini = build_default_ini(Path("/", name, "table"), "/lm", {"wbe-msd-fe": "/reordering"})
    ini = ini.with_weights({"TranslationModel0": weights})
    write_moses_ini(path, ini)
    again = read_moses_ini(path)
    assert (again.features, again.weights, again.sections) == (
        ini.features,
        ini.weights,
        ini.sections,
    )


@given(st.lists(st.tuples(generate_sentences(), st.integers(-999, 999)), min_size=1))
def test_n_best_list_round_trips(path, rows):
    text, scores = (
        Text.from_sentences(row[0] for row in rows),
        np.array([row[1] / 8 for row in rows]),
    )
    offsets, layout = np.unique([0, len(rows) // 2, len(rows)]), {"LM0": 1, "A%d": 2}
    write_lines(
        path, format_n_best(NBest(text, offsets, layout, np.outer(scores, [1, 2, -1]), scores))
    )
    again = read_n_best(path)
    assert list(again.translations) == list(text.map_words(lambda x: x.replace("|", "&#124;")))
    assert (list(again.offsets), again.layout) == (list(offsets), layout)
    assert again.features.tolist() == [[x, 2 * x, -x] for x in again.scores] != []
    assert list(again.scores) == list(scores)


@given(aligned_corpora())
def test_candidates_round_trip(path, corpus):
    bitext, links = corpus
    lemmas = [tuple({"".join(word.split()) + "x": 0 for word in row}) for row in bitext.target]
    units = ([Unit((i,), items) for i, _ in row] for row, items in zip(links, lemmas, strict=True))
    candidates = Candidates.from_units(units)
    write_candidates(path, candidates)
    assert list(read_candidates(path, bitext.source)) == list(candidates)
