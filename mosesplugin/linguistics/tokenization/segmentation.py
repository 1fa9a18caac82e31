"""The steps from raw lines to words, and from words to SentencePiece subwords.

Each side of a corpus has a `Segmentation`, which comes from `TextSettings` or from a saved model.
"""

import io
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import regex

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.factors import is_annotated
from mosesplugin.io.writing import open_atomic
from mosesplugin.linguistics.tokenization.moses import escape, tokenize, unescape_characters
from mosesplugin.linguistics.tokenization.overlaps import WORD_MARK, Overlaps, find_overlaps
from mosesplugin.linguistics.tokenization.settings import AUTO, ORTHOGRAPHIC, TextSettings
from mosesplugin.runtime.arrays import get_value_indices, to_offsets, to_row_indices
from mosesplugin.runtime.errors import FileAccessError, FormatError, Setting, SettingsError
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.runtime.progress import ProgressCallback, log, show_progress

DEFAULT_SIZE = 4000
# The minimum for subwords of several characters, if the alphabet is about the default size.
_MIN_MULTICHARACTER_SUBWORDS = 500
_RESERVED_SUBWORDS = 5
_MAX_SIZE = 1_000_000

_SAMPLE_CHARACTERS_PER_SUBWORD = 250
# The trainer skips a line of more than 4,192 bytes.
_MAX_LINE_LENGTH = 1000

# A space after a sign that precedes its consonant, before a dependent sign, or in a katakana word.
_INSEPARABLE = regex.compile(
    r"[\p{Logical_Order_Exception}\u1039\u17d2] | [\p{M}\p{Cf}ะาำະາຳーゃゅょ]"
    r"|[\p{Katakana}ー] \p{Katakana}"
)

SIDE_NAMES = "the source text", "the target text"
_OMIT_HINT = "; leave it out, and the text is prepared as in training"
_SETTING_BY_STEP = {"language": "tokenize", "lowercase": "lowercase", "escape": "escape"}


class SubwordModel:
    """`data` is the content of a SentencePiece .model file, which errors call `name`. Without
    `is_literal`, as in a stored model of version 1 or 2, it gets single, unescaped words.
    """

    def __init__(self, data: bytes, name: str, is_literal: bool = True) -> None:
        from sentencepiece import SentencePieceProcessor

        self.data, self._processor = data, SentencePieceProcessor()
        self.is_literal = is_literal
        self._encode = partial(self._processor.encode, out_type=str)
        try:
            self._processor.LoadFromSerializedProto(data)
        except (RuntimeError, ValueError):
            raise FormatError(f"{name} is damaged, or not a SentencePiece .model file") from None

    @classmethod
    def read(cls, path: str) -> "SubwordModel":
        try:
            return cls(Path(path).read_bytes(), path)
        except OSError as error:
            raise FileAccessError(f"cannot read {path}: {error.strerror}") from None

    @classmethod
    def train(
        cls, text: Text, size: int | None, name: str, is_lossless: bool = False
    ) -> "SubwordModel":
        """Train a unigram model of `size`: smaller if `text` is small, larger for its alphabet.
        With `is_lossless` it normalizes no character, and a subword may mix letters and signs."""
        from sentencepiece import SentencePieceTrainer

        budget = _SAMPLE_CHARACTERS_PER_SUBWORD * max(size or 0, DEFAULT_SIZE)
        lines, model = _sample_lines(text, budget), io.BytesIO()
        alphabet = "".join(lines) if is_lossless else unicodedata.normalize("NFKC", "".join(lines))
        min_size = len(set(alphabet)) + _RESERVED_SUBWORDS
        if size is None:
            size = max(DEFAULT_SIZE, min_size + _MIN_MULTICHARACTER_SUBWORDS)
        elif size < min_size:
            log.info("the characters of %s need %d pieces, not %d", name, min_size, size)
        try:
            SentencePieceTrainer.train(
                sentence_iterator=iter(lines),
                model_writer=model,
                vocab_size=min(max(size, min_size), _MAX_SIZE),
                hard_vocab_limit=False,
                character_coverage=1.0,
                num_threads=1,  # The result depends on their number.
                minloglevel=3,
                normalization_rule_name="identity" if is_lossless else "nmt_nfkc",
                split_by_unicode_script=not is_lossless,
                # Fewer candidates take a third of the time, and split text into as few subwords.
                seed_sentencepiece_size=10 * (size + min_size) if is_lossless else _MAX_SIZE,
                shrinking_factor=0.6 if is_lossless else 0.75,
            )
        except (RuntimeError, ValueError) as error:
            raise FormatError(f"cannot learn pieces from {name}: {error}") from None
        return cls(model.getvalue(), name)

    def split_word(self, word: str) -> list[str]:
        """Return subwords that concatenate to `word`. Each has a letter, and no character is
        separated from one that it depends on."""
        subwords = [""]
        for subword in (subword.lstrip(WORD_MARK) for subword in self._encode(word)):
            has_letters = all(any(map(str.isalpha, x)) for x in (subword, subwords[-1]))
            if has_letters and not _INSEPARABLE.search(f"{subwords[-1][-1]} {subword[0]}"):
                subwords.append("")
            subwords[-1] += subword
        return subwords if "".join(subwords) == word else [word]

    def is_copied_word(self, token: str) -> bool:
        """Return whether `token` is neither a subword nor a run of unknown characters."""
        is_known = [not self._processor.is_unknown(self._processor[x]) for x in (token, *token)]
        return not is_known[0] and any(is_known) and not token.startswith(WORD_MARK)

    def split(
        self, text: Text, is_protected: Callable[[str], bool] | None = None
    ) -> tuple[Text, Overlaps]:
        """Return the subwords, and the word of each. A word that the model would erase stays, as
        does one that `is_protected`."""
        if self.is_literal and self._needs_complete_lines():
            subwords = Text.from_sentences(self._encode(" ".join(words)) for words in text)
            return subwords, find_overlaps(subwords, text, "the pieces", "the text")
        words = text.vocabulary.words
        encoded = (self._encode("" if is_protected and is_protected(x) else x) for x in words)
        by_word = [
            [subword.replace(" ", WORD_MARK) for subword in subwords] or [WORD_MARK + word]
            for word, subwords in zip(words, encoded, strict=True)
        ]
        vocabulary, ids = Vocabulary.from_tokens(chain.from_iterable(by_word))
        indexes, offsets = get_value_indices(to_offsets(list(map(len, by_word))), text.tokens)
        subwords = Text(vocabulary, ids[indexes], offsets[text.offsets])
        positions = Overlaps.make_identity(text).starts[to_row_indices(offsets)]
        return subwords, Overlaps(positions, np.ones_like(positions), subwords.offsets)

    def _needs_complete_lines(self) -> bool:
        """Whether a subword may span a space, or a word's subwords depend on its position."""
        subwords = self._processor.id_to_piece(list(range(len(self._processor))))
        first, both = ("".join(self._encode(s)) for s in ("a", "a a"))
        return both != first * 2 or any(WORD_MARK in x.strip(WORD_MARK) for x in subwords)


