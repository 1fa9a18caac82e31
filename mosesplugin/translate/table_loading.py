"""Opening the models of a moses.ini, and reading the table entries that an input's phrases need."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary, concatenate_texts
from mosesplugin.formats.factors import select_surface
from mosesplugin.formats.moses import phrase_table
from mosesplugin.formats.moses.moses_ini import Feature, MosesIni
from mosesplugin.formats.moses.phrase_table import NO_PHRASE, TableEntries, hash_phrases
from mosesplugin.formats.moses.table_index import TableIndex, scan_lines
from mosesplugin.formats.text import parse_text
from mosesplugin.io.index_file import Arrays, IndexFormat
from mosesplugin.io.reading import read_lines, split_tokens
from mosesplugin.lm.model import LanguageModel
from mosesplugin.runtime.arrays import (
    Float32s,
    Int64s,
    get_value_indices,
    to_offsets,
    to_row_indices,
)
from mosesplugin.runtime.errors import FormatError, format_excerpt
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.translate.configuration import (
    GENERATION,
    KENLM,
    LANGUAGE_MODELS,
    PHRASE_TABLE,
    REORDERING,
    DecoderConfig,
    Factors,
    ReorderingType,
    get_factors,
    get_integer,
)
from mosesplugin.translate.settings import DecodingSettings

COPIED, UNLIMITED = -1, -2  # See `PhrasePairs.origins`.
HIDDEN_SUFFIX = "~hidden"  # Makes a word unknown, for `TuningSettings.hide_rare`.
_ABSENT = ""  # The value of a factor that a word does not have.

GENERATION_INDEX = IndexFormat("generation")

LineReader = Callable[[Int64s], Iterable[bytes]]  # As `TableIndex.read_lines`.
FactoredText = dict[int, Text]  # One Text for each factor, all with the same offsets.


def split_factors(text: Text, factors: Factors, delimiter: str, name: str) -> FactoredText:
    """Return the first fields of each token as `factors`. `name` identifies `text` in errors."""
    fields = {word: word.split(delimiter) for word in text.vocabulary.words}
    for word, values in fields.items():
        if len(values) < len(factors) or not all(values[: len(factors)]):
            raise FormatError(
                f"{name}: {format_excerpt(word)} does not have {len(factors)} factors"
            )
    return {
        factor: text.remap_ids(*Vocabulary.from_tokens(values[k] for values in fields.values()))
        for k, factor in enumerate(factors)
    }


def join_factors(text: FactoredText, factors: Factors, delimiter: str) -> Text:
    """Return tokens that consist of `factors`, without those that a word does not have."""
    joined = text[factors[0]]
    for other in (text[factor] for factor in factors[1:]):
        size = max(1, len(other.vocabulary))
        keys = joined.tokens.astype(np.int64) * size + other.tokens
        distinct, tokens = np.unique(keys, return_inverse=True)
        vocabulary, ids = Vocabulary.from_tokens(
            delimiter.join(filter(None, (joined.vocabulary[first], other.vocabulary[second])))
            for first, second in zip(*np.divmod(distinct, size), strict=True)
        )
        joined = Text(vocabulary, ids[tokens], joined.offsets)
    return joined


def fill_like(text: Text, word: str) -> Text:
    """Return `text` with every token replaced by `word`."""
    return Text(Vocabulary([word]), np.zeros(len(text.tokens), np.int32), text.offsets)


def make_empty_lines(count: int) -> Text:
    return Text(Vocabulary([]), np.zeros(0, np.int32), np.zeros(count + 1, np.int64))


@dataclass(frozen=True, eq=False)
class PhrasePairs:
    """Columns with a row for each pair: the index of its source phrase, its target phrase, its
    feature values, and its word alignment as tokens such as `0-1`.

    `origins` has the index of the decoding path whose table limit applies to the pair. It is COPIED
    for the copy of an unknown word, and UNLIMITED for other pairs without a limit.
    """

    phrases: Int64s
    origins: Int64s
    targets: FactoredText
    features: Float32s
    links: Text

    def __len__(self) -> int:
        return len(self.phrases)

    @property
    def any_factor(self) -> Text:
        """One of `targets`, for the lengths and offsets that they share."""
        return next(iter(self.targets.values()))

    def select(self, rows: Int64s) -> "PhrasePairs":
        targets = {factor: text.take(rows) for factor, text in self.targets.items()}
        features, links = self.features[rows], self.links.take(rows)
        return PhrasePairs(self.phrases[rows], self.origins[rows], targets, features, links)

    def replace_origin(self, origin: int) -> "PhrasePairs":
        return replace(self, origins=np.full(len(self), origin))

    def sort_by_phrase(self) -> "PhrasePairs":
        return self.select(np.argsort(self.phrases, kind="stable"))


def concatenate_pairs(groups: Sequence[PhrasePairs], factors: Sequence[int]) -> PhrasePairs:
    """Return the pairs of all `groups`, with exactly the target `factors`."""

    def get_factor(pairs: PhrasePairs, factor: int) -> Text:
        exists = factor in pairs.targets
        return pairs.targets[factor] if exists else fill_like(pairs.any_factor, _ABSENT)

    return PhrasePairs(
        np.concatenate([pairs.phrases for pairs in groups]),
        np.concatenate([pairs.origins for pairs in groups]),
        {k: concatenate_texts([get_factor(pairs, k) for pairs in groups]) for k in factors},
        np.concatenate([pairs.features for pairs in groups]),
        concatenate_texts([pairs.links for pairs in groups]),
    )


class SourcePhrases:
    """The distinct phrases of `texts`, in the order of their hashes. Phrase p has lengths[p] words.
    One phrase of length 0 represents every span that extends past the end of its sentence.

    Without `detect_factors`, the tokens of an input with one factor are used as they are.
    """

    def __init__(
        self, texts: Sequence[Text], settings: DecodingSettings, detect_factors: bool = True
    ) -> None:
        self._settings, self._detect_factors = settings, detect_factors
        factored = [self.split(text) for text in texts or [make_empty_lines(0)]]
        self.text = {k: concatenate_texts([text[k] for text in factored]) for k in factored[0]}
        self._max_length = self._get_max_length(self.text)
        spans = np.append(self._hash_spans(self.text, settings.input_factors), NO_PHRASE)
        self._hashes, phrases = np.unique(spans, return_inverse=True)
        self._spans = np.empty(len(self._hashes), np.int64)  # One index into `spans` for each.
        self._spans[phrases] = np.arange(len(spans))
        self.lengths = np.where(self._hashes == NO_PHRASE, 0, self._spans % self._max_length + 1)
        self._keys = {settings.input_factors: self._hashes}

    def __len__(self) -> int:
        return len(self._hashes)

    def split(self, text: Text) -> FactoredText:
        """Return the input factors of `text`. As in Moses, any further factors are ignored."""
        factors, delimiter = self._settings.input_factors, self._settings.factor_delimiter
        text = text.prune_vocabulary()
        if len(factors) > 1:
            return split_factors(text, factors, delimiter, "the input")
        surface = select_surface(text, "the input", delimiter) if self._detect_factors else text
        return {factors[0]: surface}

    def lookup_spans(self, text: Text) -> Int64s:
        """Return the phrase index of each span of `text`, at [first token, length − 1]."""
        hashes = self._hash_spans(self.split(text), self._settings.input_factors)
        phrases = np.searchsorted(self._hashes, hashes).clip(max=len(self) - 1)
        if (self._hashes[phrases] != hashes).any():
            raise FormatError("the decoder was not loaded for this text; include it in `texts`")
        return phrases

    def get_keys(self, factors: Factors) -> Int64s:
        """Return each phrase's hash in a table with the input `factors`."""
        if factors not in self._keys:
            spans = np.append(self._hash_spans(self.text, factors), NO_PHRASE)
            self._keys[factors] = spans[self._spans]
        return self._keys[factors]

    def are_all_in(self, factors: Factors, text: Text) -> bool:
        """Return whether `text`, whose tokens have these `factors`, contains every phrase."""
        restored = {
            factor: self.text[factor].map_words(lambda word: word.removesuffix(HIDDEN_SUFFIX))
            for factor in factors
        }
        hashes = np.append(hash_phrases(text, self._max_length), NO_PHRASE)
        return bool(np.isin(self._hash_spans(restored, factors), hashes).all())

    def get_first_words(self, phrases: Int64s) -> FactoredText:
        """Return the first word of each of `phrases` as a sentence."""
        tokens, offsets = self._spans[phrases] // self._max_length, np.arange(len(phrases) + 1)
        return {
            factor: Text(text.vocabulary, text.tokens[tokens], offsets).prune_vocabulary()
            for factor, text in self.text.items()
        }

    def _get_max_length(self, text: FactoredText) -> int:
        lengths = next(iter(text.values())).lengths
        return min(self._settings.max_phrase_length, int(lengths.max(initial=1)))

    def _hash_spans(self, text: FactoredText, factors: Factors) -> Int64s:
        joined = join_factors(text, factors, self._settings.factor_delimiter)
        return hash_phrases(joined, self._get_max_length(text))


