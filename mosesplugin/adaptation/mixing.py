"""One Moses model from the models of several domains.

Corresponding features of the models form a group, and each group is mixed into one feature: a
phrase table, a reordering table or a language model. All else comes from the first model.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mosesplugin.adaptation import interpolation
from mosesplugin.adaptation.settings import FILL_UP, SEPARATE, MixSettings
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.factors import select_factors
from mosesplugin.formats.moses.arpa import read_arpa, write_arpa
from mosesplugin.formats.moses.kenlm import is_kenlm_binary
from mosesplugin.formats.moses.moses_ini import Feature, MosesIni, read_moses_ini, write_moses_ini
from mosesplugin.formats.moses.phrase_table import get_filter_input_path, read_table_blocks
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import replace_directory
from mosesplugin.lm.model import LanguageModel
from mosesplugin.phrases.settings import CLASS_MODEL_NAME
from mosesplugin.runtime.arrays import Float64s
from mosesplugin.runtime.errors import (
    FileAccessError,
    FormatError,
    SettingsError,
    add_error_location,
)
from mosesplugin.runtime.progress import log, show_progress
from mosesplugin.translate.configuration import (
    GENERATION,
    KENLM,
    LANGUAGE_MODELS,
    PHRASE_TABLE,
    REORDERING,
    ReorderingType,
    check_feature,
    count_scores,
    get_factors,
)

FeatureGroup = list[Feature]
"""One feature of each model, such as every model's phrase table."""

_MIXED_TYPES = (PHRASE_TABLE, REORDERING, *LANGUAGE_MODELS)

_INVERSE, _DIRECT = "p(source | target)", "p(target | source)"
_FILL_UP_WEIGHT = -0.1  # Until tuning, pairs from later models are mildly discouraged.

_DEFAULTS = MixSettings()


def read_model(path: FilePath) -> MosesIni:
    """Read `path`: a moses.ini, the directory that has it, or the root directory of `train`."""
    if not Path(path).is_dir():
        return read_moses_ini(path)
    for name in "moses.ini", "model/moses.ini":
        if Path(path, name).is_file():
            return read_moses_ini(Path(path, name))
    raise FileAccessError(f"{path} has neither moses.ini nor model/moses.ini")


def _group_features(
    models: Sequence[MosesIni], added_lms: Sequence[FilePath]
) -> list[FeatureGroup]:
    """Return a group for each table and language model, with that feature of all `models`.

    Phrase tables come first, since reordering tables take their weights. The `added_lms` join the
    group of the first language model.
    """
    if not models or len(models) + len(added_lms) < 2:
        raise SettingsError("name at least two models to mix, or one and a language model to add")
    for model in models if len(models) > 1 else ():
        if any(feature.name == CLASS_MODEL_NAME for feature in model.features):
            cause = "has a class model, whose classes mean nothing in another model"
            raise FormatError(f"{model.origin} {cause}; mix models trained with --recommended")
    by_model = [sorted(_list_mixed_features(model), key=_describe_feature) for model in models]
    expected = list(map(_describe_feature, by_model[0]))
    for model, features in zip(models, by_model, strict=True):
        if (actual := list(map(_describe_feature, features))) != expected:
            raise FormatError(
                f"the models must be trained alike, but {models[0].origin} has "
                f"{' and '.join(expected)}, and {model.origin} has {' and '.join(actual)}"
            )
    groups = [list(group) for group in zip(*by_model, strict=True)]
    position = models[0].features.index
    groups.sort(key=lambda group: (group[0].type != PHRASE_TABLE, position(group[0])))
    for path in added_lms:
        group = next((group for group in groups if group[0].type in LANGUAGE_MODELS), None)
        if group is None:
            raise FormatError(f"{models[0].origin} has no language model to mix {path} with")
        factor = group[0].attributes.get("factor", "0")
        group.append(Feature(KENLM, "", {"factor": factor, "path": str(Path(path).absolute())}))
    return groups


