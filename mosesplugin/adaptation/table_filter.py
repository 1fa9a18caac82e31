"""Filtering a model's phrase and reordering tables for input texts, with entries for OOV words.

Lines are handled as bytes: `source ||| target ||| scores …`. With OOV entries, a phrase table has
one more score, the marker, which is e for an added pair and 1 for the others. A `CoveredModel`
gives the decoder the same entries without writing a table.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice, product, repeat
from pathlib import Path

import numpy as np

from mosesplugin.adaptation.oov.generators import read_translations
from mosesplugin.adaptation.oov.known_words import load_known_words
from mosesplugin.adaptation.oov.ranking import OovModel
from mosesplugin.adaptation.reordering_defaults import add_default_scores
from mosesplugin.adaptation.settings import FilterSettings, MinScores
from mosesplugin.align.encoder.loading import load_encoder
from mosesplugin.align.methods import NO_ENCODER
from mosesplugin.corpus.text import Text, concatenate_texts
from mosesplugin.formats.factors import BAR, escape_for_moses, select_factors, select_surface
from mosesplugin.formats.moses.moses_ini import Feature, MosesIni
from mosesplugin.formats.moses.phrase_table import (
    check_filter_input,
    get_filter_input_path,
    hash_phrases,
    make_line_error,
    read_table_blocks,
)
from mosesplugin.formats.moses.table_index import TableIndex, scan_lines
from mosesplugin.formats.text import parse_text, read_text, write_text
from mosesplugin.io.columns import write_shards
from mosesplugin.io.reading import split_tokens
from mosesplugin.runtime.arrays import Int64s
from mosesplugin.runtime.errors import FormatError, Setting, SettingsError
from mosesplugin.runtime.progress import log, show_progress
from mosesplugin.translate.configuration import (
    PHRASE_TABLE,
    REORDERING,
    count_scores,
    get_factors,
    parse_decoding_paths,
)
from mosesplugin.translate.options import UNKNOWN_FACTOR
from mosesplugin.translate.settings import DecodingSettings
from mosesplugin.translate.table_loading import LineReader, LoadedModel, SourcePhrases

_TAG = re.compile(r"(?<!\|)</?[^\s<>/][^<>]*>")

_ADDED_MARKER, _ORIGINAL_MARKER = b" 2.71828", b" 1"
# A word's best translation gets this for every score. The others get less, by a power of their
# ratio to it, so that only a clear preference of the language model overrules the ranking.
_BEST_SCORE, _SHARPNESS = 0.3, 3

_LINES_PER_BLOCK = 1 << 12
_BINARY_SUFFIXES = (".minlexr", ".binlexr.idx")
_TABLE_TYPES = ("PhraseDictionary", "ProbingPT", "RuleTable", "Mmsapt")


def _strip_tags(text: Text) -> Text:
    """Return `text` without XML tags. A `<` that opens no tag is a word."""
    if not any("<" in word for word in text.vocabulary.words):
        return text
    return Text.from_sentences(split_tokens(_TAG.sub(" ", " ".join(words))) for words in text)


def _to_table_source(text: Text, ini: MosesIni, table: Feature) -> Text:
    """Return `text` as the source side of `table` has it: its factors, with Moses' escapes."""
    settings = DecodingSettings.from_ini(ini)
    input_factors, table_factors = settings.input_factors, get_factors(table, "input-factor")
    if missing := set(table_factors) - set(input_factors):
        raise FormatError(f"{table.name} needs factor {min(missing)}, which [input-factors] lacks")
    if len(input_factors) == 1 and settings.factor_delimiter == BAR:
        return escape_for_moses(select_surface(text, "the input"))
    indexes = [input_factors.index(factor) for factor in table_factors]
    text = select_factors(text, indexes, "the input", settings.factor_delimiter)
    return escape_for_moses(text, delimiter=settings.factor_delimiter)


def _hash_spans(text: Text, ini: MosesIni) -> Int64s:
    """Return the sorted digests of the phrases of `text` up to [max-phrase-length]."""
    max_length = min(DecodingSettings.from_ini(ini).max_phrase_length, text.lengths.max(initial=1))
    return np.unique(hash_phrases(text, max_length))


def _hash_each(phrases: Iterable[bytes]) -> Int64s:
    text = parse_text([b"".join(phrase + b"\n" for phrase in phrases)])
    return hash_phrases(text, text.lengths.max(initial=1))[text.offsets[:-1], text.lengths - 1]


