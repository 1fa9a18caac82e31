"""`Preparation`: all steps from one side's raw lines to a decoder's tokens, and their inverse.

The steps are a user's transform, tokenization, truecasing or lowercasing, subwords and escaping.
"""

import base64
import json
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from operator import itemgetter, ne
from typing import Any

import numpy as np
import regex

from mosesplugin.corpus.text import Text
from mosesplugin.io.reading import FilePath, read_bytes
from mosesplugin.io.writing import write_lines
from mosesplugin.linguistics.tokenization import moses, reversible, segmentation
from mosesplugin.linguistics.tokenization.casing import Truecaser
from mosesplugin.linguistics.tokenization.overlaps import WORD_MARK, decode_byte_tokens
from mosesplugin.linguistics.tokenization.reversible import Lexer, Spacing, Tokens, parse_lines
from mosesplugin.linguistics.tokenization.segmentation import Segmentation, SubwordModel
from mosesplugin.linguistics.tokenization.settings import AUTO, TRANSFORMS, PreparationSettings
from mosesplugin.runtime.arrays import Bools, Int64s, to_offsets
from mosesplugin.runtime.errors import FormatError, PluginError, format_excerpt, format_path
from mosesplugin.runtime.progress import ProgressCallback, show_progress

JOIN_MARK, SPACE_MARK, CASE_MARK = reversible.MARKS
FORMAT, VERSION = "mosesplugin preparation", 1

_BLANKS = regex.compile(r"[\p{White_Space}\p{Cc}\ufeff]+")
# The marks themselves, in raw text, become numeric character references.
_MARK_ESCAPES = {ord(mark): f"&#{ord(mark)};" for mark in reversible.MARKS}
_ESCAPED_MARK = regex.compile("|".join(_MARK_ESCAPES.values()))
_APOSTROPHE = regex.compile(r"(?<=\p{L}) ?['’] ?(?=\p{L})")
_MIN_APOSTROPHES = 20
# A word of a cased script whose subwords are shorter than this on average is likely foreign.
_MIN_SUBWORD_LENGTH = 2.6
_COMPONENTS: dict[str, Any] = {"lexer": Lexer, "spacing": Spacing, "truecaser": Truecaser}
# Text that is already segmented has fewer letters than this in an average run without spaces.
_MIN_UNSPACED_RUN = 4
_CHARACTERS_PER_WORD_TYPE, _MAX_WORD_TYPES = 100, 8000