def _check_tables(models: Sequence[MosesIni], tables: FeatureGroup, dev: Bitext | None) -> None:
    """Reject a filtered table, and a model or `dev` set whose languages are swapped."""
    paths = get_paths(tables)
    filtered = [path for path in paths if get_filter_input_path(path).exists()]
    if filtered and len(set(paths)) > 1:
        raise FormatError(f"{filtered[0]} is filtered; mix the unfiltered models, and then filter")
    (source, target), *others = map(_sample_words, paths)
    names = [model.origin for model in models[1:]]
    if dev is not None:
        names.append("the dev set")
        others.append((set(dev.source.vocabulary.words), set(dev.target.vocabulary.words)))
    source, target = source - target, target - source
    for name, (other_source, other_target) in zip(names, others, strict=True):
        same_count = len(source & other_source) + len(target & other_target)
        swapped_count = len(source & other_target) + len(target & other_source)
        if swapped_count > 2 * same_count + 2:
            raise FormatError(
                f"{name} translates in the opposite direction from {models[0].origin}: its source "
                "words are that model's target words"
            )


def _sample_words(table: str) -> tuple[set[str], set[str]]:
    """Return the source and target words of the first few megabytes of a phrase table."""
    lines = next(read_table_blocks(table), b"").decode().split("\n")
    rows = [row for line in lines if len(row := line.split("|||", 2)) > 2]
    source, target = (set(" ".join(row[side] for row in rows).split()) for side in (0, 1))
    return source, target


def get_paths(group: FeatureGroup) -> list[str]:
    return [feature.attributes["path"] for feature in group]


def _select_dev_factor(feature: Feature, key: str, text: Text) -> Text:
    """Return the factor of the dev `text` that the attribute `key` of `feature` names."""
    if len(factors := get_factors(feature, key)) > 1:
        raise SettingsError(f"{feature.name} joins factors, so give weights instead of a dev set")
    return select_factors(text, factors, "the dev set")


def _list_mixed_features(model: MosesIni) -> list[Feature]:
    with add_error_location(model.origin):
        for feature in model.features:
            if feature.type.startswith(("PhraseDictionary", "ProbingPT", *_MIXED_TYPES)):
                check_feature(feature)
                count_scores(feature)
        types = [feature.type for feature in model.features]
        if types.count(PHRASE_TABLE) != 1 or GENERATION in types:
            raise FormatError("only a model with one phrase table and no generation can be mixed")
    return [feature for feature in model.features if feature.type in _MIXED_TYPES]


def _describe_feature(feature: Feature) -> str:
    """Return a description of `feature`. Features with equal descriptions can be mixed."""
    if feature.type in LANGUAGE_MODELS:
        description, keys = "a language model", ["factor"]
    else:
        description = f"a phrase table of {count_scores(feature)} scores"
        keys = ["input-factor", "output-factor"]
    if feature.type == REORDERING:
        name = feature.attributes["type"].removeprefix("wbe-").removesuffix("-allff")
        description = f"the reordering model {name}"
    factors = "-".join(feature.attributes.get(key, "0") for key in keys)
    return description if factors in ("0", "0-0") else f"{description} on factors {factors}"


