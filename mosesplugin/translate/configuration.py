"""A moses.ini as the decoder uses it: its features, its decoding paths, and the feature columns.

Whatever the decoder would have to ignore is rejected by name.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mosesplugin.formats.moses.moses_ini import Feature, MosesIni, Weights
from mosesplugin.io.reading import FilePath
from mosesplugin.phrases.settings import ORIENTATION_COLUMNS, ReorderingModel
from mosesplugin.runtime.arrays import Float64s
from mosesplugin.runtime.errors import FormatError, add_error_location, format_excerpt
from mosesplugin.translate.settings import DecodingSettings, check_sections, parse_boolean

PHRASE_TABLE, GENERATION, REORDERING = "PhraseDictionaryMemory", "Generation", "LexicalReordering"
DISTORTION, WORD_PENALTY, PHRASE_PENALTY = "Distortion", "WordPenalty", "PhrasePenalty"
UNKNOWN_PENALTY, KENLM = "UnknownWordPenalty", "KENLM"
LANGUAGE_MODELS = (KENLM, "SRILM", "IRSTLM")
_PENALTIES = (DISTORTION, WORD_PENALTY, PHRASE_PENALTY, UNKNOWN_PENALTY)
_BINARY_TABLES = ("PhraseDictionaryCompact", "PhraseDictionaryBinary", "PhraseDictionaryOnDisk")
_STATEFUL = (REORDERING, DISTORTION, *LANGUAGE_MODELS)  # Moses' n-best lists start with these.
_STEP_TYPES = {"T": PHRASE_TABLE, "G": GENERATION}
_MOSES_FACTOR_COUNT = 4

_COMMON_KEYS = {"num-features", "tuneable", "verbosity", "filterable"}
_TABLE_KEYS = {"path", "input-factor", "output-factor"}
_LM_KEYS = {"path", "factor", "order", "lazyken", "load", "oov-feature", "dub"}
_KEYS_BY_TYPE = {
    PHRASE_TABLE: _TABLE_KEYS | {"table-limit", "cache-size"},
    GENERATION: _TABLE_KEYS,
    REORDERING: _TABLE_KEYS | {"type", "default-scores"},
    **dict.fromkeys(LANGUAGE_MODELS, _LM_KEYS),
    **{name: set[str]() for name in _PENALTIES},
}

Factors = tuple[int, ...]


class ReorderingType(NamedTuple):
    """The `type=` of a LexicalReordering feature."""

    views: list[int]  # For each block of scores: 0 backward or 1 forward, plus 2 for hier.
    classes: tuple[int, ...]  # The column of each orientation within a block.
    by_pair: bool  # Whether it is conditioned on the target phrase too.

    @classmethod
    def parse(cls, name: str) -> "ReorderingType":
        model = ReorderingModel.parse(name)
        if model.features != "allff":
            raise FormatError(f"the decoder does not support the reordering type {name!r}")
        views = [neighbour + 2 * (model.unit == "hier") for neighbour in model.neighbours]
        return cls(views, ORIENTATION_COLUMNS[model.classes], model.conditioning == "fe")

    @property
    def block_size(self) -> int:
        return max(self.classes) + 1

    @property
    def score_count(self) -> int:
        return len(self.views) * self.block_size


def check_feature(feature: Feature) -> None:
    """Raise FormatError if `feature` has an unsupported type or attribute, or an invalid value."""
    if feature.type in (*_BINARY_TABLES, "ProbingPT"):
        raise FormatError(
            f"the feature {feature.type} is not supported, as it reads a binary table; "
            f"name the text table that it was made from in a {PHRASE_TABLE} line"
        )
    if (keys := _KEYS_BY_TYPE.get(feature.type)) is None:
        supported = ", ".join(_KEYS_BY_TYPE)
        raise FormatError(f"the feature {feature.type} is not supported; these are: {supported}")
    for key, value in feature.attributes.items():
        if key not in keys | _COMMON_KEYS:
            raise FormatError(f"{key}={value} of {feature.name} is not supported")
        if key.endswith("factor"):
            get_factors(feature, key)
    for key in sorted(keys & {"path", "type"} - set(feature.attributes)):
        raise FormatError(f"{feature.name} needs {key}=")
    if len(get_factors(feature, "factor")) > 1:
        raise FormatError(f"{feature.name} can score only one factor")
    if feature.type == REORDERING:
        get_default_scores(feature)
    get_integer(feature, "table-limit", 0)
    _is_tuneable(feature)


def count_scores(feature: Feature) -> int:
    if feature.type in (PHRASE_TABLE, GENERATION):
        if not (count := get_integer(feature, "num-features", 0)):
            raise FormatError(f"{feature.name} needs num-features=, from 1 up")
        return count
    count = 1 + _get_boolean(feature, "oov-feature", False)
    if feature.type == REORDERING:
        count = ReorderingType.parse(feature.attributes["type"]).score_count
    if (declared := get_integer(feature, "num-features", count)) != count:
        raise FormatError(f"{feature.name} has {count} scores, not num-features={declared}")
    return count


def get_factors(feature: Feature, key: str) -> Factors:
    """Return the attribute `key`: input-factor, output-factor or, for a language model, factor."""
    texts = feature.attributes.get(key, "0").split(",")
    return tuple(_parse_integer(feature, key, text) for text in texts)


def get_integer(feature: Feature, key: str, default: int) -> int:
    return _parse_integer(feature, key, feature.attributes.get(key, str(default)))


def get_default_scores(feature: Feature) -> Float64s:
    """Return the log scores of pairs that a reordering table lacks: `default-scores`, or else 0."""
    count = count_scores(feature)
    text = feature.attributes.get("default-scores", ",".join("1" * count))
    try:
        scores = np.array(text.split(","), np.float64)
    except ValueError:
        scores = np.zeros(0)
    if len(scores) != count or not (np.isfinite(scores) & (scores > 0)).all():
        raise FormatError(
            f"default-scores of {feature.name} needs {count} probabilities above 0, "
            f"separated by commas, not {format_excerpt(text)}"
        )
    return np.log(scores)


def _parse_integer(feature: Feature, key: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        cause = f"must be a whole number, not {format_excerpt(text)}"
        raise FormatError(f"{key} of {feature.name} {cause}")
    return int(text)


def _get_boolean(feature: Feature, key: str, default: bool) -> bool:
    with add_error_location(f"{key} of {feature.name}"):
        return parse_boolean(feature.attributes.get(key, str(default)))


def _is_tuneable(feature: Feature) -> bool:
    return _get_boolean(feature, "tuneable", feature.type != UNKNOWN_PENALTY)


class DecodingPath(NamedTuple):
    """The steps of [mapping] that produce complete target phrases. The search uses all paths.

    With a `backoff` above 0, the path translates only single words that earlier paths do not.
    Moses' manual promises phrases of up to `backoff` words, but its code does this.
    """

    steps: list[Feature]
    backoff: int

    @property
    def output_factors(self) -> set[int]:
        return {factor for step in self.steps for factor in get_factors(step, "output-factor")}


def parse_decoding_paths(ini: MosesIni) -> list[DecodingPath]:
    paths: list[list[Feature]] = []
    for line in ini.sections.get("mapping") or ["0 T 0"]:
        index, step = _parse_step(line, ini.features)
        if index == len(paths):
            paths.append([])
        elif index != len(paths) - 1:
            raise FormatError(f"[mapping] has path {index} where {len(paths)} was expected")
        available = DecodingPath(paths[-1], 0).output_factors
        if step.type == GENERATION and not available >= set(get_factors(step, "input-factor")):
            raise FormatError(f"[mapping] has {step.name} before a step that makes its input")
        paths[-1].append(step)
    backoffs = " ".join(ini.sections.get("decoding-graph-backoff", [])).split()
    if not all(word.isascii() and word.isdigit() for word in backoffs):
        raise FormatError("[decoding-graph-backoff] takes a whole number for each path")
    backoffs += ["0"] * len(paths)
    return [DecodingPath(steps, int(backoffs[index])) for index, steps in enumerate(paths)]


def _parse_step(line: str, features: list[Feature]) -> tuple[int, Feature]:
    """Return the path index and the table of `PATH T|G NUMBER`, `T|G NUMBER` or `PATH NAME`."""
    words, tables = line.split() or [""], {}
    path, *step = ["0", *words] if words[0] in _STEP_TYPES else words
    for letter, step_type in _STEP_TYPES.items():
        for index, table in enumerate(feature for feature in features if feature.type == step_type):
            tables[f"{letter} {index}"] = tables[table.name] = table
    if not (path.isascii() and path.isdigit()) or " ".join(step) not in tables:
        raise FormatError(
            f"{format_excerpt(line)} in [mapping] names no table; expected a line like 0 T 0"
        )
    return int(path), tables[" ".join(step)]


@dataclass(frozen=True)
class DecoderConfig:
    """`columns` has each feature's range in the feature vector, in Moses' n-best list order."""

    ini: MosesIni
    settings: DecodingSettings
    paths: list[DecodingPath]
    columns: dict[str, range]

    @classmethod
    def from_ini(cls, ini: MosesIni) -> "DecoderConfig":
        settings = DecodingSettings.from_ini(ini)
        with add_error_location(ini.origin):
            _check_features(ini.features)
            check_sections(ini.sections)
            columns, start = {}, 0
            for feature in sorted(ini.features, key=lambda feature: feature.type not in _STATEFUL):
                columns[feature.name] = range(start, start + count_scores(feature))
                start = columns[feature.name].stop
            config = cls(ini, settings, parse_decoding_paths(ini), columns)
            config._check_factors()
            config.resolve_weights({})
        return config

    @property
    def column_count(self) -> int:
        return sum(map(len, self.columns.values()))

    @property
    def output_factors(self) -> Factors:
        if self.settings.report_all_factors:
            counts = (max(path.output_factors) + 1 for path in self.paths)
            return tuple(range(max(_MOSES_FACTOR_COUNT, *counts)))
        return self.settings.output_factors

    @property
    def target_factors(self) -> list[int]:
        """The factors that a path produces or the output shows."""
        return sorted(set(self.output_factors).union(*(path.output_factors for path in self.paths)))

    def get_features(self, *types: str) -> list[Feature]:
        return [feature for feature in self.ini.features if feature.type in types]

    def get_columns(self, feature_type: str) -> list[int]:
        features = self.get_features(feature_type)
        return [column for feature in features for column in self.columns[feature.name]]

    def get_tuneable_columns(self) -> dict[str, range]:
        """Return the `columns` of the features that n-best lists show and tuning may change."""
        fixed = {feature.name for feature in self.ini.features if not _is_tuneable(feature)}
        return {name: columns for name, columns in self.columns.items() if name not in fixed}

    def resolve_weights(self, overrides: Weights) -> Weights:
        """Return every feature's weights in column order, with `overrides` applied."""
        weights = {feature.name: [1.0] for feature in self.get_features(UNKNOWN_PENALTY)}
        weights |= self.ini.with_weights(overrides).weights
        for name, columns in self.columns.items():
            if (count := len(weights.get(name, []))) != len(columns):
                raise FormatError(f"{name} has {count} weights and needs {len(columns)}")
        return {name: weights[name] for name in self.columns}

    def build_weight_vector(self, overrides: Weights) -> Float64s:
        return np.concatenate(list(self.resolve_weights(overrides).values()))

    def _check_factors(self) -> None:
        for feature in self.get_features(PHRASE_TABLE, REORDERING):
            for factor in set(get_factors(feature, "input-factor")):
                if factor not in self.settings.input_factors:
                    raise FormatError(f"[input-factors] lacks factor {factor} of {feature.name}")
        required = {"the output": self.output_factors[:1]}
        for key, types in ("factor", LANGUAGE_MODELS), ("output-factor", (REORDERING,)):
            required |= {user.name: get_factors(user, key) for user in self.get_features(*types)}
        for index, path in enumerate(self.paths):
            for name, factors in required.items():
                for factor in set(factors) - path.output_factors:
                    raise FormatError(f"{name} needs factor {factor}, which path {index} lacks")


