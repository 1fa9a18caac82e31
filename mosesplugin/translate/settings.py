"""The settings of decoding and tuning, and the moses.ini sections, or flags of `moses`, that the
decoder accepts. Quick to import."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, get_args, get_origin

from mosesplugin.runtime.errors import Setting, SettingsError, add_error_location, format_excerpt
from mosesplugin.runtime.settings import (
    Count,
    Positive,
    Probability,
    Settings,
    convert_value,
    format_suggestion,
    get_setting_types,
    get_union_members,
    require_one_of,
    require_range,
    setting,
)

if TYPE_CHECKING:
    from mosesplugin.formats.moses.moses_ini import MosesIni

_TRUE, _FALSE = ("1", "true", "yes", "y"), ("0", "false", "no", "n")
_XML_MODES = ("pass-through", "exclusive", "inclusive", "constraint", "ignore")

TuningMetric = Annotated[str, require_one_of(("bleu", "chrf", "chrf++"))]


@dataclass(frozen=True)
class SectionSettings(Settings):
    """Settings that are sections of a moses.ini.

    A setting's section has its name, with dashes, unless SECTION_NAMES has another. MOSES_DEFAULTS
    has the value of an absent section, where that differs from the setting's default.
    """

    SECTION_NAMES: ClassVar[Mapping[str, str]] = {}
    MOSES_DEFAULTS: ClassVar[Mapping[str, Any]] = {}

    @classmethod
    def get_section_names(cls) -> dict[str, str]:
        """Return the section of each setting."""
        names = (field.name for field in fields(cls))
        return {name: cls.SECTION_NAMES.get(name, name.replace("_", "-")) for name in names}

    @classmethod
    def from_ini(cls, ini: "MosesIni") -> Self:
        """Return the settings in `ini`, with Moses' defaults for its absent sections."""
        settings: type = cls
        values, hints = dict(cls.MOSES_DEFAULTS), get_setting_types(settings)
        for name, section in cls.get_section_names().items():
            if lines := ini.sections.get(section):
                with add_error_location(f"{ini.origin}: [{section}]"):
                    value = _parse_value(hints[name], " ".join(lines))
                    values[name] = convert_value(hints[name], value)
        return cls(**values)

    def to_sections(self) -> dict[str, list[str]]:
        """Return the lines of the moses.ini section of each setting that is not None."""
        sections = {}
        for name, section in self.get_section_names().items():
            if (value := getattr(self, name)) is not None:
                items = value if isinstance(value, tuple) else [value]
                sections[section] = [str(int(x) if isinstance(x, bool) else x) for x in items]
        return sections


def parse_boolean(text: str) -> bool:
    """Parse `text` as Moses parses a switch."""
    if text.lower() not in _TRUE + _FALSE:
        raise SettingsError(f"takes 0 or 1, not {format_excerpt(text)}")
    return text.lower() in _TRUE


def _parse_value(hint: Any, text: str) -> Any:
    value_type = get_union_members(hint)[0]
    if get_origin(value_type) is Annotated:
        value_type = get_args(value_type)[0]
    if get_origin(value_type) is tuple:
        return [_parse_value(get_args(value_type)[0], word) for word in text.split()]
    if value_type is bool:
        return parse_boolean(text)
    try:
        return value_type(text)
    except ValueError:
        raise SettingsError(f"takes one number, not {format_excerpt(text)}") from None


@dataclass(frozen=True)
class Search(SectionSettings):
    """The search algorithm and its limits. A distortion limit of -1 is no limit."""

    SECTION_NAMES: ClassVar = {
        "cube_pruning": "search-algorithm",
        "pop_limit": "cube-pruning-pop-limit",
    }
    MOSES_DEFAULTS: ClassVar = {"distortion_limit": -1}

    cube_pruning: bool = setting(
        False, "use cube pruning, which is search algorithm 1, instead of 0"
    )
    stack: Positive = setting(200, "the hypotheses kept in each stack", metavar="N")
    pop_limit: Positive = setting(
        1000, "the hypotheses that cube pruning makes for each stack", metavar="N"
    )
    beam_threshold: Probability = setting(
        1e-5, "drop hypotheses below this fraction of a stack's best; 0 keeps all", metavar="P"
    )
    distortion_limit: int = setting(
        6,
        "the longest jump in the source; 0 is monotone and -1 unlimited "
        "(default: that of moses.ini, or else -1)",
        metavar="N",
    )

    def __post_init__(self) -> None:
        if self.cube_pruning in (0, 1):
            object.__setattr__(self, "cube_pruning", bool(self.cube_pruning))
        super().__post_init__()