def strip_word_marks(subwords: Text) -> Text:
    """Return `subwords` as a dictionary or a tagger would have them."""
    return subwords.map_words(lambda subword: subword.lstrip(WORD_MARK) or subword)


def _sample_lines(text: Text, max_characters: int) -> list[str]:
    """Return about `max_characters` of evenly spaced lines, split to the trainer's limit."""
    characters = text.count_words() @ np.array([len(word) + 1 for word in text.vocabulary.words])
    filled = np.flatnonzero(text.lengths)[:: int(characters) // max_characters + 1]
    lines = map(" ".join, text.take(filled))
    return [
        line[start : start + _MAX_LINE_LENGTH]
        for line in lines
        for start in range(0, len(line), _MAX_LINE_LENGTH)
    ]


class Segmentation(NamedTuple):
    """`language` and `tokenizer` are set if lines are tokenized. The defaults change nothing."""

    language: str | None = None
    lowercase: bool = False
    escape: bool = False
    subword_model: SubwordModel | None = None
    tokenizer: str | None = None

    def split_words(self, text: Text, advance: ProgressCallback = lambda _: None) -> Text:
        if self.language:
            text = tokenize(text, self.language, self.tokenizer, advance)
        if self.lowercase:
            text = text.map_words(str.lower)
        return escape(text) if self.escape else text

    def unescape(self, words: Text) -> Text:
        """Return `words` as SentencePiece gets them: without the escapes that `escape` added."""
        is_escaped = self.escape or (self.subword_model and not self.subword_model.is_literal)
        return words.map_words(unescape_characters) if is_escaped else words

    def split_subwords(
        self, words: Text, is_protected: Callable[[str], bool] | None = None
    ) -> tuple[Text, Overlaps]:
        """Return the subwords, and the word of each. Without a model, a word is one subword."""
        if self.subword_model is None:
            return words, Overlaps.make_identity(words)
        subwords, overlaps = self.subword_model.split(self.unescape(words), is_protected)
        return escape(subwords) if self.escape else subwords, overlaps


def create_segmentations(settings: TextSettings, side_count: int) -> list[Segmentation]:
    """Return each side's segmentation, without the subword models that are still to be trained."""
    if settings.tokenizer and not any(settings.tokenize):
        raise SettingsError(Setting("tokenizer"), " needs ", Setting("tokenize"))
    return _parse_segmentations(settings, side_count)


def resolve_model_segmentations(
    settings: TextSettings, saved: Sequence[Segmentation] | None, name: str
) -> list[Segmentation]:
    """Return the `saved` sides of the model `name`. `settings` may repeat or skip their steps."""
    requested, sides = _parse_segmentations(settings, 2), []
    cause = f"{name} was not trained with this "
    for index, (side, stored) in enumerate(zip(requested, saved or requested, strict=True)):
        model = stored.subword_model if saved else None
        if settings.pieces and not _is_same_model(settings.pieces[index], side, model):
            verb = "brings its own" if model else "was trained without"
            hint = f" for {SIDE_NAMES[index]}; leave it out"
            raise SettingsError(f"{name} {verb} ", Setting("pieces"), hint)
        for step, setting in _SETTING_BY_STEP.items():
            if getattr(side, step) and getattr(side, step) != getattr(stored, step):
                raise SettingsError(cause, Setting(setting), _OMIT_HINT)
        sides.append(stored._replace(language=side.language) if settings.tokenize else stored)
    if settings.tokenizer and all(settings.tokenizer != side.tokenizer for side in sides):
        raise SettingsError(cause, Setting("tokenizer"), _OMIT_HINT)
    return sides


def _parse_segmentations(settings: TextSettings, side_count: int) -> list[Segmentation]:
    settings.check_sides(side_count)
    sides = []
    for index, language in enumerate(settings.tokenize or [None] * side_count):
        path = settings.get_subword_model_path(index)
        model = SubwordModel.read(path) if path else None
        tokenizer = (settings.tokenizer or ORTHOGRAPHIC) if language else None
        sides.append(Segmentation(language, settings.lowercase, settings.escape, model, tokenizer))
    return sides


def get_subword_flags(sides: Sequence[Segmentation], settings: TextSettings) -> list[bool]:
    """Return whether each side has a subword model, or will have one after training."""
    return [bool(x.subword_model) or settings.should_learn_subwords(n) for n, x in enumerate(sides)]


def reject_factors(text: Text, side: Segmentation, has_subwords: bool, name: str) -> None:
    if (side.language or side.escape or has_subwords) and is_annotated(text):
        cause = "factors, which tokenizing, escaping and SentencePiece would break"
        raise SettingsError(f"{name} has word|lemma|tag {cause}")


def segment_texts(
    texts: Sequence[Text],
    sides: Sequence[Segmentation],
    settings: TextSettings,
    threads: int | None = None,
) -> tuple[list[Text], list[Segmentation]]:
    """Return the words of `texts`, and the `sides` with the subword models trained on them."""
    words = []
    subword_flags = get_subword_flags(sides, settings)
    names = SIDE_NAMES if len(texts) > 1 else ("the text",)
    for text, side, has_subwords, name in zip(texts, sides, subword_flags, names, strict=True):
        reject_factors(text, side, has_subwords, name)
        if side.language:
            with show_progress(f"tokenizing {name}", len(text)) as advance:
                words.append(side.split_words(text, advance))
        else:
            words.append(side.split_words(text))

    def learn_subwords(index: int) -> Segmentation:
        if sides[index].subword_model or not settings.should_learn_subwords(index):
            return sides[index]
        size = settings.get_subword_size(index)
        with show_progress("learning pieces"):
            model = SubwordModel.train(sides[index].unescape(words[index]), size, names[index])
        return sides[index]._replace(subword_model=model)

    return words, list(map_shards(learn_subwords, range(len(sides)), threads))


def check_subword_outputs(
    paths: Sequence[str | None], sides: Sequence[Segmentation], settings: TextSettings
) -> None:
    flags = get_subword_flags(sides, settings)
    for path, has_subwords, name in zip(paths, flags, SIDE_NAMES, strict=False):
        if path and not has_subwords:
            raise SettingsError(f"{name} has no ", Setting("pieces"), f" to save in {path}")


def save_subword_models(
    paths: Sequence[str | None], sides: Sequence[Segmentation], outputs: ExitStack
) -> None:
    """Write the models to `paths`. The files appear when `outputs` closes without an error."""
    for path, side in zip(paths, sides, strict=False):
        if path and side.subword_model:
            outputs.enter_context(open_atomic(path)).write(side.subword_model.data)


def _is_same_model(value: str | int | None, side: Segmentation, model: SubwordModel | None) -> bool:
    """Whether the setting `value`, from which `side` was parsed, names the stored `model`."""
    if model is None:
        return value is None
    return value == AUTO or (
        side.subword_model is not None and side.subword_model.data == model.data
    )