class _FeatureMixer:
    """Mixes groups into `ini`, a copy of `first`. `fitted` collects the interpolation weights."""

    def __init__(self, first: MosesIni, settings: MixSettings, dev: Bitext | None) -> None:
        self.ini = replace(first, features=list(first.features), weights=dict(first.weights))
        self.fitted: dict[str, Float64s] = {}
        self._settings, self._dev = settings, None if settings.weights else dev

    def mix(self, group: FeatureGroup, output: Path) -> None:
        if group[0].type == PHRASE_TABLE:
            self._mix_phrase_tables(group, output)
        elif group[0].type == REORDERING:
            self._mix_reordering_tables(group, output)
        elif self._settings.language_models == SEPARATE:
            self._add_separate_language_models(group)
        elif binary := next(filter(is_kenlm_binary, get_paths(group)), None):
            log.warning("%s is binary, so the language models stay apart in moses.ini", binary)
            self._add_separate_language_models(group)
        else:
            self._interpolate_language_models(group, output)

    def _mix_phrase_tables(self, group: FeatureGroup, output: Path) -> None:
        table, scores, added = group[0], count_scores(group[0]), 0
        rule: interpolation.ScoreCombiner
        if self._settings.tables == FILL_UP:
            rule, added = interpolation.fill_up_scores, len(group) - 1
        else:
            rule = partial(interpolation.interpolate_scores, *self._choose_table_weights(group))
        self.ini.weights[table.name] = self._get_feature_weights(table) + [_FILL_UP_WEIGHT] * added
        interpolation.write_mixed_table(output, get_paths(group), scores, True, rule)
        self._update_attributes(table, {"path": str(output), "num-features": str(scores + added)})

    def _choose_table_weights(self, group: FeatureGroup) -> tuple[Float64s, Float64s]:
        table = group[0]
        inverse = direct = self._get_initial_weights(group)
        if (scores := count_scores(table)) < 4:
            raise SettingsError("interpolation needs Moses' four scores; fill-up takes any number")
        if self._dev is not None:
            source = _select_dev_factor(table, "input-factor", self._dev.source)
            target = _select_dev_factor(table, "output-factor", self._dev.target)
            paths, dev = get_paths(group), Bitext(source, target)
            inverse, direct = interpolation.fit_phrase_tables(paths, scores, dev)
        self._record_weights(_INVERSE, inverse)
        self._record_weights(_DIRECT, direct)
        return inverse, direct

    def _mix_reordering_tables(self, group: FeatureGroup, output: Path) -> None:
        table, weights = group[0], self.fitted.get(_DIRECT, self._get_initial_weights(group))
        rule: interpolation.ScoreCombiner = partial(interpolation.compute_mean_scores, weights)
        if self._settings.tables == FILL_UP:
            rule = interpolation.select_first_scores
        by_pair = ReorderingType.parse(table.attributes["type"]).by_pair
        paths = get_paths(group)
        interpolation.write_mixed_table(output, paths, count_scores(table), by_pair, rule)
        self._update_attributes(table, {"path": str(output)})

    def _interpolate_language_models(self, group: FeatureGroup, output: Path) -> None:
        feature, weights = group[0], self._get_initial_weights(group)
        with show_progress(output.name):
            arpas = list(map(read_arpa, get_paths(group)))
            models = list(map(LanguageModel, arpas))
            if self._dev is not None:
                text = _select_dev_factor(feature, "factor", self._dev.target)
                weights = interpolation.fit_language_models(models, text)
            self._record_weights(feature.name, weights)
            mixed = interpolation.interpolate_language_models(arpas, models, weights)
            write_arpa(output, mixed)
        self._update_attributes(feature, {"path": str(output), "order": str(len(mixed.orders))})

    def _add_separate_language_models(self, group: FeatureGroup) -> None:
        """Add each model to `ini`. Until tuning, they divide the first one's feature weight."""
        fractions, weights = Counter[str](), self._get_initial_weights(group).tolist()
        for path, fraction in zip(get_paths(group), weights, strict=True):
            fractions[path] += fraction
        features = {feature.attributes["path"]: feature for feature in group}
        (first_path, _), *others = features.items()
        weight, *oov_weight = self._get_feature_weights(group[0])
        self.ini.weights[group[0].name] = [weight * fractions[first_path], *oov_weight]
        for path, feature in others:
            used_names = {other.name for other in self.ini.features}
            name = next(f"LM{n}" for n in range(len(used_names) + 1) if f"LM{n}" not in used_names)
            self.ini.features.append(replace(feature, name=name))
            self.ini.weights[name] = [weight * fractions[path], 0.0][: count_scores(feature)]

    def _get_initial_weights(self, group: FeatureGroup) -> Float64s:
        """Return the user's interpolation weights, or else equal ones."""
        weights = np.array(self._settings.weights[: len(group)] or [1.0] * len(group))
        return weights / weights.sum()

    def _get_feature_weights(self, feature: Feature) -> list[float]:
        if feature.name not in self.ini.weights:
            raise FormatError(f"{self.ini.origin} has no weights for {feature.name}")
        return self.ini.weights[feature.name]

    def _update_attributes(self, feature: Feature, attributes: dict[str, str]) -> None:
        changed = replace(feature, attributes=feature.attributes | attributes)
        self.ini.features[self.ini.features.index(feature)] = changed

    def _record_weights(self, name: str, weights: Float64s) -> None:
        if not self.fitted and self._dev is None and not self._settings.weights:
            log.warning("the models get equal weights; name a dev set to have them fitted")
        log.info("weights of %s: %s", name, " ".join(f"{weight:.3f}" for weight in weights))
        self.fitted[name] = weights