@dataclass(eq=False)
class Preparation:
    """`segmentation.language` is "auto" for the learned tokenizer, which has a `lexer`, and a
    `word_model` if it splits a script without spaces. `spacing` is set for every tokenizer.
    With `keeps_names`, likely names and foreign words are not split into subwords. With `is_input`,
    the tokens are a translator's input: in NFC, and without the marks that make `restore` exact."""

    segmentation: Segmentation = field(default_factory=Segmentation)
    protect: Sequence[str] = ()
    transform: str | None = None
    truecase: bool = False
    lexer: Lexer | None = None
    word_model: SubwordModel | None = None
    spacing: Spacing | None = None
    truecaser: Truecaser | None = None
    keeps_names: bool = False
    is_input: bool = False
    # The text of `learn` with its tokens, until `apply` uses them.
    _learned: tuple[Text, Tokens] | None = None

    @classmethod
    def learn(
        cls, raw: Text, settings: PreparationSettings, side: int = 0, is_input: bool = False
    ) -> "Preparation":
        """Learn from `raw` the steps that `settings` give for `side`."""
        side_count = max(side + 1, len(settings.tokenize or settings.pieces or settings.transform))
        name = segmentation.SIDE_NAMES[side] if side_count > 1 else "the text"
        steps = segmentation.create_segmentations(settings, side_count)[side]
        transform = settings.transform[side] if settings.transform else None
        self = cls(steps, settings.protect if steps.language else (), transform, settings.truecase)
        self.is_input, learns_subwords = is_input, settings.should_learn_subwords(side)
        segmentation.reject_factors(raw, steps, learns_subwords or bool(steps.subword_model), name)
        text = self._normalize_text(raw)
        if steps.language == AUTO:
            self.lexer = Lexer.learn(text)
            self.word_model = _learn_word_model(text, name)
        with show_progress(f"tokenizing {name}", len(text)) as advance:
            tokens = self._tokenize(text, advance)
        if steps.language:
            self.spacing = Spacing.from_language(steps.language).learn(tokens)
        if settings.truecase or steps.lowercase:
            self.truecaser = Truecaser.learn(tokens)
        self._learned = raw, tokens
        if learns_subwords:
            return self.learn_subwords(raw, settings.get_subword_size(side), name)
        return self

    def learn_subwords(self, raw: Text, size: int | None, name: str = "the text") -> "Preparation":
        """Return a copy that also splits words, by a model of `size` subwords from `raw`."""
        words, steps = self._change_case(self.split_words(raw)), self.segmentation
        with show_progress("learning pieces"):
            words = words if self.lexer else steps.unescape(words)
            model = SubwordModel.train(words, size, name, is_lossless=bool(self.lexer))
        return replace(self, segmentation=steps._replace(subword_model=model))

    def learn_style(self, raw: Text) -> "Preparation":
        """Return a copy that spaces punctuation and capitalizes sentences as `raw` does."""
        tokens, truecaser = self.split_words(raw), self.truecaser
        if truecaser:
            truecaser = replace(truecaser, capitalizes=Truecaser.learn(tokens).capitalizes)
        spacing = self.spacing and self.spacing.learn(tokens)
        return replace(self, spacing=spacing, truecaser=truecaser)

    def apply(self, raw: Text, mark_case: bool = True) -> Text:
        """Return the tokens of `raw`. The learned tokenizer marks unusual spacing and case, so that
        `restore` is exact. A translator's training target needs no case mark."""
        tokens, self._learned = self.split_words(raw), None
        steps, text = self.segmentation, self._change_case(tokens)
        if not (self.lexer and self.spacing):
            text = moses.escape(text) if steps.escape else text
            text = text.prune_vocabulary() if self.truecase else text
            return steps.split_subwords(text, self._is_protected if self.protect else None)[0]
        is_verbatim = np.zeros(len(text), np.bool_)
        if mark_case and not self.is_input and self.truecase and self.truecaser:
            recased = self._recase(tokens._replace(text=text), ~is_verbatim).format_lines()
            is_verbatim = np.fromiter(map(ne, recased, tokens.format_lines()), np.bool_)
            # Truecasing only appends to the vocabulary, so the old ids are still valid.
            ids = np.where(np.repeat(is_verbatim, text.lengths), tokens.text.tokens, text.tokens)
            text = Text(text.vocabulary, ids, text.offsets)
            is_verbatim &= self.truecaser.capitalizes
        tokens = tokens._replace(text=text)
        if model := steps.subword_model:
            tokens = tokens.split(partial(self._split_word, model))
        text = self.spacing.add_marks(tokens, is_exact=not self.is_input)
        text = reversible.insert_tokens(text, text.offsets[:-1][is_verbatim], CASE_MARK)
        return text.prune_vocabulary().map_words(moses.escape_characters if steps.escape else str)

    def restore(self, sentences: Text | Iterable[Sequence[str]]) -> list[str]:
        """Return the raw line of each of a decoder's `sentences`."""
        text = sentences if isinstance(sentences, Text) else Text.from_sentences(sentences)
        steps, is_verbatim = self.segmentation, np.zeros(len(text), np.bool_)
        text = text.map_words(self._unescape)
        if self.lexer:
            marked, text = text, reversible.remove_tokens(text, CASE_MARK)[0]
            is_verbatim = marked.lengths > text.lengths
        elif steps.subword_model:
            text = _join_subwords(text, steps.subword_model)
        tokens = self.spacing.remove_marks(text) if self.spacing else Tokens.from_spaced(text)
        tokens = self._recase(tokens, ~is_verbatim)
        has_marks = self.lexer or self.protect
        lines = (tokens.map_words(_unescape_marks) if has_marks else tokens).format_lines()
        return _run_transform(self.transform, lines, inverse=True) if self.transform else lines

    def split_words(self, raw: Text) -> Tokens:
        """Return the tokens of `raw` with their own case, without subwords, marks or escapes."""
        if self._learned and self._learned[0] is raw:
            return self._learned[1]
        return self._tokenize(self._normalize_text(raw), lambda _: None)

    def find_offsets(self, line: str, words: Sequence[str]) -> list[tuple[int, int]]:
        """Return the character spans in `line` of its `words`, which are from `split_words`."""
        spans, stop = [], 0
        for word in map(_unescape_marks, words) if self.lexer else words:
            start = line.find(word[0], stop)
            for character in word.replace(" ", ""):  # Tokenizers drop or replace controls.
                stop = line.find(character, stop) + 1
            spans.append((start, stop))
        return spans

    @cached_property
    def _patterns(self) -> list[regex.Pattern[str]]:
        patterns = [regex.compile(reversible.URL if x == "urls" else x) for x in self.protect]
        return [*patterns, reversible.TAG] if self.segmentation.language == AUTO else patterns

    def _unescape(self, token: str) -> str:
        """A model's tables have some escapes even if its corpus had none."""
        if token == "@-@" and self.spacing and not self.lexer:
            return f"{JOIN_MARK}-{JOIN_MARK}"
        is_escaped = self.segmentation.escape or (self.spacing and not self._is_protected(token))
        return moses.unescape_characters(token) if is_escaped and "&" in token else token

    def _is_protected(self, token: str) -> bool:
        token = token.strip(JOIN_MARK)
        if self.lexer and not token.isalpha() and reversible.ATOMIC.fullmatch(token):
            return True
        return any(pattern.fullmatch(_unescape_marks(token)) for pattern in self._patterns)

    def _split_word(self, model: SubwordModel, token: str) -> list[str]:
        """A number or a protected token stays whole, so that a decoder can copy it."""
        is_atomic = any(map(str.isdigit, token)) or self._is_protected(token)
        subwords = [token] if is_atomic else model.split_word(token)
        if self.keeps_names and token.upper() != token.lower():
            is_foreign = len(subwords) > 2 and len(token) < _MIN_SUBWORD_LENGTH * len(subwords)
            return [token] if is_foreign or token[0].isupper() else subwords
        return subwords

    def _normalize_text(self, raw: Text) -> Text:
        """Return `raw` after the transform, with ASCII spaces and protected matches enclosed."""
        if self.transform:
            raw = parse_lines(_run_transform(self.transform, map(" ".join, raw)))
        raw = raw.map_words(partial(unicodedata.normalize, "NFC")) if self.is_input else raw
        characters = "".join(raw.vocabulary.words) if self.segmentation.language == AUTO else ""
        if self.protect or "<" in characters or _BLANKS.search(characters):
            return parse_lines(self._protect(_BLANKS.sub(" ", " ".join(x))) for x in raw)
        return raw

    def _protect(self, line: str) -> str:
        """Enclose the matches in `line`. Of two that overlap, the earlier or longer one wins."""
        spans = [match.span() for pattern in self._patterns for match in pattern.finditer(line)]
        parts, position = list[str](), 0
        for start, stop in sorted(spans, key=lambda span: (span[0], -span[1])):
            if start >= position and (match := line[start:stop].strip()):
                start = line.index(match, start)
                token = match.translate(_MARK_ESCAPES).replace(" ", SPACE_MARK)
                parts += line[position:start], token
                position = start + len(match)
        return reversible.PROTECTION.join([*parts, line[position:]])

    def _tokenize(self, text: Text, advance: ProgressCallback) -> Tokens:
        steps = self.segmentation
        if steps.language in (None, AUTO):
            chunks = Tokens.from_spaced(text)
            return chunks.split(self._split_chunk) if self.lexer else chunks
        marker = reversible.PROTECTION if self.protect else ""
        words = moses.tokenize(text, steps.language, steps.tokenizer, advance, marker)
        return Tokens(words, ~np.isin(_find_token_starts(words), _find_token_starts(text)))

    def _split_chunk(self, chunk: str) -> list[str]:
        assert self.lexer
        tokens = []
        for token in self.lexer.split_chunk(chunk):
            if self.word_model and reversible.UNSPACED_RUN.match(token):
                tokens += self.word_model.split_word(token)
            elif token[0] == reversible.PROTECTION:
                tokens.append(token[1:-1])
            else:
                tokens.append(token if token.isalpha() else token.translate(_MARK_ESCAPES))
        return tokens

    def _change_case(self, tokens: Tokens) -> Text:
        if self.truecase and self.truecaser:
            return self.truecaser.truecase(tokens, self._is_protected)
        if not self.segmentation.lowercase:
            return tokens.text
        lowercase = self.truecaser.lowercase if self.truecaser and self.lexer else str.lower
        return tokens.text.map_words(lambda x: x if self._is_protected(x) else lowercase(x))

    def _recase(self, tokens: Tokens, lines: Bools) -> Tokens:
        if not (truecaser := self.truecaser):
            return tokens
        tokens = tokens.merge_words() if self.lexer and self.segmentation.subword_model else tokens
        tokens = tokens.map_words(truecaser.get_form) if self.segmentation.lowercase else tokens
        return tokens._replace(text=truecaser.recase(tokens, self._is_protected, lines))

    def save(self, path: FilePath) -> None:
        steps = self.segmentation._asdict()
        models = {"subword_model": steps.pop("subword_model"), "word_model": self.word_model}
        values: dict[str, Any] = {"format": FORMAT, "version": VERSION, "steps": steps}
        for key in "protect", "transform", "truecase", "keeps_names", "is_input":
            values[key] = getattr(self, key)
        values |= {key: asdict(x) for key in _COMPONENTS if (x := getattr(self, key))}
        values |= {key: base64.b64encode(x.data).decode() for key, x in models.items() if x}
        write_lines(path, [json.dumps(values, ensure_ascii=False, indent=1)])

    @classmethod
    def load(cls, path: FilePath) -> "Preparation":
        data, name = b"".join(read_bytes(path)), format_path(path)
        try:
            values = json.loads(data)
            if values.pop("format") != FORMAT or values.pop("version") != VERSION:
                cause = f"is no preparation of version {VERSION}; it may be from a later release"
                raise FormatError(f"{name} {cause}")
            for key in values.keys() & {"subword_model", "word_model"}:
                values[key] = SubwordModel(base64.b64decode(values[key]), name)
            model = values.pop("subword_model", None)
            values |= {key: new(**values[key]) for key, new in _COMPONENTS.items() if key in values}
            return cls(Segmentation(**values.pop("steps"), subword_model=model), **values)
        except FormatError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise FormatError(f"{name} is damaged, or not a saved preparation") from None