def _iter_lines(
    table: Feature, blocks: Iterable[bytes], min_scores: MinScores | None
) -> Iterator[bytes]:
    """Yield the non-blank lines of `blocks`, in a phrase `table` those that reach `min_scores`."""
    thresholds = min_scores.thresholds if min_scores and table.type == PHRASE_TABLE else ()
    for line in filter(bytes.strip, chain.from_iterable(block.split(b"\n") for block in blocks)):
        try:
            if not thresholds or all(
                float(_get_field(line, 2).split()[n]) >= x for n, x in thresholds
            ):
                yield line
        except (ValueError, IndexError):
            path = table.attributes["path"]
            raise make_line_error(path, line, "every score that -MinScore names") from None


def _get_field(line: bytes, index: int) -> bytes:
    return line.split(b"|||")[index].strip(b" \t")


def _find_oov_tables(ini: MosesIni) -> list[Feature]:
    """Return the tables with the same factors as the first, whose words count as known."""
    tables = [feature for feature in ini.features if feature.type == PHRASE_TABLE]
    others = (feature.type for feature in ini.features if feature not in tables)
    if not tables or any(name.startswith(_TABLE_TYPES) for name in others):
        hint = f"name each in a {PHRASE_TABLE} line of {ini.origin}"
        raise SettingsError(Setting("cover", True), f" reads text tables only; {hint}")
    list(map(_get_table_path, tables))  # Rejects a table without one.
    steps = parse_decoding_paths(ini)[0].steps
    factors, *other_factors = set(map(_get_factor_mapping, steps))
    if other_factors or any(step not in tables for step in steps) or len(factors[0]) > 1:
        cause = "needs a model whose first decoding path translates one factor, in one way"
        raise SettingsError(Setting("cover", True), f" {cause}")
    return [table for table in tables if _get_factor_mapping(table) == factors]


def _get_factor_mapping(table: Feature) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return get_factors(table, "input-factor"), get_factors(table, "output-factor")


class _OovEntries:
    """The entries that `model` adds to the tables of `ini` for the words of `text`, which has the
    form of their source side."""

    def __init__(
        self, model: OovModel, ini: MosesIni, text: Text, min_scores: MinScores | None = None
    ) -> None:
        self._factored, self._ini, self._min_scores = model.known.factored, ini, min_scores
        variants, self._translations = model.translate(text.prune_vocabulary().vocabulary.words)
        self._variants: dict[bytes, bytes] = {}  # Each phrase with a variant, and its form with it.
        max_length = DecodingSettings.from_ini(ini).max_phrase_length
        for words in (words for words in text if not variants.keys().isdisjoint(words)):
            for start, size in product(
                range(len(words)), range(1, min(max_length, len(words)) + 1)
            ):
                if not variants.keys().isdisjoint(phrase := words[start : start + size]):
                    form = " ".join([variants.get(word, word) for word in phrase])
                    self._variants[" ".join(phrase).encode()] = form.encode()

    def apply_to_table(
        self, table: Feature, read: LineReader, digests: Int64s
    ) -> tuple[Iterable[bytes], list[bytes]]:
        """Return the blocks of `table` for `digests`, and the lines to add. The lines of a phrase's
        variant, if there are any, replace its own."""

        def lookup_lines(phrases: list[bytes]) -> Iterator[list[bytes]]:
            keys, by_source = _hash_each(phrases), defaultdict(list)
            lines = list(_iter_lines(table, read(np.unique(keys)), self._min_scores))
            for key, line in zip(_hash_each(_get_field(x, 0) for x in lines), lines, strict=True):
                by_source[key].append(line)
            return (by_source[key] for key in keys)

        shared = zip(self._variants, lookup_lines(list(self._variants.values())), strict=True)
        added = [
            phrase + b" |||" + x.partition(b"|||")[2] for phrase, lines in shared for x in lines
        ]
        digests = np.setdiff1d(digests, _hash_each({_get_field(line, 0) for line in added}))
        if table in parse_decoding_paths(self._ini)[0].steps:
            listed = lookup_lines(list(map(str.encode, self._translations)))
            for (word, targets), lines in zip(self._translations.items(), listed, strict=True):
                existing = {_get_field(line, 1) for line in lines}
                entries = (self._format_entry(table, word, *entry) for entry in targets.items())
                added += (line for line in entries if _get_field(line, 1) not in existing)
        return read(digests), sorted(added)

    def _format_entry(self, table: Feature, source: str, target: str, ratio: float) -> bytes:
        """A word of `target` gets its most frequent further factors, or else those of a copy."""
        words, delimiter = target.split(" "), DecodingSettings.from_ini(self._ini).factor_delimiter
        unknown = (delimiter + UNKNOWN_FACTOR) * (len(get_factors(table, "output-factor")) - 1)
        tokens = " ".join(self._factored.get(word, word + unknown) for word in words)
        scores = " ".join([f"{_BEST_SCORE * ratio**_SHARPNESS:.4g}"] * count_scores(table))
        links = " ".join(f"0-{position}" for position in range(len(words)))
        return f"{source} ||| {tokens} ||| {scores} ||| {links} ||| 0 0 0 ||| |||".encode()


