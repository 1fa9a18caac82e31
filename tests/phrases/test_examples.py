import gzip
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.phrases.examples import find_examples, make_example_extractor
from mosesplugin.phrases.occurrences import AlignedCorpus
from mosesplugin.phrases.settings import TableSettings

# The paper's figure: b, d, B and D have no link, and the links of f to i cross.
FIGURE = "abcdefghi", "ABCDEFGHI", "aA cC eE fG gI hF iH"


def make_corpus(*pairs):
    """Each letter is a word."""
    links = [[(s.index(a), t.index(b)) for a, b in links.split()] for s, t, links in pairs]
    sides = ([list(pair[side]) for pair in pairs] for side in (0, 1))
    return Bitext.from_sentences(*sides), Links.from_pairs(links)


def format_examples(*pairs, swapped=False):
    bitext, links = make_corpus(*pairs)
    source, target = ("".join(pair[side] for pair in pairs) for side in (0, 1))
    if swapped:
        examples = find_examples(bitext.swapped(), links.swapped())
        examples = [(starts[::-1], stops[::-1]) for starts, stops in examples]
    else:
        examples = find_examples(bitext, links)
    return [
        sorted(f"{source[i:k]}-{target[j:m]}" for i, j, k, m in zip(*starts, *stops, strict=True))
        for starts, stops in examples
    ]


def test_examples_match_paper_figure():
    atomic, extended, locked = format_examples(FIGURE)
    assert atomic == ["a-A", "c-C", "e-E", "f-G", "g-I", "h-F", "i-H"]
    assert extended == ["ab-AB", "bc-BC", "bcd-BCD", "cd-CD", "de-DE"]
    assert locked == ["fghi-FGHI"]


@pytest.mark.parametrize(
    ("pair", "atomic", "extended", "locked"),
    [
        (("ab", "AB", "aA bB"), "a-A b-B", "", ""),
        (("ab", "A", "aA"), "a-A", "", ""),  # Only one side has an unlinked word.
        (("a", "AB", "aB"), "a-B", "", ""),
        (("ab", "AB", "aB"), "a-B", "", ""),  # The unlinked words are at different ends.
        (("abc", "AB", "bB"), "b-B", "ab-AB", ""),
        (("abc", "AB", "aA"), "a-A", "abc-AB", ""),
        (("abc", "ABC", "aB bA"), "a-B b-A", "", "ab-AB"),
        (("abcd", "ABCD", "aB bA cD dC"), "a-B b-A c-D d-C", "", "ab-AB cd-CD"),
        (("abcd", "ABCD", "aD cB dA"), "a-D c-B d-A", "", "abcd-ABCD"),
        (("ab", "ABC", "aA aB"), "a-AB", "ab-ABC", ""),
        (("abc", "AB", "aB bB cA"), "ab-B c-A", "", "abc-AB"),
        (("a", "ABC", "aA aC"), "a-A a-C", "", "a-ABC"),
        (("ab", "ABCD", "aA aB aD bC"), "a-A a-B a-D b-C", "", "ab-ABCD"),
        (("ab", "AB", ""), "", "", ""),
    ],
)
def test_examples_follow_link_patterns(pair, atomic, extended, locked):
    assert format_examples(pair) == [atomic.split(), extended.split(), locked.split()]


@st.composite
def pairs(draw):
    source, target = "abcde"[: draw(st.integers(0, 5))], "ABCDE"[: draw(st.integers(0, 5))]
    cells = ["".join(cell) for cell in product(source, target)]
    return (
        source,
        target,
        " ".join(draw(st.lists(st.sampled_from(cells), max_size=6)) if cells else []),
    )


@settings(max_examples=200)
@given(st.lists(pairs(), min_size=1, max_size=3))
def test_examples_are_independent_symmetric_and_distinct(sentence_pairs):
    separate = [format_examples(pair) for pair in sentence_pairs]
    expected = [
        sorted(example for examples in separate for example in examples[group])
        for group in range(3)
    ]
    assert (
        format_examples(*sentence_pairs)
        == expected
        == format_examples(*sentence_pairs, swapped=True)
    )
    for (_, _, links), (atomic, extended, locked) in zip(sentence_pairs, separate, strict=True):
        assert len({*atomic, *extended, *locked}) == len(atomic + extended + locked)
        for (a, b), example in product(links.split(), extended + locked):
            assert (a in example) == (b in example)


def test_later_shard_uses_corpus_offsets():
    aligned = AlignedCorpus(*make_corpus(FIGURE, ("xy", "WZ", "yZ")))
    occurrences = make_example_extractor(aligned, TableSettings())(1, 2)
    assert list(aligned.gather_phrases(occurrences, "source")) == [["x", "y"], ["y"]]
    assert list(aligned.gather_phrases(occurrences, "target")) == [["W", "Z"], ["Z"]]


@pytest.fixture
def files(write):
    write("corpus.e", " ".join(FIGURE[1]) + "\n")
    return write("corpus.f", " ".join(FIGURE[0]) + "\n"), write(
        "links.given", "0-0 2-2 4-4 5-6 6-8 7-5 8-7\n"
    )


def read_table(path):
    rows = [
        line.split(" ||| ") for line in gzip.decompress(path.read_bytes()).decode().splitlines()
    ]
    return {f"{row[0]}-{row[1]}".replace(" ", ""): row[2] for row in rows}


def test_phrases_command_applies_length_limit(cli, files, tmp_path):
    flags = "--phrase-method examples --max-phrase-length 3 --reordering msd-bidirectional-fe"
    outcome = cli(
        "phrases",
        files[0],
        tmp_path / "corpus.e",
        files[1],
        "-o",
        tmp_path / "t.gz",
        *flags.split(),
    )
    assert outcome.status == 0, outcome.err
    atomic, extended, _ = format_examples(FIGURE)
    orientations = read_table(tmp_path / "reordering-table.wbe-msd-bidirectional-fe.gz")
    assert set(read_table(tmp_path / "t.gz")) == set(orientations) == {*atomic, *extended}
    assert orientations["ab-AB"] == "0.6 0.2 0.2 0.6 0.2 0.2"


def test_train_command_writes_examples(cli, files, tmp_path):
    outcome = cli(
        *("train", "-corpus", tmp_path / "corpus", "-f", "f", "-e", "e", "-root-dir", tmp_path),
        *("-alignment-file", tmp_path / "links", "-alignment", "given"),
        *("-first-step", 4, "-last-step", 6, "--phrase-method", "examples"),
    )
    assert outcome.status == 0, outcome.err
    expected = {example for group in format_examples(FIGURE) for example in group}
    assert set(read_table(tmp_path / "model" / "phrase-table.gz")) == expected
