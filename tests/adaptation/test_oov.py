import math

import numpy as np
import pytest

from mosesplugin.adaptation.oov.generators import find_variants, read_translations
from mosesplugin.adaptation.oov.known_words import Candidate
from mosesplugin.adaptation.oov.ranking import CandidateMatrix, OovModel, fit_weights
from mosesplugin.adaptation.oov.simulation import mask_rare_words
from mosesplugin.adaptation.oov.transliteration import mine_transliterations
from mosesplugin.adaptation.reordering_defaults import format_default_scores
from mosesplugin.corpus.text import Text
from mosesplugin.phrases.settings import ReorderingModel
from tests.adaptation.synthetic import CYRILLIC, make_known_words, make_stems, make_word_pairs

NOUNS, PAIRS = make_word_pairs()
KNOWN = make_known_words(PAIRS)


def translate_best(known, words, dictionaries=(), extra_generators=()):
    listed = read_translations(dictionaries, known, words, None)
    translations = OovModel(known, listed, extra_generators).translate(words).translations
    return {word: max(translations[word], key=translations[word].get) for word in words}


def test_oov_translations_follow_table_morphology():
    expected = {f"{noun}n": f"{target}s" for noun, target in NOUNS}
    for (one, first), (other, second) in zip(NOUNS[:5], NOUNS[5:], strict=True):
        expected[f"{one}s{other}"] = f"{first} {second}"
    expected |= {f"{stem}zione": f"{stem}tion" for stem in make_stems(10, 5)}
    expected |= {f"{name}ck": f"{name}ck" for name in make_stems(10, 6, "fhkswy")}
    expected |= {"1984": "1984", "b52": "b52", "«": '"', "—": "-", "１２": "12", "§": "§"}
    assert translate_best(KNOWN, list(expected)) == expected


def test_names_in_another_script_are_transliterated():
    pairs = {word.translate(CYRILLIC): target for word, target in PAIRS.items()}
    pairs |= {name.translate(CYRILLIC): name for name in make_stems(200, 7)}
    expected = {name.translate(CYRILLIC): name for name in make_stems(20, 8)}
    assert translate_best(make_known_words(pairs), list(expected)) == expected


def test_capitals_stay_where_the_table_keeps_them():
    cased = make_known_words({word.title(): target.title() for word, target in PAIRS.items()})
    assert translate_best(cased, ["Tolomazione"]) == {"Tolomazione": "Tolomation"}
    nouns = make_known_words({word.title(): target for word, target in PAIRS.items()})
    assert translate_best(nouns, ["Tolomazione"]) == {"Tolomazione": "tolomation"}


def test_oov_translation_is_independent_of_other_words():
    word, others = f"{NOUNS[0][0]}n", [f"{stem}zione" for stem in make_stems(30, 9)]
    alone, among = (
        OovModel(KNOWN).translate(words).translations for words in ([word], [word, *others])
    )
    assert alone[word] == pytest.approx(among[word])


def test_mining_keeps_transliteration_pairs():
    similar = [(f"{stem}zione", f"{stem}tion") for stem in make_stems(150, 3)]
    unrelated = list(zip(make_stems(150, 1), make_stems(150, 2), strict=False))
    mined = {
        tuple(map("".join, zip(*row, strict=True)))
        for row in mine_transliterations(similar + unrelated)
    }
    assert mined >= set(similar)
    assert len(mined - set(similar)) < 5


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize("known", [KNOWN, make_known_words(dict(NOUNS))], ids=["large", "tiny"])
def test_dictionary_is_used_despite_small_overlap(write, known, is_reversed):
    rows = [NOUNS[0], ("tolomazione", "Great Feast"), ("xyzzy", "a|b")]
    path = write(
        "words.tsv", "".join("\t".join(row[:: 1 - 2 * is_reversed]) + "\n" for row in rows)
    )
    translations = translate_best(known, ["tolomazione", "xyzzy"], dictionaries=[str(path)])
    assert translations == {"tolomazione": "great feast", "xyzzy": "a&#124;b"}


def test_inflected_headword_is_translated(write):
    path = write("words.tsv", f"{NOUNS[0][0]}\t{NOUNS[0][1]}\ntoloma\tfeast\n")
    assert translate_best(KNOWN, ["toloman"], dictionaries=[str(path)]) == {"toloman": "feasts"}


def test_capitalized_word_has_no_lowercase_variant():
    known = make_known_words({"rosa": "pink", "Haus": "house"})
    assert find_variants(known, ["Rosa", "HAUS", "haus"]) == {"HAUS": "Haus", "haus": "Haus"}


