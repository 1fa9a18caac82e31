"""Each rule gives its result, and another without it."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.rules import MergeRules, read_merge_rules
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.phrases.entropy import merging
from mosesplugin.phrases.entropy.matrix import CONSTITUENT, Cells, Syntax
from mosesplugin.phrases.entropy.merging import merge_cells, merge_corpus
from mosesplugin.phrases.occurrences import AlignedCorpus
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.runtime.errors import InputError

RULES = Path(merging.__file__).with_name("rules")
UNIDIC = {
    "N": "名詞-普通名詞",
    "V": "動詞-一般",
    "A": "形容詞-一般",
    "R": "副詞",
    "P": "助詞-格助詞",
    "C": "接続詞",
    ",": "補助記号-読点",
    "(": "補助記号-括弧開",
}


def add_factors(sentence):
    tokens = (token.rstrip("*").split("/") for token in sentence.split())
    return [f"{word}|{word}|{UNIDIC.get(tag, tag) if word > '~' else tag}" for word, tag in tokens]


def merge_phrases(source, target, links, side, **rules):
    """The pair is repeated for each link, since links that share a token are not counted."""
    bitext = Bitext.from_sentences(
        [add_factors(source)] * len(links), [add_factors(target)] * len(links)
    )
    resources = Resources(bitext, ResourceSettings(**rules))
    links = Links.from_pairs([link] for link in links)
    occurrences = merge_corpus(resources, links, TableSettings(), 1)
    corpus = AlignedCorpus(resources.bitext, links)
    return {" ".join(words) for words in corpus.gather_phrases(occurrences, side)}


def merge_starred(sentence, **rules):
    """The phrases of a sentence whose starred words are each linked to a separate word."""
    marks = [n for n, token in enumerate(sentence.split()) if token.endswith("*")]
    if sentence[0] > "~":
        other = " ".join(f"w{n}/VB" for n in marks)
        return merge_phrases(
            sentence, other, [(n, k) for k, n in enumerate(marks)], "source", **rules
        )
    other = " ".join(f"語{n}/N を/P" for n in marks)
    return merge_phrases(
        other, sentence, [(2 * k, n) for k, n in enumerate(marks)], "target", **rules
    )


@pytest.fixture
def remove_rule(write):
    """Return settings with a built-in file minus one rule, or minus one item of it."""

    def make(language, key, item=None):
        table = tomllib.loads((RULES / f"{language}.toml").read_text("utf-8"))
        table[key] = False if item is None else [each for each in table[key] if item not in each]
        text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        side = "source" if language == "japanese" else "target"
        return {f"{side}_merge_rules": str(write("rules.toml", text))}

    return make


@pytest.mark.parametrize(
    ("language", "key", "item", "sentence", "expected"),
    [
        ("japanese", "join_previous", "CCONJ", "犬/N* 及び/C 猫/N*", "犬 及び|猫"),
        ("japanese", "join_previous", "読点", "犬/N* 、/, 猫/N*", "犬 、|猫"),
        ("japanese", "join_next", "括弧開", "犬/N* 「/( 猫/N*", "犬|「 猫"),
        ("japanese", "constituents", "NP VP", "ああ/R* 肉/N を/P 食う/V*", "ああ|肉 を 食う"),
        ("japanese", "constituents", "NP ADJP", "ああ/R* 背/N が/P 高い/A*", "ああ|背 が 高い"),
        ("japanese", "constituents", "ADJP NP", "食う/V* 赤い/A 肉/N*", "食う|赤い 肉"),
        ("japanese", "constituents", "ADVP VP", "肉/N* ああ/R 食う/V*", "肉|ああ 食う"),
        ("japanese", "constituents", "ADVP ADJP", "肉/N* ああ/R 赤い/A*", "肉|ああ 赤い"),
        ("japanese", "constituents", "VP VP", "見/V* て/P 食う/V 肉/N*", "見 て 食う|肉"),
        ("english", "join_next", "CC", "dogs/NNS* and/CC cats/NNS*", "dogs|and cats"),
        ("english", "join_next", "IN", "ran/VBD* as/IN told/VBN*", "ran|as told"),
        ("english", "join_next", ",", "dogs/NNS* ,/, cats/NNS*", "dogs|, cats"),
        ("english", "join_previous", "RRB", "dogs/NNS* )/-RRB- ran/VBD*", "dogs )|ran"),
        ("english", "constituents", "NP PP", "men/NNS* of/IN it/PRP ran/VBD*", "men of it|ran"),
        ("english", "constituents", "VP NP", "ate/VBD* it/PRP ran/VBD*", "ate it|ran"),
        ("english", "constituents", "VP ADJP", "got/VBD* old/JJ ran/VBD*", "got old|ran"),
        ("english", "constituents", "VP ADVP", "ran/VBD* far/RB men/NNS*", "ran far|men"),
        ("english", "constituents", "ADVP VP", "men/NNS* then/RB ran/VBD*", "men|then ran"),
        ("english", "constituents", "ADJP PP", "fond/JJ* of/IN it/PRP ran/VBD*", "fond of it|ran"),
        ("default", "join_previous", "punct", "a/NOUN* ,/PUNCT b/NOUN*", "a ,|b"),
    ],
)
def test_rule_decides_phrase_boundary(remove_rule, language, key, item, sentence, expected):
    expected = set(expected.split("|"))
    assert merge_starred(sentence) == expected
    assert merge_starred(sentence, **remove_rule(language, key, item)) > expected


@pytest.mark.parametrize(
    ("language", "target"),
    [("english", "threw/VBD white/JJ balls/NNS"), ("default", "threw/VERB white/ADJ balls/NOUN")],
)
def test_keep_chunks_prevents_crossing(remove_rule, language, target):
    pair = "白投/N を/P 球/N", target, [(0, 0), (0, 1), (2, 2)], "target"
    assert merge_phrases(*pair) == {"threw white balls"}
    assert merge_phrases(*pair, **remove_rule(language, "keep_chunks")) == {"threw white", "balls"}


@pytest.mark.parametrize(
    ("language", "target", "link"),
    [
        ("japanese", "dog/NN ran/VBD", (1, 1)),
        ("english", "the/DT dog/NN ran/VBD", (2, 0)),
        ("default", "the/DET dog/NOUN ran/VERB", (2, 0)),
    ],
)
def test_function_words_have_no_weight(remove_rule, language, target, link):
    last = target.count(" ")
    pair = "犬/N が/P 走る/V", target, [(0, last - 1), (2, last), link], "source"
    assert merge_phrases(*pair) == {"犬 が", "走る"}
    assert merge_phrases(*pair, **remove_rule(language, "weightless", "function")) == {"犬 が 走る"}


def test_massless_word_joins_either_side():
    assert merge_starred("ran/VBD* hid/VBD ate/VBD*") == {"ran", "ran hid", "hid ate", "ate"}
    many = merge_starred("ran/VBD* a/VBD b/VBD c/VBD ate/VBD*")
    assert many == {"ran", "ran a b c", "a b c ate", "ate"}


def merge_target_spans(matrix, source_bonds, target_bonds, rules=None, **settings):
    cells = Cells(*np.nonzero(matrix), matrix[matrix > 0])
    sides = [
        Syntax(np.array([0, *bonds, 0], np.int8), None, rules or MergeRules())
        for bonds in (source_bonds, target_bonds)
    ]
    occurrences = merge_cells(
        cells, sides, [np.array([0, len(matrix)])] * 2, TableSettings(**settings)
    )
    return {(start, start + size) for start, size in occurrences[["target_start", "target_length"]]}


def test_entropy_tie_prefers_constituent():
    top = [[0, 0, 0, 40, 0], [10, 0, 0, 10, 90]]
    matrix, free = np.array([*top, [40, 0, 10, 0, 40], *np.flip(top)]), [0, 0, 0, 0]
    for bonds, long in (([0, 1, 0, 0], (1, 3)), ([0, 0, 1, 0], (2, 4))):
        assert merge_target_spans(matrix, free, bonds, merge_cost=0.45) & {(1, 3), (2, 4)} == {long}


def test_preference_outweighs_small_entropy_difference():
    top = [[0, 0, 0, 40, 0], [10, 0, 0, 10, 90]]
    matrix, free = np.array([*top, [41, 0, 10, 0, 40], *np.flip(top)]), [0, 0, 0, 0]
    for preference, long in ((1.0, (2, 4)), (0.9, (1, 3))):
        rules = MergeRules(preference=preference)
        spans = merge_target_spans(matrix, free, [0, 1, 0, 0], rules, merge_cost=0.45)
        assert spans & {(1, 3), (2, 4)} == {long}


def test_keep_constituents_prevents_crossing():
    """The first two words share a column, and the second forms a constituent with the third."""
    matrix = 90 * np.array([[1, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1]])
    bonds = [0, 0, 0], [0, CONSTITUENT, 0]
    assert merge_target_spans(matrix, *bonds) == {(0, 2), (2, 3), (3, 4)}
    assert merge_target_spans(matrix, *bonds, MergeRules(keep_constituents=True)) == {
        (0, 3),
        (3, 4),
    }


def test_source_bonds_take_precedence():
    """On a tie, greedy search takes the way to one phrase by rows, and to two by columns."""
    matrix = 90 * np.array([[1, 0, 1, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 2]])
    assert merge_target_spans(matrix, [0, 0, 0], [2, 2, 2], merge_beam=1) == {(0, 4)}
    assert merge_target_spans(matrix, [1, 1, 1], [2, 2, 2], merge_beam=1) == {(0, 3), (3, 4)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = ", "not valid TOML"),
        ("keep_chunks = true", "version = 2"),
        ("version = 2\nkeep_constituents = 'yes'", "true or false"),
        ("version = 2\npreference = 0", "from 0.1 to 1"),
        ("version = 2\npreference = nan", "from 0.1 to 1"),
        ("version = 2\npreference = true", "from 0.1 to 1"),
        ("version = 1\njoin = []", "no such rule; there are weightless"),
        ("version = 1\nkeep_chunks = 1", "true or false"),
        ("version = 1\njoin_next = ['IN']", "such as <CC"),
        ("version = 1\njoin_next = ['<(>']", "'join_next': missing \\)"),
        ("version = 1\nconstituents = [['NP', 'PP']]", "two chunk types"),
    ],
)
def test_invalid_rule_file_is_reported(write, text, message):
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        read_merge_rules(write("mine.toml", text))
