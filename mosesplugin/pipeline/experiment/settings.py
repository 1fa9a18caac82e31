"""The experiment file and the systems that it defines. docs/experiments.md describes the keys.

Each TOML table is a dataclass, and each key a field.
"""

import json
import os
import re
from collections import Counter
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Annotated, Any, get_origin

from mosesplugin.adaptation.settings import MixSettings, SelectionSettings
from mosesplugin.align.methods import DEFAULT_HEURISTIC, DERIVED_ALIGNERS, POSTERIOR
from mosesplugin.align.settings import AlignSettings, Symmetrization
from mosesplugin.ebmt.settings import EXTENSIONS, SCORINGS, YANG
from mosesplugin.evaluate.settings import ScoreSettings
from mosesplugin.formats.moses.arpa import MAX_ORDER
from mosesplugin.io.reading import load_plugin
from mosesplugin.io.toml import ValidationErrors, fill_settings, read_toml
from mosesplugin.linguistics.tokenization.settings import AUTO, PreparationSettings
from mosesplugin.phrases.settings import ReorderingModel, TableSettings
from mosesplugin.runtime.errors import FileAccessError, SettingsError, format_excerpt
from mosesplugin.runtime.settings import (
    Count,
    Positive,
    format_suggestion,
    get_setting_types,
    get_union_members,
    require_one_of,
    require_range,
)
from mosesplugin.translate.configuration import ReorderingType
from mosesplugin.translate.settings import Search, TuningSettings

FILE_VERSION = 1

Files = tuple[str, ...]
LanguageModelOrder = Annotated[int, require_range(1, MAX_ORDER)]

NO_ADAPTATION, CONCATENATE, WEIGHTS, SELECT, MIX = "none", "concatenate", "weights", "select", "mix"
ADAPTATIONS = NO_ADAPTATION, CONCATENATE, WEIGHTS, SELECT, MIX
TEST_DOMAIN, CORPUS = "test-domain", "corpus"
BASELINE_HEURISTICS = "grow-diag", "grow-diag-final", "grow-diag-final-and"

_TABLES = TableSettings(reordering=(ReorderingModel.parse("msd-bidirectional-fe"),))
_SEARCH = Search(cube_pruning=True, pop_limit=400)
_PREPARATION = PreparationSettings(tokenize=(AUTO, AUTO), escape=True)
# The classes of the tables that are read as dictionaries, because they override other tables.
_OVERRIDE_CLASSES = {"phrases": TableSettings, "prepare": PreparationSettings}
_MAX_NAME_BYTES = 80
_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")
_NAME = re.compile(r"\{([\w-]+)\}")


@dataclass(frozen=True)
class DomainSettings:
    """Text of one test set's domain."""

    dev: Files = ()
    adapt: Files = ()


@dataclass(frozen=True)
class CorpusSettings:
    train: Files | dict[str, Files] = ()  # A table has the files of several domains.
    dev: Files = ()
    test: dict[str, Files] | None = None
    domain: dict[str, DomainSettings] | None = None
    sizes: tuple[Positive, ...] = ()
    lm_text: str | None = None
    gold: str | None = None
    skip_gold: Count = 0
    languages: tuple[str, ...] = ()


@dataclass(frozen=True)
class TrainingSettings(AlignSettings):
    """The keys of the baseline and of every system.

    Links come from an aligner, from two directions in files, or from one finished file.
    """

    forward: str | None = None
    reverse: str | None = None
    links: str | None = None
    one_based: bool = False
    swap_links: bool = False
    symmetrization: tuple[Symmetrization, ...] | None = None
    tune_on: Annotated[str, require_one_of((TEST_DOMAIN, CORPUS))] = TEST_DOMAIN
    adaptation: Annotated[str, require_one_of(ADAPTATIONS)] = NO_ADAPTATION
    mix: MixSettings = field(default_factory=MixSettings)
    selection: SelectionSettings = field(default_factory=SelectionSettings)
    prepare: dict[str, Any] | None = None  # Changes to [prepare].
    lm_order: LanguageModelOrder | None = None


@dataclass(frozen=True)
class BaselineSettings(TrainingSettings):
    name: str | None = None


