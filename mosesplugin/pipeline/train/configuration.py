"""Step 9: the configuration stage under train-model.perl's flags, in that script's formatting."""

import re
from collections.abc import Iterator
from pathlib import Path

from mosesplugin.adaptation.reordering_defaults import format_default_scores
from mosesplugin.formats.moses.moses_ini import Feature, MosesIni, check_ini_path
from mosesplugin.io.reading import read_lines
from mosesplugin.phrases.settings import ReorderingModel
from mosesplugin.pipeline.stages.configuration import (
    MBR_SECTIONS,
    PENALTIES,
    ReorderingFile,
    TableFile,
    build_moses_ini,
)
from mosesplugin.pipeline.train.plan import PhraseTablePaths, TrainingPlan
from mosesplugin.pipeline.train.settings import TrainSettings
from mosesplugin.runtime.errors import FileAccessError, Setting, SettingsError
from mosesplugin.runtime.progress import log

HEADER = "# Written by mosesplugin train. The weights are defaults: tune them."
_TABLE_TYPES = {"0": "Memory", "1": "Binary", "2": "OnDisk", "6": "Memory"}


def is_dummy_language_model(path: Path) -> bool:
    """Whether `path` is missing, empty or a moses.ini from step 9. To get a configuration for
    filtering, Moses' experiment.perl gives one such file as both -lm and -config."""
    if not path.is_file():
        return True
    with path.open("rb") as stream:
        return stream.read(len(HEADER)) in (b"", HEADER.encode())


def build_sections(plan: TrainingPlan) -> dict[str, list[str]]:
    """Return the lines of moses.ini by section, or raise if Moses could not load them."""
    settings = plan.settings
    if not settings.lm:
        hint = "; or stop before it: ", Setting("last_step", 8)
        raise SettingsError("step 9 needs ", Setting("lm", "FACTOR:ORDER:PATH"), *hint)
    _check_decoding_steps(settings)
    ini = _build_ini(plan)
    # train-model.perl names only the features that have a file.
    features = [
        str(each) if "path" in each.attributes else str(each).replace(f" name={each.name}", "")
        for each in ini.features
    ]
    weights = [f"{name}=" + "".join(f" {w:g}" for w in ini.weights[name]) for name in ini.weights]
    after_penalties = slice(len(PENALTIES), len(PENALTIES))
    features[after_penalties] = filter(None, settings.config_add_feature_lines.split(";"))
    weights[after_penalties] = filter(None, settings.config_add_weight_lines.split(";"))
    paths = settings.decoding_paths
    paths += [[("T", len(settings.translated))]] if settings.transliteration_phrase_table else []
    last_factor = settings.input_factor_max or max(max(f.source) for f in settings.translated)
    sections = {
        "input-factors": list(map(str, range(last_factor + 1))),
        "mapping": [f"{n} {step} {table}" for n, path in enumerate(paths) for step, table in path],
        "decoding-graph-backoff": settings.decoding_graph_backoff.split(),
        "distortion-limit": [str(settings.distortion_limit)],
        "factor-delimiter": [settings.factor_delimiter] * (settings.factor_delimiter != "|"),
        **(MBR_SECTIONS if settings.best else {}),
        "": list(_read_additional_lines(settings)),
        "feature": features,
        "weight": weights,
    }
    return {name: lines for name, lines in sections.items() if lines}


def _build_ini(plan: TrainingPlan) -> MosesIni:
    settings, layout = plan.settings, plan.layout
    tables = list(map(_describe_phrase_table, layout.phrase_tables))
    oov_weight = 0.1 if settings.lmodel_oov_feature else None
    if name := settings.transliteration_phrase_table:
        tables.append(TableFile(Path(name).absolute(), 4, table_limit=100))
        oov_weight = -100  # As in Moses, this all but forbids the words that a model lacks.
    generation = []
    for factors, score_count, path in layout.generation_tables:
        is_uncompressed = path.with_suffix("").exists() and not plan.is_output(path)
        path = path.with_suffix("") if is_uncompressed else path
        generation.append(TableFile(path, score_count, factors))
    reordering = [
        ReorderingFile(path, model, each.factors, _format_default_scores(settings, model))
        for each in layout.reordering_tables
        for model, path in zip(each.settings.reordering, each.paths, strict=True)
    ]
    for model in settings.language_models:
        if not model.path.exists():
            raise FileAccessError(f"cannot find the language model {model.path}")
    ini = build_moses_ini(tables, settings.language_models, reordering, generation, oov_weight)
    if count := settings.num_lattice_features:
        attributes = {"num-input-features": str(count)}
        ini.features.append(Feature("InputFeature", "InputFeature0", attributes))
        ini.weights["InputFeature0"] = [0.1] * count
    for name in ini.list_files():
        check_ini_path(name)
    return ini


def _describe_phrase_table(table: PhraseTablePaths) -> TableFile:
    """Apply the TYPE and SCORES of -phrase-translation-table STEM:TYPE:SCORES, if it has them."""
    fields = table.type_and_scores
    code, count, *rest = fields + ["0", str(table.settings.score_count)][len(fields) :]
    if rest or code not in _TABLE_TYPES or not (count.isdecimal() and len(count) < 5):
        expected = " takes PATH[:TYPE[:SCORES]], TYPE being 0 to 2"
        raise SettingsError(Setting("phrase_translation_table"), expected)
    feature = f"PhraseDictionary{_TABLE_TYPES[code]}"
    models = table.settings.list_class_models(table.path)
    return TableFile(table.ini_path, int(count), table.factors, feature, class_models=models)


def _format_default_scores(settings: TrainSettings, model: ReorderingModel) -> str | None:
    """Return the reordering scores of pairs without an entry, which keep unknown words in order."""
    scores, count = settings.lexical_reordering_default_scores, model.feature_count
    if not scores:
        return format_default_scores(model) if settings.has_preset else None
    if len(scores) != count:
        raise SettingsError(f"{model.name} needs {count} default scores, not {len(scores)}")
    return ",".join(f"{score:.15g}" for score in scores)


def _read_additional_lines(settings: TrainSettings) -> Iterator[str]:
    if settings.additional_ini:
        yield from re.split("(?i)<br>", " ".join(settings.additional_ini))
    for name in filter(None, settings.additional_ini_file.split(":")):
        yield from read_lines(Path(name), settings.encoding)


def _check_decoding_steps(settings: TrainSettings) -> None:
    used = {f"{step.lower()}{table}" for path in settings.decoding_paths for step, table in path}
    tables = {f"t{index}" for index in range(len(settings.translated))}
    tables |= {f"g{index}" for index in range(len(settings.generated))}
    has_additions = settings.config_add_feature_lines or settings.additional_ini_file
    if used - tables and not (has_additions or settings.additional_ini):
        step = min(used - tables)
        factors = Setting("translation_factors" if step[0] == "t" else "generation_factors")
        parts = f" has the step {step}, but ", factors, " gives no such table"
        raise SettingsError(Setting("decoding_steps"), *parts)
    for step in sorted(tables - used):
        cause = f" {settings.decoding_steps} omits the table {step}"
        if settings.decoding_steps == TrainSettings.decoding_steps:
            hint = "; list the steps, as in t0,g0,t1, or paths, as in t0:t1"
            raise SettingsError(Setting("decoding_steps"), cause, hint)
        log.warning("the list of decoding steps%s", cause)