@dataclass(frozen=True, eq=False)
class GenerationTable:
    """Maps target factors to others. Input word w has the entries offsets[w]:offsets[w + 1], each
    a token of `outputs` and a row of log `scores`."""

    inputs: Vocabulary
    offsets: Int64s
    outputs: FactoredText
    scores: Float32s


@dataclass(frozen=True, eq=False)
class Models:
    """The models that score phrase pairs, by feature name."""

    config: DecoderConfig
    sources: SourcePhrases
    language_models: dict[str, LanguageModel]
    reordering: dict[str, TableEntries]
    generation: dict[str, GenerationTable]


class LoadedModel:
    """The files of `ini`, each indexed and memory-mapped, for any number of decoders to share.
    Without `store`, no index is written, and each decoder reads the tables that have none."""

    def __init__(self, ini: MosesIni, threads: int | None = None, store: bool = True) -> None:
        self.ini, self.threads, self._store = ini, threads, store
        self.config = config = DecoderConfig.from_ini(ini)
        steps = (step for path in config.paths for step in path.steps)
        used = [*config.get_features(*LANGUAGE_MODELS), *steps, *config.get_features(REORDERING)]
        opened = list(zip(used, map_shards(self._open_file, used, threads), strict=True))

        def select(*types: str) -> dict[str, Any]:
            return {feature.name: model for feature, model in opened if feature.type in types}

        self.language_models: dict[str, LanguageModel] = select(*LANGUAGE_MODELS)
        self.tables: dict[str, LineReader] = select(PHRASE_TABLE, REORDERING)
        self._generation = select(GENERATION)

    def _open_file(self, feature: Feature) -> Any:
        path, threads = feature.attributes["path"], self.threads
        if feature.type in (PHRASE_TABLE, REORDERING) and self._store:
            return TableIndex(path, threads).read_lines
        if feature.type in (PHRASE_TABLE, REORDERING):
            return partial(scan_lines, path, threads)
        if feature.type == GENERATION:
            return _load_generation_table(self.config, feature, self._store)
        # KENLM uses every order of its file, and the other types only those up to `order=`.
        order = get_integer(feature, "order", 0) * (feature.type != KENLM)
        return LanguageModel.load_indexed(path, order, self._store)

    def get_line_readers(self, sources: SourcePhrases) -> dict[str, LineReader]:
        """Return the reader of each phrase and reordering table for `sources`, by feature name."""
        return dict(self.tables)

    def read_entries(
        self, sources: SourcePhrases, with_links: bool
    ) -> tuple[Models, dict[str, PhrasePairs]]:
        """Return the models, and the pairs of each phrase table that a decoding path uses."""
        config, readers = self.config, self.get_line_readers(sources)
        features = [f for f in config.get_features(PHRASE_TABLE, REORDERING) if f.name in readers]

        def read_table(feature: Feature) -> Any:
            path, count = feature.attributes["path"], len(config.columns[feature.name])
            keys = np.unique(sources.get_keys(get_factors(feature, "input-factor")))
            blocks = readers[feature.name](keys)
            if feature.type == PHRASE_TABLE:
                return _parse_phrase_table(config, feature, sources, blocks, with_links)
            by_pair = ReorderingType.parse(feature.attributes["type"]).by_pair
            return phrase_table.parse_entries(path, blocks, count, by_pair, False)[0]

        results = map_shards(read_table, features, self.threads)
        tables = {feature.name: result for feature, result in zip(features, results, strict=True)}
        reordering = {f.name: tables.pop(f.name) for f in config.get_features(REORDERING)}
        return Models(config, sources, self.language_models, reordering, self._generation), tables