@pytest.mark.parametrize("is_correct", [True, False])
def test_extra_generator_is_weighted_by_accuracy(is_correct):
    def generate_oracle(_, words):
        for word in words:
            target = PAIRS.get(word, "oracle") if is_correct else "oracle"
            yield Candidate(word, target, {"oracle": 1.0})

    assert (
        translate_best(KNOWN, ["gudrun"], extra_generators=[generate_oracle])
        == {"gudrun": "oracle"}
    ) == is_correct


def test_fit_weights_maximizes_objective():
    random = np.random.default_rng(0)
    matrix = CandidateMatrix(np.arange(0, 301, 3), random.normal(size=(300, 4)))
    labels = np.concatenate([random.dirichlet(np.ones(4))[:3] for _ in range(100)])

    def compute_objective(weights):
        total = -weights @ weights / 2
        for values, word_labels in zip(
            np.split(matrix.values, 100), np.split(labels, 100), strict=True
        ):
            total += word_labels @ values @ weights - math.log(1 + np.exp(values @ weights).sum())
        return total

    fitted = fit_weights(matrix, labels)
    assert all(
        compute_objective(fitted + move) < compute_objective(fitted)
        for move in random.normal(0, 0.01, (20, 4))
    )


def test_variants_need_unknown_word_or_same_translation():
    pairs = {
        "'": "'",
        "á": "to",
        "a": "to",
        "où": "where",
        "ou": "or",
        "&quot;": "&quot;",
        "й": "y",
    }
    known = make_known_words(pairs, {"á": 100, "où": 100})
    words = ["’", "a", "á", "ou", "OÙ", "„", "и", "new"]
    assert find_variants(known, words) == {"’": "'", "a": "á", "OÙ": "où", "„": "&quot;"}


def test_rare_word_has_no_accent_variant():
    known = make_known_words({"le": "the", "annonce": "notice"}, {"le": 100_000})
    assert find_variants(known, ["annoncé", "lé"]) == {"lé": "le"}


@pytest.mark.parametrize("capitals_mark_names", [True, False])
def test_capitalized_word_is_copied_where_capitals_mark_names(capitals_mark_names):
    """The table spells every name with k for c, so only the name rate can keep a new one."""
    names = {f"C{stem}": f"K{stem}" for stem in make_stems(150, 5)}
    nouns = {word.title(): target for word, target in PAIRS.items() if word[0] != target[0]}
    pairs = PAIRS | names if capitals_mark_names else nouns
    known = make_known_words(pairs, dict.fromkeys(names, 2))
    word = "Cawasaki" if capitals_mark_names else f"{NOUNS[0][0].title()}n"
    expected = word if capitals_mark_names else f"{NOUNS[0][1]}s"
    assert translate_best(known, [word]) == {word: expected}


def test_guess_below_copy_gets_no_entry():
    words = [f"{stem}ck" for stem in make_stems(40, 6, "fhkswy")] + make_stems(40, 6)
    translations = OovModel(KNOWN).translate(words).translations
    copies = [(word, targets) for word, targets in translations.items() if word in targets]
    assert len(copies) > 20
    assert all(targets[word] == min(targets.values()) for word, targets in copies)


def test_rare_number_gets_copy_entry():
    known = make_known_words({"20": "20th", "2": "two", "7": "7"}, {"2": 500})
    assert OovModel(known).translate(["20", "2", "7"]).translations == {"20": {"20": 1.0}}


def test_default_scores_sum_the_orientations_of_each_class():
    scores = {
        "hier-mslr-bidirectional-fe": "0.94,0.02,0.02,0.02,0.94,0.02,0.02,0.02",
        "msd-fe": "0.94,0.02,0.04",
        "monotonicity-bidirectional-f": "0.94,0.06,0.94,0.06",
        "leftright-fe": "0.96,0.04",
        "msd-fe-collapseff": None,
    }
    assert {name: format_default_scores(ReorderingModel.parse(name)) for name in scores} == scores


def test_masking_renames_rare_words_on_both_sides():
    known = make_known_words(
        {"le": "the", "chat": "cat", "dort": "is asleep"}, {"le": 9, "chat": 5}
    )
    source = Text.from_sentences([["le", "chat", "dort"]])
    reference = Text.from_sentences([["the", "cat", "is", "asleep"]])
    longer, (translations,) = mask_rare_words(known, source, [reference])
    assert list(longer) == [*source, ["le", "chat", "dort~hidden"]]
    assert list(translations) == [*reference, ["the", "cat", "dort~hidden"]]
    assert mask_rare_words(known.remove_words({"chat"}), source, [reference]) == (
        source,
        [reference],
    )