@dataclass(frozen=True)
class EbmtSettings:
    scoring: Annotated[str, require_one_of(SCORINGS)] = YANG
    language_model: bool = False
    extension: Annotated[str, require_one_of(EXTENSIONS)] | None = None


@dataclass(frozen=True)
class SystemSettings(TrainingSettings):
    recommended: bool = False  # The tables of `train --recommended`.
    best: bool = False  # Those of `train --best`.
    phrases: dict[str, Any] = field(default_factory=dict)  # Changes to those, or to [phrases].
    cover: bool | None = None  # OOV handling. None is true with `recommended` or `best`.
    preorder: bool | None = None  # None takes the value of `best`.
    mbr: bool | None = None  # Minimum Bayes risk decoding. None takes the value of `best`.
    ebmt: EbmtSettings | None = None  # Example-based translation, without tables.
    translations: Files = ()

    @property
    def has_preordering(self) -> bool:
        return self.best if self.preorder is None else self.preorder

    @property
    def has_oov_handling(self) -> bool:
        return (self.recommended or self.best) if self.cover is None else self.cover

    @property
    def uses_aligner(self) -> bool:
        """Whether no file replaces the aligner."""
        return not (self.forward or self.links or self.translations)


@dataclass(frozen=True)
class TuningRuns(TuningSettings):
    runs: Annotated[int, require_range(0, 100)] = 3  # Each further run adds 1 to the seed.


@dataclass(frozen=True)
class ExperimentSettings:
    version: Annotated[int, require_range(1, FILE_VERSION)] = FILE_VERSION
    title: str = ""
    note: str = ""
    encoding: str | None = None
    lm_order: LanguageModelOrder = 5
    plugins: Files = ()
    system_directories: bool = True
    moses: str | None = None
    paths: dict[str, str] = field(default_factory=dict)
    corpus: dict[str, CorpusSettings] = field(default_factory=dict)
    test: dict[str, Files] = field(default_factory=dict)
    domain: dict[str, DomainSettings] = field(default_factory=dict)
    baseline: BaselineSettings = BaselineSettings()
    system: dict[str, SystemSettings] = field(default_factory=dict)
    prepare: dict[str, Any] | None = None
    phrases: TableSettings = _TABLES
    search: Search = _SEARCH
    tuning: TuningRuns = field(default_factory=TuningRuns)
    scores: ScoreSettings = field(default_factory=ScoreSettings)

    @property
    def has_raw_text(self) -> bool:
        tables = self.prepare, *(each.prepare for each in (self.baseline, *self.system.values()))
        return any(table is not None for table in tables)

    def get_tests(self, corpus: CorpusSettings) -> dict[str, Files]:
        return self.test if corpus.test is None else corpus.test

    def get_domains(self, corpus: CorpusSettings) -> dict[str, DomainSettings]:
        return self.domain if corpus.domain is None else corpus.domain


def read_settings(path: Path, errors: ValidationErrors) -> ExperimentSettings:
    """Load the plugins of the file `path`, and return its settings with sweeps expanded."""
    table = read_toml(path)
    head: dict[str, Any] = {key: table[key] for key in ("plugins", "paths") if key in table}
    settings = fill_settings(ExperimentSettings(), head, "", errors)
    with errors.collect("plugins"):
        for name in settings.plugins:
            load_plugin(Paths(path.absolute().parent, settings.paths).find(name))
    if settings.plugins:
        errors.raise_if_any()  # The names of their methods would be reported as unknown.
    if label := _list_variants(table, ExperimentSettings)[0][0]:
        errors.add(label.partition("=")[0].strip(), "only the keys of a [system.NAME] can be swept")
    if isinstance(table.get("system"), dict):
        table["system"] = _expand_sweeps(table["system"], errors)
    if isinstance(table.get("phrases"), dict):
        table["phrases"] = _resolve_disabled_keys(table["phrases"])
    return fill_settings(ExperimentSettings(title=path.stem), table, "", errors)


