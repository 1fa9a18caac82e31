"""Factored tokens, `word|lemma|tag`, and the escaping of characters that Moses reserves.

Moses splits a table's columns at `|||` and a token's factors at `|`, and it reads a token in square
brackets, such as `[1]`, as a non-terminal. A model's tables, its language model and the input may
each have these characters, and the others in `ENTITIES`, escaped or not.
"""

import re
from collections.abc import Sequence

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.io.reading import FilePath
from mosesplugin.runtime.errors import FormatError, format_excerpt
from mosesplugin.runtime.progress import log

BAR = "|"
ESCAPED_BAR = "&#124;"

ENTITIES = {
    "&amp;": "&",
    ESCAPED_BAR: BAR,
    "&lt;": "<",
    "&gt;": ">",
    "&apos;": "'",
    "&quot;": '"',
    "&#91;": "[",
    "&#93;": "]",
}
_ENTITY = re.compile("|".join(ENTITIES))
_TO_ENTITIES = str.maketrans({character: entity for entity, character in ENTITIES.items()})
_BRACKETS = str.maketrans({"[": "&#91;", "]": "&#93;"})


def escape_bars(text: Text) -> Text:
    """Return `text` with `|` escaped as Moses does."""
    if not any(BAR in word for word in text.vocabulary.words):
        return text
    return text.map_words(lambda word: word.replace(BAR, ESCAPED_BAR))


def count_factors(text: Text, delimiter: str = BAR) -> int:
    """Return the number of factors that most tokens have."""
    if delimiter not in "\n".join(text.vocabulary.words):
        return 1
    words = text.vocabulary.words
    # A token such as `|` or `|||` has no surface form, so it is no evidence of factors.
    counts = np.array([1 if w.startswith(delimiter) else w.count(delimiter) + 1 for w in words])
    return int(np.bincount(counts, text.count_words(), minlength=2)[1:].argmax()) + 1


def is_annotated(text: Text) -> bool:
    """Return whether most tokens have at least three factors, as word|lemma|tag."""
    return count_factors(text) >= 3


def select_surface(text: Text, path: FilePath, delimiter: str = BAR, line_offset: int = 0) -> Text:
    """Return factor 0 of a factored text, and any other text unchanged.

    A text that is one token with one delimiter, such as `a|b`, is taken for a word.
    """
    factor_count = count_factors(text, delimiter)
    if factor_count == 1 or (factor_count == 2 and np.count_nonzero(text.count_words()) == 1):
        return text
    return select_factors(text.prune_vocabulary(), [0], path, delimiter, line_offset)


def select_factors(
    text: Text, factors: Sequence[int], path: FilePath, delimiter: str = BAR, line_offset: int = 0
) -> Text:
    """Return `text` reduced to the zero-based `factors`. Without factors, factor 0 is the token.

    Errors name the text as `path`, in which `line_offset` lines precede it.
    """
    count = count_factors(text, delimiter)
    if count == 1 and max(factors) == 0:
        return text
    for word_id, word in enumerate(text.vocabulary.words):
        parts = word.split(delimiter)
        missing = [factor for factor in factors if factor >= len(parts) or not parts[factor]]
        if missing or len(parts) != count:
            mismatch = f"has {len(parts)} factors where most tokens have {count}"
            cause = f"has no factor {missing[0]}" if missing else mismatch
            line = line_offset + text.find_first_line(word_id)
            raise FormatError.at(path, line, f"{format_excerpt(word)} {cause}")

    def select(word: str) -> str:
        parts = word.split(delimiter)
        return delimiter.join([parts[factor] for factor in factors])

    return text.map_words(select)


def escape_token(token: str, delimiter: str | None = None) -> str:
    """Return `token` as tables store it. With a `delimiter`, each factor is escaped separately."""
    if delimiter is not None:
        token = delimiter.join(map(escape_token, token.split(delimiter)))
    else:
        token = token.replace(BAR, ESCAPED_BAR)
    return token.translate(_BRACKETS) if token[:1] + token[-1:] == "[]" else token


def match_escaping(vocabulary: Vocabulary, token: str) -> str:
    """Return the escaped or unescaped form of `token` that `vocabulary` has, or else `token`."""
    if token in vocabulary.ids:
        return token
    unescaped = _ENTITY.sub(lambda match: ENTITIES[match[0]], token)
    forms = unescaped, unescaped.translate(_TO_ENTITIES), escape_token(unescaped)
    return next((form for form in forms if form in vocabulary.ids), token)


def escape_for_moses(text: Text, name: str | None = None, delimiter: str | None = None) -> Text:
    """Return `text` as tables store it. If it has a `name`, a warning reports the first change."""
    words = text.vocabulary.words
    suspects = (n for n, word in enumerate(words) if BAR in word or "[" in word)
    first = next((n for n in suspects if escape_token(words[n], delimiter) != words[n]), None)
    if first is None:
        return text
    if name is not None:
        log.warning(
            "%s has '|' in tokens, or tokens in square brackets, which Moses reserves; the model "
            "stores %s (line %d) as %s. Our lm and decode do likewise; escape the text that you "
            "give to other programs",
            name,
            format_excerpt(words[first]),
            text.find_first_line(first),
            format_excerpt(escape_token(words[first], delimiter)),
        )
    return text.map_words(lambda word: escape_token(word, delimiter))