def _check_features(features: list[Feature]) -> None:
    for feature in features:
        check_feature(feature)
    types = [feature.type for feature in features]
    if PHRASE_TABLE not in types:
        raise FormatError(f"[feature] has no {PHRASE_TABLE}")
    for penalty in _PENALTIES:
        if types.count(penalty) > 1:
            raise FormatError(f"more than one {penalty} is not supported")


def build_default_ini(
    phrase_table: FilePath,
    language_model: FilePath,
    reordering: Mapping[str, FilePath] | None = None,
    table_scores: int = 4,
    default_scores: Mapping[str, Sequence[float]] | None = None,
    oov_feature: bool = False,
) -> MosesIni:
    """An untuned system. `reordering` maps types, such as wbe-msd-bidirectional-fe, to tables,
    and `default_scores` maps them to the probabilities for pairs that their table lacks. With
    `oov_feature`, the language model has a second score: the number of words that it lacks."""

    def format_table(path: FilePath, size: int) -> dict[str, str]:
        factors = {"input-factor": "0", "output-factor": "0"}
        return {"num-features": str(size), "path": str(Path(path).absolute()), **factors}

    weighted = [
        (Feature(UNKNOWN_PENALTY, f"{UNKNOWN_PENALTY}0", {}), 1.0),
        (Feature(WORD_PENALTY, f"{WORD_PENALTY}0", {}), -1.0),
        (Feature(PHRASE_PENALTY, f"{PHRASE_PENALTY}0", {}), 0.2),
        (Feature(PHRASE_TABLE, "TranslationModel0", format_table(phrase_table, table_scores)), 0.2),
    ]
    for number, (name, path) in enumerate((reordering or {}).items()):
        attributes = {"type": name, **format_table(path, ReorderingType.parse(name).score_count)}
        if default_scores and name in default_scores:
            attributes["default-scores"] = ",".join(f"{p:g}" for p in default_scores[name])
        weighted.append((Feature(REORDERING, f"{REORDERING}{number}", attributes), 0.3))
    weighted += [
        (Feature(DISTORTION, f"{DISTORTION}0", {}), 0.3),
        (Feature(KENLM, "LM0", {"factor": "0", "path": str(Path(language_model).absolute())}), 0.5),
    ]
    weights = {feature.name: [weight] * count_scores(feature) for feature, weight in weighted}
    if oov_feature:
        weighted[-1][0].attributes["oov-feature"] = "1"
        weights["LM0"].append(0.0)
    sections = {"input-factors": ["0"], "mapping": ["0 T 0"], "distortion-limit": ["6"]}
    return MosesIni([feature for feature, _ in weighted], weights, sections)