def _parse_phrase_table(
    config: DecoderConfig,
    feature: Feature,
    sources: SourcePhrases,
    blocks: Iterable[bytes],
    with_links: bool,
) -> PhrasePairs:
    """Return pairs by source phrase. An entry applies to every phrase with its input factors."""
    path, columns = feature.attributes["path"], config.columns[feature.name]
    input_factors = get_factors(feature, "input-factor")
    keys, key_ids = np.unique(sources.get_keys(input_factors), return_inverse=True)
    phrase_table.check_filter_input(path, partial(sources.are_all_in, input_factors))
    entries, *texts = phrase_table.parse_entries(path, blocks, len(columns), True, with_links)
    words, links = map(parse_text, texts)
    by_source = to_offsets(np.bincount(keys.searchsorted(entries.sources), minlength=len(keys)))
    rows, offsets = get_value_indices(by_source, key_ids)
    rows = np.argsort(entries.sources, kind="stable")[rows]

    features = np.zeros((len(rows), config.column_count), np.float32)
    features[:, columns.start : columns.stop] = entries.scores[rows]
    factors, words = get_factors(feature, "output-factor"), words.take(rows)
    targets = {factors[0]: words}
    if len(factors) > 1:
        targets = split_factors(words, factors, config.settings.factor_delimiter, path)
    links = links.take(rows) if with_links else make_empty_lines(len(rows))
    origins = np.full(len(rows), UNLIMITED)
    return PhrasePairs(to_row_indices(offsets), origins, targets, features, links)