def _list_variants(table: dict[str, Any], settings_class: type) -> list[tuple[str, Any]]:
    """Return a label and a copy of `table` for each combination of its swept values. A sweep is a
    list for a key that takes one value, or a list of lists for a key that takes a list."""
    hints, variants = get_setting_types(settings_class), [("", table)]
    for key, value in ((key, value) for key, value in table.items() if key in hints):
        members, options = get_union_members(hints[key]), [("", value)]
        nested: Any = _OVERRIDE_CLASSES.get(key) or next(filter(is_dataclass, members), None)
        takes_list = any(get_origin(member) is tuple for member in members)
        if isinstance(value, dict) and nested:
            options = _list_variants(value, nested)
        elif isinstance(value, list) and value and (not takes_list or list in map(type, value)):
            options = [(f" {key}={_format_value(item)}", item) for item in value]
        variants = [(a + b, each | {key: item}) for a, each in variants for b, item in options]
    return variants


def _expand_sweeps(systems: dict[str, Any], errors: ValidationErrors) -> dict[str, Any]:
    expanded = {}
    for name, table in systems.items():
        variants = _list_variants(table, SystemSettings) if type(table) is dict else [("", table)]
        for number, (label, variant) in enumerate(variants, 1):
            is_too_long = label and len((name + label).encode()) > _MAX_NAME_BYTES
            if (full_name := f"{name} {number}" if is_too_long else name + label) in expanded:
                errors.add("system", f"several systems are named {format_excerpt(full_name)}")
            expanded[full_name] = variant
    return expanded


def _format_value(value: Any) -> str:
    return re.sub(r'[][{}" ]', "", json.dumps(value, ensure_ascii=False, default=str)) or "none"


def _resolve_disabled_keys(phrases: dict[str, Any]) -> dict[str, Any]:
    """TOML has no null, so "none", false and "" turn off a key that is off in Moses' defaults."""
    defaults = {key: value for key, value in vars(TableSettings()).items() if not value}
    return {
        key: defaults.get(key, value) if value is False or value in ("none", "") else value
        for key, value in phrases.items()
    }


@dataclass(frozen=True)
class System:
    """`key` is its table in the file. `symmetrization` is None if there are no directions. With an
    `oov_key`, it has OOV handling with the dictionaries of that table."""

    name: str
    key: str
    is_baseline: bool
    settings: SystemSettings
    symmetrization: str | None
    tables: TableSettings
    oov_key: str | None = None


def get_baseline_name(settings: ExperimentSettings) -> str:
    return settings.baseline.name or settings.baseline.aligner


def list_systems(settings: ExperimentSettings, errors: ValidationErrors) -> list[System]:
    """Return the baselines and then the file's systems, one for each symmetrization."""
    systems = _list_baselines(settings, errors)
    for name, options in settings.system.items():
        key = f"system.{name}"
        tables, overrides = settings.phrases, _resolve_disabled_keys(options.phrases)
        tables = TableSettings.recommended(tables) if options.recommended else tables
        tables = TableSettings.best(tables) if options.best else tables
        tables = fill_settings(tables, overrides, f"{key}.phrases", errors)
        with errors.collect(key):
            check_name(name)
            _check_tables(tables, options)
            _check_keys(options)
            if options.symmetrization == ():
                raise SettingsError("symmetrization is an empty list")
            default = DEFAULT_HEURISTIC if options.forward else None
            default = POSTERIOR if options.uses_aligner or options.refiners else default
            heuristics = options.symmetrization or (default,)
            for heuristic in heuristics:
                full_name = f"{name} {heuristic}" if len(heuristics) > 1 else name
                oov_key = key if options.has_oov_handling else None
                systems.append(System(full_name, key, False, options, heuristic, tables, oov_key))
    systems = _add_oov_baseline(systems)
    for name, count in Counter(system.name for system in systems).items():
        if count > 1:
            errors.add("system", f"{count} systems are named {format_excerpt(name)}")
    if settings.baseline.symmetrization == () and not settings.system:
        errors.add("", "there is no baseline and no [system.NAME]")
    return systems