@dataclass(frozen=True)
class DecodingSettings(SectionSettings):
    """How the input is read, what may translate it, and which translation is chosen."""

    input_factors: tuple[Count, ...] = setting((0,), "the factors of an input token", metavar="N")
    output_factors: tuple[Count, ...] = setting((0,), "the factors to write", metavar="N")
    report_all_factors: bool = setting(False, "write every factor of a word")
    factor_delimiter: str = setting("|", "the text between a token's factors", metavar="TEXT")
    max_phrase_length: Positive = setting(20, "the maximum words in a source phrase", metavar="N")
    max_trans_opt_per_coverage: Count = setting(
        5000, "the maximum options for a source phrase; 0 is no limit", metavar="N"
    )
    drop_unknown: bool = setting(False, "leave out unknown words, unless they have a digit")
    monotone_at_punctuation: bool = setting(False, "move no word across punctuation")
    xml_input: Annotated[str, require_one_of(_XML_MODES)] = setting(
        "pass-through", "how translations that the input gives in XML tags are used", metavar="MODE"
    )
    minimum_bayes_risk: bool = setting(
        False, "choose the translation with the best expected -mbr-metric, not the best score"
    )
    mbr_metric: TuningMetric = setting("bleu", "the metric of -mbr", metavar="METRIC")
    mbr_size: Positive = setting(200, "the translations that -mbr chooses from", metavar="N")
    mbr_scale: Annotated[float, require_range(0)] = setting(
        1.0, "the factor by which -mbr sharpens the scores", metavar="X"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "input_factors", "output_factors", "factor_delimiter":
            if not getattr(self, name):
                raise SettingsError(Setting(name), " must not be empty")


@dataclass(frozen=True)
class ReportSettings(SectionSettings):
    """What is written with each translation and each entry of an n-best list."""

    report_segmentation: bool = setting(False, "write each phrase's source span after it: |0-2|")
    output_hypo_score: bool = setting(False, "begin each translation with its score")
    print_id: bool = setting(False, "begin each translation with the number of its sentence")
    start_translation_id: Count = setting(0, "the number of the first sentence", metavar="N")
    mark_unknown: bool = setting(False, "put a prefix and a suffix on each copied word")
    unknown_word_prefix: str = setting("UNK", "the prefix of -mark-unknown", metavar="TEXT")
    unknown_word_suffix: str = setting("", "the suffix of -mark-unknown", metavar="TEXT")
    print_alignment_info: bool = setting(False, "end each translation with its word links")
    sort_word_alignment: bool = setting(False, "order a phrase's links by target word")
    print_alignment_info_in_n_best: bool = setting(False, "give word links in n-best lists")
    include_segmentation_in_n_best: bool = setting(False, "give phrase spans in n-best lists")
    labeled_n_best_list: bool = setting(True, "name the features in n-best lists")
    alignment_output_file: str | None = setting(
        None, "write each translation's word links to this file", metavar="FILE"
    )
    output_unknowns: str | None = setting(
        None, "write each sentence's unknown words to this file", metavar="FILE"
    )
    translation_details: str | None = setting(
        None, "write each translation's phrase pairs to this file", metavar="FILE"
    )

    @property
    def needs_links(self) -> bool:
        prints_links = self.print_alignment_info or self.print_alignment_info_in_n_best
        return prints_links or bool(self.alignment_output_file or self.translation_details)


@dataclass(frozen=True)
class TuningSettings(Settings):
    """One run of tuning."""

    seed: Count = setting(
        1, "the seed that perturbs the initial weights and shuffles the sentences", metavar="N"
    )
    iterations: Positive = setting(6, "the rounds of optimizing and decoding", metavar="N")
    n_best: Annotated[int, require_range(1, 10_000)] = setting(
        100, "the translations of each sentence that a round adds to the pool", metavar="N"
    )
    sentences: Positive | None = setting(
        None, "tune on the first N sentences of the dev set only", metavar="N"
    )
    hide_rare: bool = setting(
        False, "also tune on a copy of the dev set whose rarest words are made unknown"
    )
    metric: TuningMetric = setting("bleu", "the metric to maximize")


SECTION_SETTINGS = Search, DecodingSettings, ReportSettings

_OTHER_SECTIONS = {
    "input-file",
    "n-best-list",
    "threads",
    "verbose",
    "mapping",
    "decoding-graph-backoff",
}
# These affect only Moses' speed and memory use, or have no effect in Moses either.
IGNORED_SECTIONS = {
    "description",
    "minphr-memory",
    "minlexr-memory",
    "no-cache",
    "clean-lm-cache",
    "cube-pruning-deterministic-search",
    "n-best-factor",
    "report-all-factors-in-n-best",
    "text-type",
    "lmodel-dub",
    "use-persistent-cache",
    "persistent-cache-size",
}
# The decoder always works as Moses does with these values.
_FIXED_VALUES = {
    "inputtype": "0",
    "stack-diversity": "0",
    "cube-pruning-diversity": "0",
    "early-discarding-threshold": "0",
    "translation-option-threshold": "0",
    "max-partial-trans-opt": "10000",
}
SECTIONS = {
    *(
        section
        for settings in SECTION_SETTINGS
        for section in settings.get_section_names().values()
    ),
    *_OTHER_SECTIONS,
    *IGNORED_SECTIONS,
    *_FIXED_VALUES,
}


def apply_settings(ini: "MosesIni", values: Mapping[str, Any]) -> "MosesIni":
    """Return `ini` with `values`, which are fields of Search and DecodingSettings, as sections."""
    classes = {name: cls for cls in (Search, DecodingSettings) for name in cls.get_section_names()}
    sections = dict(ini.sections)
    for name, value in values.items():
        if name not in classes:
            hint = format_suggestion(name, classes)
            raise SettingsError(f"unknown setting {format_excerpt(name)}; {hint}")
        section = classes[name].get_section_names()[name]
        sections[section] = classes[name]().changed(**{name: value}).to_sections()[section]
    return replace(ini, sections=sections)


def check_sections(sections: Mapping[str, list[str]]) -> None:
    """Reject `sections` that the decoder would have to ignore. As in Moses, empty ones are void."""
    for name, lines in sections.items():
        if lines and name not in SECTIONS:
            raise SettingsError(f"the section [{name}] is not supported")
        value = _FIXED_VALUES.get(name)
        if lines and value and not re.fullmatch(rf"{value}(\.0*)?", lines[0]):
            raise SettingsError(f"{name} is supported only as {value}")
