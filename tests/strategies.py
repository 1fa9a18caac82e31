"""Any text that a file can hold, for property tests."""

from hypothesis import strategies as st

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext

_RESERVED = ["NULL", "UNK", "<s>", "</s>", "<unk>", "({", "})", "#", "|", "|||", "1", "0-0"]
_RESERVED += ["\\end\\", "\\data\\", "&", "'", "-1e5", "=", "a\rb"]
WORDS = st.one_of(
    st.sampled_from("abc"),
    st.sampled_from(_RESERVED),
    st.text(
        st.characters(codec="utf-8", exclude_characters=" \t\n\r\0\ufeff"), min_size=1, max_size=4
    ),
)


def generate_sentences(min_size=0):
    return st.lists(WORDS, min_size=min_size, max_size=6)


@st.composite
def aligned_corpora(draw):
    """A bitext, whose first pair has words on both sides, and sorted links."""
    pairs = [draw(st.tuples(generate_sentences(1), generate_sentences(1)))]
    pairs += draw(st.lists(st.tuples(generate_sentences(), generate_sentences()), max_size=5))
    links = []
    for source, target in pairs:
        cells = [(i, j) for i in range(len(source)) for j in range(len(target))]
        links.append(sorted(draw(st.sets(st.sampled_from(cells), max_size=6))) if cells else [])
    return Bitext.from_sentences(*zip(*pairs, strict=True)), Links.from_pairs(links)
