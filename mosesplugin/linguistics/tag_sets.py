"""The known tag sets, and the Universal class and the token type of each tag."""

import re
import unicodedata
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from mosesplugin.corpus.text import Text
from mosesplugin.runtime.out_of_core import gather_in_chunks

Int8s = NDArray[np.int8]


class Universal(IntEnum):
    """The parts of speech of Universal Dependencies: content, then function, then punctuation."""

    NOUN = 0
    PROPN = 1
    VERB = 2
    ADJ = 3
    ADV = 4
    NUM = 5
    INTJ = 6
    X = 7
    ADP = 8
    AUX = 9
    CCONJ = 10
    SCONJ = 11
    DET = 12
    PART = 13
    PRON = 14
    PUNCT = 15
    SYM = 16


class TokenType(IntEnum):
    CONTENT = 0
    FUNCTION = 1
    PUNCTUATION = 2


TOKEN_TYPE_BY_CLASS = np.digitize(list(Universal), [Universal.ADP, Universal.PUNCT]).astype(np.int8)

# For each tag set and Universal class, a pattern for its tags. The first full match counts.
_TAG_SETS = {
    "universal": {name: name for name in Universal.__members__} | {"CCONJ": "C?CONJ"},
    "penn": {
        "NOUN": "NNS?",
        "PROPN": "NN?PS?",
        "VERB": "V[BHV][DGNPZ]?",
        "ADJ": "JJ[RS]?|AFX",
        "ADV": "RB[RS]?|WRB",
        "NUM": "CD",
        "INTJ": "UH",
        "X": "FW|LS|XX|ADD|GW",
        "ADP": "IN|RP",
        "AUX": "MD",
        "CCONJ": "CC",
        "DET": r"DT|PDT|WDT|PRP\$|PP\$|WP\$",
        "PART": "TO|POS",
        "PRON": "PRP|PP|WP|EX",
        "PUNCT": r"""[.,:()"]|``|''|-[LR][RSC]B-|HYPH|NFP|SENT|_SP""",
        "SYM": "SYM|[$#]",
    },
    "unidic": {
        "PROPN": "名詞-固有名詞.*",
        "NUM": "名詞-数.*",
        "AUX": "助動詞.*|.*-助動詞語幹",
        "NOUN": "名詞.*|接頭[辞詞].*|接尾辞-名詞的.*",
        "PART": "接尾辞.*|助詞-終助詞",
        "VERB": "動詞.*",
        "ADJ": "形容詞.*|形状詞.*",
        "ADV": "副詞.*",
        "INTJ": "感動詞.*",
        "SCONJ": "助詞-(接続|準体)助詞",
        "ADP": "助詞.*",
        "CCONJ": "接続詞.*",
        "DET": "連体詞.*",
        "PRON": "代名詞.*",
        "PUNCT": "補助記号.*|記号-(句点|読点|括弧.)|空白",
        "X": "記号.*",
    },
    "apertium": {
        "NOUN": "n|acr|abbr",
        "PROPN": "np",
        "VERB": "vblex|v",
        "ADJ": "adj",
        "ADV": "adv|preadv",
        "NUM": "num",
        "INTJ": "ij",
        "X": "unknown|web",
        "ADP": "pr|post",
        "AUX": "vbser|vbhaver|vbdo|vbmod|vaux|cop",
        "CCONJ": "cnjcoo",
        "SCONJ": "cnjsub|cnjadv",
        "DET": "det|predet|detnt",
        "PART": "gen|part",
        "PRON": "prn|rel",
        "PUNCT": "sent|cm|[lr]par|[lr]quot|quot|lquest|guio|apos|punct",
        "SYM": "mon|percent|sym",
    },
    "induced": {"X": r"C\d+", "PART": r"F\d+", "NUM": "NUM", "PUNCT": "PUNCT"},
    # MULTEXT-East's morphosyntactic descriptions: a category's capital, a letter for its type, and
    # further attributes.
    "multext": {
        name: rf"(?:{start})[a-z\d-]*"
        for name, start in {
            "PROPN": "Np",
            "NOUN": "N[cg-]|Y",
            "AUX": "V[aoc]",
            "VERB": "V[mb-]",
            "ADJ": "A[cfgiopqs-]",
            "ADV": "R(?:[cgmprswz-]|$)",
            "NUM": "M(?:[cdflmors-]|$)",
            "INTJ": "I(?:[mo-]|$)",
            "X": "X",
            "ADP": "S(?:[adgilnpt-]|$)",
            "SCONJ": "Cs",
            "CCONJ": "C(?:[cr-]|$)",
            "DET": "[DT](?:[defghimqstwz-]|$)",
            "PART": "Q",
            "PRON": "P",
            "PUNCT": "Z$",
        }.items()
    },
}
_MIN_KNOWN_FRACTION = 0.9


def classify_tag(tag: str, tag_set: str) -> int:
    """Return the Universal class of `tag`, or -1."""
    for name, pattern in _TAG_SETS[tag_set].items():
        if re.fullmatch(pattern, tag, re.IGNORECASE if tag_set == "penn" else 0):
            return Universal[name]
    return Universal.__members__.get(tag, -1)


def classify_tags(tags: Text, tag_set: str) -> Int8s:
    """Return `classify_tag` for each token of `tags`."""
    classes = [classify_tag(tag, tag_set) for tag in tags.vocabulary.words]
    return gather_in_chunks(np.array(classes, np.int8), tags.tokens)


def detect_tag_set(tags: Text) -> str | None:
    """Return the tag set that has the tags of the most tokens, if it has nearly all."""
    counts = tags.count_words()
    top = {tags.vocabulary[tag]: counts[tag] for tag in np.argsort(-counts, kind="stable")[:1000]}
    known = {name: sum(top[t] for t in top if classify_tag(t, name) >= 0) for name in _TAG_SETS}
    best = max(known, key=known.__getitem__)
    return best if known[best] >= _MIN_KNOWN_FRACTION * len(tags.tokens) else None


def classify_form(word: str) -> Universal:
    """Return PUNCT, NUM or X for an unescaped `word`."""
    if word.isalpha():
        return Universal.X
    categories = {unicodedata.category(char)[0] for char in word}
    if "L" in categories:
        return Universal.X
    return Universal.NUM if "N" in categories else Universal.PUNCT