def match_apostrophes(raw: Text, example: Text) -> Text:
    """Return `raw` with the apostrophe that `example` has inside words, if `raw` mostly has another
    one, or one that an earlier tokenizer split off."""
    counts = (Counter(_APOSTROPHE.findall("\n".join(map(" ".join, x)))) for x in (raw, example))
    (old, _), (new, count) = (max(x.items(), key=itemgetter(1), default=("", 0)) for x in counts)
    if old in ("", new) or " " in new or count < _MIN_APOSTROPHES:
        return raw
    pattern = _APOSTROPHE if " " in old else regex.compile(rf"(?<=\p{{L}}){old}(?=\p{{L}})")
    return parse_lines(pattern.sub(new, " ".join(words)) for words in raw)


def _unescape_marks(token: str) -> str:
    return _ESCAPED_MARK.sub(lambda match: chr(int(match[0][2:-1])), token.replace(SPACE_MARK, " "))


def _find_token_starts(text: Text) -> Int64s:
    """Return the offset of each token among the characters that a tokenizer keeps."""
    lengths = [len(x if x.isalpha() else _BLANKS.sub("", x)) for x in text.vocabulary.words]
    return to_offsets(np.array(lengths, np.int64)[text.tokens])[:-1]


def _learn_word_model(text: Text, name: str) -> SubwordModel | None:
    """Return a model that splits the scripts without spaces, if `text` has them unsegmented."""
    runs = Tokens.from_spaced(text).split(reversible.UNSPACED_RUN.findall).text
    words = runs.vocabulary.words
    character_count = int(runs.count_words() @ np.array(list(map(len, words)), np.int64))
    is_rare = len(runs.tokens) < 0.1 * np.count_nonzero(text.lengths)
    if is_rare or character_count <= _MIN_UNSPACED_RUN * len(runs.tokens):
        return None
    word_count = min(character_count // _CHARACTERS_PER_WORD_TYPE + 100, _MAX_WORD_TYPES)
    size = len(set("".join(words))) + word_count
    return SubwordModel.train(runs, size, name, is_lossless=True)


def _join_subwords(text: Text, model: SubwordModel) -> Text:
    """Return the words of SentencePiece's `text`. A token that `model` would split is a copied
    word, and is not joined to the previous one."""
    text = text.map_words(lambda x: WORD_MARK + x if model.is_copied_word(x) else x)
    return parse_lines("".join(decode_byte_tokens(x)).replace(WORD_MARK, " ") for x in text)


def _run_transform(name: str, lines: Iterable[str], inverse: bool = False) -> list[str]:
    """Return `lines` after the transform `name`, or after its inverse if it has one."""
    function = TRANSFORMS.resolve(name)
    function = (getattr(function, "inverse", None) or str) if inverse else function
    with TRANSFORMS.report_errors(name, "failed in its inverse" if inverse else "failed"):
        results = [line and function(line) for line in lines]
    for result in results:
        if not isinstance(result, str) or "\n" in result:
            cause = f"returned {format_excerpt(repr(result))}; expected a string of one line"
            raise PluginError(f"the {'inverse of the ' * inverse}transform {name!r} {cause}")
    return results