class CoveredModel(LoadedModel):
    """A loaded model with the entries that `filter --cover` would add for each input. It has the
    features and the weights of `ini`, since the entries have no marker."""

    def __init__(self, ini: MosesIni, threads: int | None = None) -> None:
        self._oov_tables = _find_oov_tables(ini)
        super().__init__(add_default_scores(ini), threads)
        self._oov_model = _load_oov_model(ini, FilterSettings(cover=True), (), threads)

    def get_line_readers(self, sources: SourcePhrases) -> dict[str, LineReader]:
        def read_lines(feature: Feature, digests: Int64s) -> Iterable[bytes]:
            blocks, added = entries.apply_to_table(feature, self.tables[feature.name], digests)
            return chain(blocks, _iter_blocks(added))

        factors = get_factors(self._oov_tables[0], "input-factor")
        entries = _OovEntries(self._oov_model, self.ini, escape_for_moses(sources.text[factors[0]]))
        readers = super().get_line_readers(sources)
        for feature in self.config.get_features(PHRASE_TABLE, REORDERING):
            if feature.name in readers and get_factors(feature, "input-factor") == factors:
                readers[feature.name] = partial(read_lines, feature)
        return readers


def _add_marker_scores(ini: MosesIni, tables: Sequence[Feature]) -> MosesIni:
    """Return `ini` with one more score for each of the `tables`, with a weight of 0."""
    counts, features = {table.name: count_scores(table) for table in tables}, list(ini.features)
    for index, feature in enumerate(ini.features):
        if (count := counts.get(feature.name)) is not None:
            if len(ini.weights.get(feature.name, [])) != count:
                raise FormatError(f"{ini.origin} needs {count} weights for {feature.name}")
            attributes = feature.attributes | {"num-features": str(count + 1)}
            features[index] = replace(feature, attributes=attributes)
    weights = {name: [*ini.weights[name], 0.0] for name in counts}
    return replace(ini, features=features).with_weights(weights)


def _append_score(line: bytes, score: bytes) -> bytes:
    fields = line.split(b"|||", 3)
    fields[2] = fields[2].rstrip() + score + b" " * (len(fields) > 3)
    return b"|||".join(fields)