def describe_system(system: System) -> str:
    """Return a short description of how `system` is made."""
    settings = system.settings
    if settings.translations:
        return "outside translations"
    parts = [f"{settings.aligner} aligner" if settings.uses_aligner else "links from files"]
    if not settings.uses_aligner and settings.aligner in DERIVED_ALIGNERS:
        parts = [f"{settings.aligner} aligner over links from files"]
    if settings.align_on != "words":
        parts.append(f"on {settings.align_on}")
    parts += [f"refined by {name}" for name in settings.refine]
    if system.symmetrization:
        parts.append(system.symmetrization)
    parts += [f"{key} = {_format_value(value)}" for key, value in (settings.prepare or {}).items()]
    parts += [f"{settings.lm_order}-gram language model"] * bool(settings.lm_order)
    parts += ["recommended tables"] * settings.recommended + ["best tables"] * settings.best
    parts += ["pre-ordering if it gains"] * settings.has_preordering
    parts += ["unknown words covered"] * bool(system.oov_key)
    if settings.adaptation != NO_ADAPTATION:
        parts.append(f"adaptation: {settings.adaptation}")
        parts += [f"{key} = {value}" for key, value in settings.mix.get_overrides().items()]
    parts += ["tuned on the corpus' own dev set"] * (settings.tune_on == CORPUS)
    if settings.ebmt:
        parts.append(f"example-based with {settings.ebmt.scoring} scoring")
        parts += ["language model"] * settings.ebmt.language_model
    return ", ".join(parts + [f"{key} = {value}" for key, value in settings.phrases.items()])


def check_name(name: str) -> None:
    """Raise unless `name` can be used in tables and file names."""
    has_control = re.search(r"[\0-\x1f\x7f-\x9f]", name)
    if not name.strip() or has_control or len(name.encode()) > _MAX_NAME_BYTES:
        expected = f"1 to {_MAX_NAME_BYTES} bytes and no control character"
        raise SettingsError(f"the name {format_excerpt(name)} must have {expected}")


def _list_baselines(settings: ExperimentSettings, errors: ValidationErrors) -> list[System]:
    baseline, aligner, tables = settings.baseline, get_baseline_name(settings), settings.phrases
    values = {key.name: getattr(baseline, key.name) for key in fields(TrainingSettings)}
    options = SystemSettings(**values)
    heuristics = BASELINE_HEURISTICS if options.symmetrization is None else options.symmetrization
    if (options.forward or options.links) and not baseline.name:
        errors.add("baseline", 'say whose links these are, as in name = "mgiza"')
    with errors.collect("phrases"):
        _check_tables(tables, options)
    with errors.collect("baseline"):
        check_name(aligner)
        _check_keys(options)
        if options.links:
            return [System(aligner, "baseline", True, options, None, tables)]
        return [System(f"{aligner} {h}", "baseline", True, options, h, tables) for h in heuristics]
    return []


def _add_oov_baseline(systems: list[System]) -> list[System]:
    """If a system has OOV handling, add a copy of the first baseline that has it too, so that its
    gain can be told from that of links and phrases."""
    baselines = [system for system in systems if system.is_baseline]
    oov_key = next((system.oov_key for system in systems if system.oov_key), None)
    if not baselines or oov_key is None:
        return systems
    baseline = replace(baselines[0], name=f"{baselines[0].name} + cover", oov_key=oov_key)
    return [*baselines, baseline, *systems[len(baselines) :]]


def _check_keys(settings: SystemSettings) -> None:
    """Reject keys of `settings` that would be ignored."""
    if (settings.forward is None) != (settings.reverse is None):
        raise SettingsError("forward and reverse go together; a single file is given as links")
    common = {key.name for key in fields(AlignSettings)} - {"aligner"}
    common |= {"recommended", "phrases", "ebmt", "tune_on", "adaptation", "mix", "selection"}
    common |= {"cover", "lm_order", "best", "preorder", "mbr"}
    if settings.aligner in DERIVED_ALIGNERS:
        common.add("aligner")
    used = {
        "forward": {"reverse", "one_based", "swap_links", "symmetrization", *common},
        "links": {"one_based", "swap_links", *common},
        "aligner": {"symmetrization", "prepare", *common},
        "translations": set(),
    }
    keys = list(settings.get_overrides())
    origin = next((key for key in used if key in keys), "aligner")
    if unused := [key for key in keys if key not in {origin, *used[origin]}]:
        raise SettingsError(f"{' and '.join(unused)} cannot go with {origin}")
    for key in "phrases", "recommended", "best", "cover", "preorder", "mbr":
        if settings.ebmt and getattr(settings, key):
            raise SettingsError(f"{key} cannot go with ebmt, which builds no tables")
    if settings.ebmt and settings.adaptation not in (NO_ADAPTATION, CONCATENATE):
        raise SettingsError(f"adaptation by {settings.adaptation} cannot go with ebmt")
    for key, users in {"mix": [MIX], "selection": [WEIGHTS, SELECT]}.items():
        if key in keys and settings.adaptation not in users:
            raise SettingsError(f'{key} needs adaptation = "{users[-1]}"')
    if "" in (settings.forward, settings.reverse, settings.links):
        raise SettingsError("a file name is empty")
    if (
        origin == "forward"
        and POSTERIOR in (settings.symmetrization or ())
        and not settings.refiners
    ):
        raise SettingsError(f"{POSTERIOR} needs an aligner; link files hold no probabilities")


