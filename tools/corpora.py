"""The corpora that the tools read, their gold links with dev and test splits, and scoring
helpers."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from sacrebleu import BLEU

from mosesplugin.align.aligner import AlignmentResult, align
from mosesplugin.align.alignment import Alignment, Posteriors
from mosesplugin.align.settings import AlignSettings
from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.links import POSITION_BITS, Directions, GoldLinks, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.formats.links.reading import read_directions, read_gold
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.runtime.arrays import Int64s
from tools.common import get_data_directory

XLWA = ("es", "it", "nl", "et", "ru")
GOLD_SETS = (*XLWA, "kyoto", "hansards")
# Languages that encoders hardly know.
RARE_LANGUAGE_SETS = "hbo-fi", "grc-en"
# The sets without a dev file: the stem of the text, its languages, and the name of mgiza's links.
_UNSPLIT_SETS = {
    "kyoto": ("train50k", "ja", "en", "kyoto-train50k"),
    "hansards": ("train", "fr", "en", "hansards"),
    "hbo-fi": ("train", "hbo", "fi", None),
    "grc-en": ("train", "grc", "en", None),
    "grc-la": ("train", "grc", "la", None),
    "grc-pt": ("train", "grc", "pt", None),
    "alibi": ("train", "fr", "en", None),
}
# The sets whose licences allow any use, on whose dev lines the shipped weights are fitted.
FITTING_SETS = "kyoto", "alibi", *RARE_LANGUAGE_SETS, "grc-la", "grc-pt"
# No benchmark scores these sets, so all their gold lines are dev lines.
_UNTESTED_SETS = "alibi", "grc-la", "grc-pt"
HEURISTICS = "intersect", "grow-diag", "grow-diag-final-and"
DEV_LINES = 100
_KYOTO_PAIRS = 10_000
_MAX_ATTACHED = 3


class GoldSplit(NamedTuple):
    """The indexes of some sentence pairs of a corpus, and their gold links."""

    pairs: Int64s
    gold: GoldLinks

    def compute_aer(self, links: Links) -> float:
        return 100 * score_alignment(self.gold, links.take(self.pairs)).aer

    def compute_best_aer(self, directions: Directions) -> float:
        """Return the lowest AER, in percent, of `directions` under any of the `HEURISTICS`."""
        return min(self.compute_aer(symmetrize(directions, name)) for name in HEURISTICS)


class GoldSet(NamedTuple):
    """A corpus with gold links. Kyoto and Hansards have no dev set, so their `dev` is the first
    `DEV_LINES` of `full`, and `test` is the rest. `mgiza_name` names mgiza's links, if any."""

    name: str
    bitext: Bitext
    full: GoldSplit
    dev: GoldSplit
    test: GoldSplit
    mgiza_name: str | None

    def read_mgiza_directions(self) -> Directions:
        assert self.mgiza_name is not None
        return read_mgiza_directions(self.mgiza_name, self.bitext)


def read_corpus(stem: str, source: str, target: str = "en", suffix: str = ".gz") -> Bitext:
    """Read the files `stem`.LANGUAGE`suffix` of the data directory."""
    path = get_data_directory() / stem
    return read_bitext(f"{path}.{source}{suffix}", f"{path}.{target}{suffix}")


def read_mgiza_directions(name: str, bitext: Bitext | None = None) -> Directions:
    path = get_data_directory() / "mgiza" / name
    return read_directions(f"{path}.forward.gz", f"{path}.reverse.gz", bitext)


def truncate_bitext(bitext: Bitext, pair_count: int) -> Bitext:
    """Return the first `pair_count` pairs, with only their words in the vocabularies."""
    source, target = (side.resized(pair_count) for side in (bitext.source, bitext.target))
    return Bitext(source.prune_vocabulary(), target.prune_vocabulary())


def select_gold(gold: GoldLinks, pairs: Int64s) -> GoldLinks:
    return GoldLinks(gold.sure.take(pairs), gold.possible.take(pairs))


def select_attachments(possible: Links) -> Links:
    """Return the `possible` links that join one word to at most `_MAX_ATTACHED` others.

    These mostly attach a function word to the translation of its head, which counts as correct.
    The other possible links fill a block of freely translated words, and are not fitted on.
    """
    degrees = []
    for positions in possible.source, possible.target:
        tokens = possible.sentence_numbers() << POSITION_BITS | positions
        _, indexes, counts = np.unique(tokens, return_inverse=True, return_counts=True)
        degrees.append(counts[indexes])
    return possible.where((np.minimum(*degrees) == 1) & (np.maximum(*degrees) <= _MAX_ATTACHED))


def get_posteriors(result: AlignmentResult) -> Posteriors:
    assert result.alignment.posteriors is not None
    return result.alignment.posteriors


def compute_bleu(hypotheses: list[str], references: list[str]) -> float:
    """Return sacrebleu's corpus BLEU of lines that are already tokenized."""
    return BLEU(tokenize="none", force=True).corpus_score(hypotheses, [references]).score


def permute_target_letters(bitext: Bitext) -> Bitext:
    """Return `bitext` with the target side's letters permuted, so that no encoder knows its
    language."""
    words = bitext.target.vocabulary.words
    letters = sorted({letter for word in words for letter in word.lower() if letter.isalpha()})
    key = str.maketrans(
        dict(zip(letters, np.random.default_rng(0).permutation(letters), strict=True))
    )
    return Bitext(bitext.source, bitext.target.map_words(lambda word: word.lower().translate(key)))


@cache
def load_gold_set(name: str) -> GoldSet:
    """Return one of the `GOLD_SETS` or `FITTING_SETS`."""
    if name in XLWA:
        test, dev = (
            read_gold(get_data_directory() / f"xlwa/{name}/{stem}.align")
            for stem in ("gold", "dev")
        )
        test_split = GoldSplit(np.arange(len(test.sure)), test)
        dev_split = GoldSplit(np.arange(len(dev.sure)) + len(test.sure), dev)
        bitext = read_corpus(f"xlwa/{name}/train", "en", name, suffix="")
        return GoldSet(name, bitext, test_split, dev_split, test_split, f"xlwa-{name}")
    stem, source, target, mgiza_name = _UNSPLIT_SETS[name]
    gold = read_gold(get_data_directory() / name / "gold.align")
    lines = np.arange(len(gold.sure))
    dev_count = len(lines) if name in _UNTESTED_SETS else DEV_LINES
    full, dev_split, test_split = (
        GoldSplit(pairs, select_gold(gold, pairs))
        for pairs in (lines, lines[:dev_count], lines[dev_count:])
    )
    bitext = read_corpus(f"{name}/{stem}", source, target)
    return GoldSet(name, bitext, full, dev_split, test_split, mgiza_name)


def iter_gold_sets() -> Iterator[GoldSet]:
    return map(load_gold_set, GOLD_SETS)


def read_factored_kyoto(stem: str) -> Bitext:
    return read_corpus(f"kyoto/factored/{stem}", "ja")


@cache
def load_factored_kyoto() -> Bitext:
    """Return the corpus of config/lee.toml: the first pairs of Kyoto, with lemmas and tags."""
    return truncate_bitext(read_factored_kyoto("train50k"), _KYOTO_PAIRS)


@cache
def align_kyoto_with_ibm4(align_on: str) -> Alignment:
    """Return IBM Model 4's alignment of `load_factored_kyoto()`, on the word form `align_on`."""
    return align(load_factored_kyoto(), AlignSettings(aligner="ibm4", align_on=align_on)).alignment