class Mixed(NamedTuple):
    """A mixed model.

    Attributes:
        ini: The content of its moses.ini. The feature weights still need tuning.
        weights: Each model's interpolation weight, under the name of what was interpolated:
            "p(source | target)", "p(target | source)", or a language model such as "LM0".
    """

    ini: MosesIni
    weights: dict[str, list[float]]


def mix_models(
    models: Sequence[MosesIni],
    output_directory: FilePath,
    settings: MixSettings = _DEFAULTS,
    dev: Bitext | None = None,
    added_lms: Sequence[FilePath] = (),
) -> Mixed:
    """Write the mixed tables, language model and moses.ini into `output_directory`.

    `added_lms` are further language models, without tables. A file that all models share stays.
    """
    groups, ini_path = _group_features(models, added_lms), Path(output_directory, "moses.ini")
    if len(settings.weights) not in (0, count := len(models) + len(added_lms)):
        raise SettingsError(f"{len(settings.weights)} weights were given for {count} models")
    if dev is not None and not (len(dev.source.tokens) and len(dev.target.tokens)):
        raise FormatError("the dev set has no words")
    by_name = _assign_file_names(groups)
    inputs = [path for group in groups for path in get_paths(group)]
    mixed = {name: group for name, group in by_name.items() if len(set(get_paths(group))) > 1}
    outputs = [ini_path, *(Path(output_directory, name) for name in mixed)]
    check_paths([*inputs, *(model.origin for model in models)], outputs)
    for path in inputs:
        if not Path(path).is_file():
            raise FileAccessError(f"cannot read {path}, which a moses.ini names: no such file")
    _check_tables(models, groups[0], dev)

    mixer = _FeatureMixer(models[0], settings, dev)
    with replace_directory(output_directory, "mix", ini_path.name) as directory:
        other_paths = (path for path in directory.path.glob("[!.]*") if path.suffix != ".ini")
        if {path.name for path in other_paths} == mixed.keys():  # A mix without a manifest.
            directory.adopt_files(directory.path / path.name for path in outputs)
        directory.check_names(path.name for path in outputs)
        for name, group in mixed.items():
            mixer.mix(group, directory.staging / name)
        ini = mixer.ini.replace_directory(directory.staging, directory.path)
        write_moses_ini(directory.staging / ini_path.name, ini)
    fitted = {name: weights.tolist() for name, weights in mixer.fitted.items()}
    return Mixed(replace(ini, origin=str(ini_path)), fitted)


def _assign_file_names(groups: list[FeatureGroup]) -> dict[str, FeatureGroup]:
    """Return `groups` by the file name of their mixed feature."""
    by_name: dict[str, FeatureGroup] = {}
    for index, group in enumerate(groups):
        name = "phrase-table.gz" if group[0].type == PHRASE_TABLE else "lm.arpa"
        if group[0].type == REORDERING:
            name = f"reordering-table.{group[0].attributes.get('type')}.gz"
        by_name[f"{index}.{name}" if name in by_name else name] = group
    return by_name