def _check_tables(tables: TableSettings, system: SystemSettings) -> None:
    if tables.class_model and system.adaptation == MIX:
        raise SettingsError(f'best and class_model cannot go with adaptation = "{MIX}"')
    for model in tables.reordering:
        ReorderingType.parse(f"{model.name}-{model.features}")


class Paths:
    """Resolves paths in an experiment file: relative to `directory`, with {names} from its [paths]
    table and ${VARIABLES:-defaults}. No input may be below `replaced`."""

    def __init__(self, directory: Path, names: dict[str, str], *replaced: Path) -> None:
        self._directory, self._names, self._replaced = directory, names, replaced

    def find(self, pattern: str, **names: str) -> Path:
        """Return the file that `pattern` names. `names` are context variables, such as corpus."""
        path = self.expand(pattern, **names)
        if os.path.isdir(path):  # noqa: PTH112 (Path's own raise for a name that is too long)
            raise FileAccessError(f"{path} is a directory, not a file")
        if not os.path.exists(path):  # noqa: PTH110
            hint = ""
            if os.path.exists(f"{path}.gz"):  # noqa: PTH110
                hint = f"; did you mean {path.name}.gz?"
            elif variables := _VARIABLE.findall(self._expand_file_names(pattern)):
                hint = f" (the environment variable {variables[0][0]} says where to look)"
            raise FileAccessError(f"there is no file {path}{hint}")
        if any(path.resolve().is_relative_to(each.resolve()) for each in self._replaced):
            raise FileAccessError(f"this run would delete {path}; copy it elsewhere first")
        return path

    def expand(self, pattern: str, **names: str) -> Path:
        def resolve_match(match: re.Match[str]) -> str:
            if match[1] is not None:
                return _read_variable(match)
            if match[3] not in names:
                known = [*names, *self._names]
                hint = format_suggestion(match[3], known) if known else "define it under [paths]"
                raise SettingsError(f"{match[0]} in {format_excerpt(pattern)} is unknown; {hint}")
            return names[match[3]]

        either = f"{_VARIABLE.pattern}|{_NAME.pattern}"
        expanded = re.sub(either, resolve_match, self._expand_file_names(pattern))
        return self._directory / os.path.expanduser(expanded)  # noqa: PTH111 (Path's raises for ~x)

    def _expand_file_names(self, pattern: str) -> str:
        return _NAME.sub(lambda match: self._names.get(match[1], match[0]), pattern)


def read_preparation(
    table: dict[str, Any], location: str, paths: Paths, errors: ValidationErrors
) -> PreparationSettings:
    """Return the default preparation with the keys of `table`. Values may be as on the command
    line: "none" skips a side, and "500" is a size."""

    def convert(key: str, item: Any) -> Any:
        if key != "pieces" or item in (AUTO, "none") or not isinstance(item, str):
            return None if item == "none" else item
        return int(item) if item.isdecimal() else str(paths.find(item))

    values = {"truecase": not table.get("lowercase")} | table
    with errors.collect(location):
        for key in ("tokenize", "pieces", "transform"):
            if isinstance(items := table.get(key, []), list) and len(items) == 2:
                values[key] = [convert(key, item) for item in items]
            elif items:
                raise SettingsError(f'{key} takes [source, target], where "none" skips a side')
        return fill_settings(_PREPARATION, values, location, errors)
    return _PREPARATION


def _read_variable(match: re.Match[str]) -> str:
    """Return a variable's value. At the start of a path, it is relative to the working
    directory."""
    if value := os.environ.get(match[1]):
        return str(Path(value).absolute()) if match.start() == 0 else value
    if match[2] is None:
        raise SettingsError(f"the environment variable {match[1]} is not set")
    return match[2]