def _load_generation_table(config: DecoderConfig, feature: Feature, store: bool) -> GenerationTable:
    path, count = feature.attributes["path"], len(config.columns[feature.name])
    build = partial(_read_generation_table, path, count)
    index = GENERATION_INDEX.load([path] * store, build, str(count))
    (inputs, words), arrays = map(Vocabulary, index.value), index.arrays
    outputs = Text(words, arrays["outputs"], to_offsets([len(arrays["outputs"])]))
    factors, delimiter = get_factors(feature, "output-factor"), config.settings.factor_delimiter
    factored = split_factors(outputs, factors, delimiter, path)
    scores = phrase_table.to_log_scores(arrays["scores"])
    return GenerationTable(inputs, arrays["offsets"], factored, scores)


def _read_generation_table(path: str, count: int, _: object) -> tuple[list[list[str]], Arrays]:
    """Read lines of `input output scores…`. As in Moses, scores beyond `count` are ignored."""
    entries = {}
    for number, line in enumerate(read_lines(path), 1):
        if words := split_tokens(line):
            try:
                scores = [float(word) for word in words[2 : 2 + count]]
            except ValueError:
                scores = []
            if len(scores) < count or not all(0 <= score < 1e38 for score in scores):
                cause = f"expected an input, an output and {count} scores, none below 0"
                raise FormatError.at(path, number, f"{cause}; found {format_excerpt(line)}")
            entries[words[0], words[1]] = scores
    if not entries:
        raise FormatError(f"the generation table {path} is empty")
    keys = sorted(entries)
    inputs, ids = Vocabulary.from_tokens(source for source, _ in keys)
    outputs, tokens = Vocabulary.from_tokens(target for _, target in keys)
    values = np.array([entries[key] for key in keys], np.float32)
    offsets = to_offsets(np.bincount(ids))
    arrays: Arrays = {"offsets": offsets, "outputs": tokens, "scores": values}
    return [inputs.words, outputs.words], arrays