def filter_tables(
    ini: MosesIni,
    texts: Sequence[Text],
    output_directory: Path,
    settings: FilterSettings,
    threads: int | None = None,
) -> MosesIni:
    """Write the filtered tables into `output_directory`, and return the `ini` that names them.

    With `settings.cover`, the tables get OOV entries and reordering models get default scores.
    """
    stripped = [_strip_tags(text) if settings.strip_xml else text for text in texts]
    # Tags may also reach the decoder as words.
    texts = [*stripped, *(a for a, b in zip(texts, stripped, strict=True) if a is not b)]
    oov_tables = _find_oov_tables(ini) if settings.cover else []
    oov_factors = [get_factors(table, "input-factor") for table in oov_tables]
    if oov_tables:
        text = concatenate_texts([_to_table_source(text, ini, oov_tables[0]) for text in stripped])
        counts = Counter(chain.from_iterable(text))
        with show_progress("translating unknown words"):
            model = _load_oov_model(ini, settings, counts, threads)
            entries = _OovEntries(model, ini, text, settings.min_score)
        unknown = [count for word, count in counts.items() if word not in model.known.words]
        percent = 100 * sum(unknown) / max(counts.total(), 1)
        log.info("covered %d unknown words, which are %.1f%% of the tokens", len(unknown), percent)

    def filter_table(table: Feature, written: Path) -> None:
        added: list[bytes] = []
        blocks: Iterable[bytes] = read_table_blocks(path := _get_table_path(table))
        is_covered = get_factors(table, "input-factor") in oov_factors
        if settings.filter:
            sources = concatenate_texts([_to_table_source(text, ini, table) for text in texts])
            digests = _hash_spans(sources, ini)
            check_filter_input(path, lambda text: all(np.isin(digests, _hash_spans(text, ini))))
            if table.type == PHRASE_TABLE:
                write_text(get_filter_input_path(written), sources)
            if is_covered:
                index = TableIndex(path, threads)
                blocks, added = entries.apply_to_table(table, index.read_lines, digests)
            else:
                blocks = scan_lines(path, threads, digests)
        elif get_filter_input_path(path).exists():
            write_text(get_filter_input_path(written), read_text(get_filter_input_path(path)))
        lines = _iter_lines(table, blocks, settings.min_score)
        if table in oov_tables:
            lines = map(_append_score, lines, repeat(_ORIGINAL_MARKER))
            added = [_append_score(line, _ADDED_MARKER) for line in added]
        blocks = _iter_blocks(sorted(chain(lines, added)) if is_covered else lines)
        write_shards(written, bytes, blocks, threads)

    features, used_names = [], Counter[str]()
    for feature in ini.features:
        attributes = feature.attributes
        if _is_filtered(feature) or feature in oov_tables:
            name = _make_file_name(feature, used_names, settings.gzip)
            with show_progress(f"filtering {Path(_get_table_path(feature)).name}"):
                filter_table(feature, written := output_directory.absolute() / name)
            attributes = attributes | {"path": str(written)}
        features.append(replace(feature, attributes=attributes))
    ini = replace(ini, features=features)
    return add_default_scores(_add_marker_scores(ini, oov_tables)) if oov_tables else ini


def _load_oov_model(
    ini: MosesIni, settings: FilterSettings, words: Iterable[str], threads: int | None
) -> OovModel:
    """The input's `words` decide the direction of a dictionary if the tables do not."""
    generators, tables = [], _find_oov_tables(ini)
    if settings.encoder and settings.encoder != NO_ENCODER:
        encoder = load_encoder(settings.encoder)
        from mosesplugin.adaptation.oov.encoder import NearestWords  # This imports torch.

        generators.append(NearestWords(encoder))
    delimiter = DecodingSettings.from_ini(ini).factor_delimiter
    known, listed = load_known_words(tables, delimiter, settings.min_score, threads), None
    if settings.dictionaries:
        unknown = (word for word in words if word not in known.words)
        listed = read_translations(
            settings.dictionaries, known, unknown, settings.resource_encoding
        )
    return OovModel(known, listed, generators, threads)


def _is_filtered(feature: Feature) -> bool:
    """Whether `feature` is a text table. Binary tables load on demand, so they stay as they are."""
    if feature.type in ("PhraseDictionarySCFG", "RuleTable"):
        raise FormatError(f"{feature.name} is a hierarchical rule table, which is not supported")
    if feature.type == REORDERING and not Path(feature.attributes.get("path", "")).is_file():
        path = feature.attributes.get("path")
        return bool(path) and not any(Path(f"{path}{end}").exists() for end in _BINARY_SUFFIXES)
    is_table = feature.type in (PHRASE_TABLE, REORDERING)
    return is_table and feature.attributes.get("filterable") != "false"


def _get_table_path(table: Feature) -> str:
    if "path" not in table.attributes:
        raise FormatError(f"{table.name} needs path=")
    return table.attributes["path"]


def _iter_blocks(lines: Iterable[bytes]) -> Iterable[bytes]:
    remaining = iter(lines)
    while block := list(islice(remaining, _LINES_PER_BLOCK)):
        yield b"\n".join([*block, b""])


def _make_file_name(table: Feature, used_names: Counter[str], gzip: bool) -> str:
    """Return the file name that filter-model-given-input.pl gives, and count it in `used_names`."""
    stem, suffix = "phrase-table", ".1" + ".gz" * gzip
    if table.type != PHRASE_TABLE:
        stem, suffix = Path(_get_table_path(table)).name.replace(".gz", ""), ""
    factors = "-".join(table.attributes.get(f"{side}-factor", "0") for side in ("input", "output"))
    used_names[name := f"{stem}.{factors}"] += 1
    return f"{name}.{used_names[name]}{suffix}"
