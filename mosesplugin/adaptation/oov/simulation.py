"""Simulated OOV words in a dev set, so that tuning learns how to treat unknown words.

An in-domain dev set has almost none, so tuning trusts the language model to order words, which
scrambles out-of-domain output. Here the sentences are repeated with their rarest words renamed, in
the source and in the references, as if those were new names.
"""

from collections import Counter
from collections.abc import Sequence

from mosesplugin.adaptation.oov.known_words import KnownWord, KnownWords, load_known_words
from mosesplugin.corpus.text import Text
from mosesplugin.formats.factors import escape_for_moses
from mosesplugin.formats.moses.moses_ini import MosesIni
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.translate.configuration import PHRASE_TABLE
from mosesplugin.translate.settings import DecodingSettings
from mosesplugin.translate.table_loading import HIDDEN_SUFFIX

_SUFFICIENT_OOV_RATE, _TARGET_OOV_RATE = 0.1, 0.3


def simulate_oov_words(
    ini: MosesIni, source: Text, references: Sequence[Text]
) -> tuple[Text, list[Text]]:
    """Apply `mask_rare_words` by the tables of `ini`. Words that `filter` added count as
    unknown."""
    settings = DecodingSettings.from_ini(ini)
    if len(settings.input_factors) > 1:
        raise SettingsError("rare words can be hidden only in an input without factors")
    tables = [feature for feature in ini.features if feature.type == PHRASE_TABLE]
    known = load_known_words(tables, settings.factor_delimiter)
    added = {word for word, entry in known.words.items() if not entry.frequency}
    escaped = [escape_for_moses(text) for text in (source, *references)]
    return mask_rare_words(known.remove_words(added), escaped[0], escaped[1:])


def mask_rare_words(
    known: KnownWords, source: Text, references: Sequence[Text]
) -> tuple[Text, list[Text]]:
    """Return the dev set followed by its masked copy, or unchanged if it has enough OOV words."""
    counts = Counter(word for sentence in source for word in sentence)
    unknown = sum(count for word, count in counts.items() if word not in known.words)
    if unknown >= _SUFFICIENT_OOV_RATE * counts.total():
        return source, list(references)
    hidden: dict[str, KnownWord] = {}
    for _, word in sorted((known.words[w].frequency, w) for w in counts.keys() & known.words):
        if unknown >= _TARGET_OOV_RATE * counts.total():
            break
        hidden[word] = known.words[word]
        unknown += counts[word]
    renamed = [[word + HIDDEN_SUFFIX * (word in hidden) for word in words] for words in source]
    extended = []
    for reference in references:
        pairs = zip(source, reference, strict=True)
        copies = [_mask_reference(translation, words, hidden) for words, translation in pairs]
        extended.append(Text.from_sentences([*reference, *copies]))
    return Text.from_sentences([*source, *renamed]), extended


def _mask_reference(
    translation: list[str], words: list[str], hidden: dict[str, KnownWord]
) -> list[str]:
    """Return the reference `translation` with each masked source word replacing its translation."""
    line = f" {' '.join(translation)} "
    for word in words:
        options = hidden[word].translations if word in hidden else ()
        if match := next((option for option in options if f" {option} " in line), None):
            line = line.replace(f" {match} ", f" {word}{HIDDEN_SUFFIX} ", 1)
    return [token for token in line.split(" ") if token]
