"""The settings of `train`, which are train-model.perl's flags. Quick to import."""

import re
from dataclasses import dataclass, field
from difflib import get_close_matches
from enum import IntEnum
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from mosesplugin.align.methods import HEURISTICS, POSTERIOR
from mosesplugin.align.settings import SYMMETRIZATION_NAMES, AlignSettings
from mosesplugin.phrases.settings import RECOMMENDED_HELP, TableSettings
from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.settings import (
    Count,
    Positive,
    Probability,
    Settings,
    format_suggestion,
    get_setting_types,
    require_one_of,
    setting,
)

Step = IntEnum("Step", "PREPARE ALIGN SYMMETRIZE LEXICON EXTRACT SCORE REORDER GENERATE CONFIGURE")
SINGLE, DOUBLE = "single", "double"
UNNAMED = "source", "target"  # The languages, if a Python caller gives none.
MOSES_HEURISTIC = "grow-diag-final"
SYMMETRIZATIONS = (*HEURISTICS, POSTERIOR)

_KEYWORDS = {word for name in SYMMETRIZATIONS for word in name.split("-")}
_LM_TYPES = {"": "KENLM", "0": "SRILM", "1": "IRSTLM", "8": "KENLM", "9": "KENLM load=lazy"}
_MOSES_TABLES = TableSettings()


@dataclass(frozen=True, kw_only=True)
class OutputPaths(Settings):
    """None is the default path under `root_dir`. A tuple has one stem for each table."""

    root_dir: str = setting(".", "the directory for all files of the run", metavar="DIR")
    corpus_dir: str | None = setting(
        None, "the directory of step 1's files (default: ROOT/corpus)", metavar="DIR"
    )
    giza_f2e: str | None = setting(
        None, "the directory of the F-E alignment (default: ROOT/giza.F-E)", metavar="DIR"
    )
    giza_e2f: str | None = setting(
        None, "the directory of the E-F alignment (default: ROOT/giza.E-F)", metavar="DIR"
    )
    giza_extension: str = setting("A3.final", "how the names of their files end", metavar="TEXT")
    model_dir: str | None = setting(
        None, "the directory of the model (default: ROOT/model)", metavar="DIR"
    )
    alignment_file: str | None = setting(
        None, "the stem of the symmetrized links (default: MODEL/aligned)", metavar="STEM"
    )
    lexical_file: str | None = setting(
        None, "the stem of the lexicons (default: MODEL/lex)", metavar="STEM"
    )
    extract_file: str | None = setting(
        None, "the stem of the extract files (default: MODEL/extract)", metavar="STEM"
    )
    phrase_translation_table: tuple[str, ...] = setting(
        (),
        "the stem of each phrase table; TYPE and SCORES are for moses.ini "
        "(default: MODEL/phrase-table)",
        metavar="STEM[:TYPE[:SCORES]]",
    )
    reordering_table: tuple[str, ...] = setting(
        (), "the stem of the reordering tables (default: MODEL/reordering-table)", metavar="STEM"
    )
    generation_table: tuple[str, ...] = setting(
        (), "the stem of each generation table (default: MODEL/generation.E-E)", metavar="STEM"
    )
    config: str | None = setting(
        None, "where moses.ini goes (default: MODEL/moses.ini)", metavar="FILE"
    )


class LanguageModelFile(NamedTuple):
    factor: str
    order: int | None
    path: Path
    feature: str  # The start of its line in moses.ini.

    @classmethod
    def parse(cls, text: str) -> "LanguageModelFile":
        """Parse `factor:order:path[:type]`, or only a path for a model of the surface factor."""
        match = re.fullmatch(r"([0-9,]+):([0-9]+):([^:]+)(?::(.*))?", text)
        if match is None and ":" not in text:
            return cls("0", None, Path(text).absolute(), _LM_TYPES[""])
        if match is None:
            expected = "FACTOR:ORDER:PATH[:TYPE], as in 0:5:lm.arpa"
            raise SettingsError(Setting("lm"), f" takes {expected}, not {text!r}")
        code = re.sub(r"^8-(?=.)", "KENLM load=", match[4] or "")
        if code.isdigit() and code not in _LM_TYPES:
            raise SettingsError(Setting("lm"), f" has the types 0, 1, 8 and 9, not {code}")
        return cls(match[1], int(match[2]), Path(match[3]).absolute(), _LM_TYPES.get(code, code))


@dataclass(frozen=True, kw_only=True)
class IniSettings(Settings):
    """What step 9 writes into moses.ini besides the run's tables."""

    lm: tuple[str, ...] = setting(
        (), "a language model; give the flag once for each", metavar="FACTOR:ORDER:PATH[:TYPE]"
    )
    lmodel_oov_feature: bool = setting(
        False, "give each language model a second score, which counts its unknown words"
    )
    distortion_limit: int = setting(6, "the longest jump, or -1 for no limit", metavar="N")
    lexical_reordering_default_scores: tuple[Probability, ...] = setting(
        (),
        "the reordering scores of a phrase pair that has no entry, with commas between them",
        metavar="SCORES",
        commas=True,
    )
    decoding_steps: str = setting(
        "t0",
        "the tables that make up a translation, such as t0,g0,t1; a colon starts another path",
        metavar="STEPS",
    )
    decoding_graph_backoff: str = setting(
        "", "for each path, the longest unknown phrase that it may translate", metavar="'N N …'"
    )
    transliteration_phrase_table: str | None = setting(
        None, "a further phrase table, on a path of its own", metavar="FILE"
    )
    num_lattice_features: Count = setting(
        0, "the number of scores that an input lattice has", metavar="N"
    )
    config_add_feature_lines: str = setting(
        "", "further lines for [feature], with semicolons between them", metavar="LINES"
    )
    config_add_weight_lines: str = setting(
        "", "further lines for [weight], with semicolons between them", metavar="LINES"
    )
    additional_ini: tuple[str, ...] = setting(
        (), "further text for moses.ini, in which <br> ends a line", metavar="TEXT"
    )
    additional_ini_file: str = setting(
        "", "files of further text for moses.ini, with colons between them", metavar="FILES"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(r"[tg][0-9]{1,4}([,:][tg][0-9]{1,4})*", self.decoding_steps):
            cause = f" takes steps such as t0,g0,t1:t2, not {self.decoding_steps!r}"
            raise SettingsError(Setting("decoding_steps"), cause)

    @property
    def language_models(self) -> list[LanguageModelFile]:
        return list(map(LanguageModelFile.parse, self.lm))

    @property
    def decoding_paths(self) -> list[list[tuple[str, int]]]:
        """Each step is T or G, for a phrase table or a generation table, and its number."""
        paths = (path.split(",") for path in self.decoding_steps.split(":"))
        return [[(step[0].upper(), int(step[1:])) for step in path] for path in paths]


class Factors(NamedTuple):
    """The input and output factors of a table, such as `0,1-0`."""

    name: str
    source: tuple[int, ...]
    target: tuple[int, ...]

    @classmethod
    def parse(cls, name: str, sort: bool = True) -> "Factors":
        """Moses sorts each side's factors, except those of a generation table."""
        if not re.fullmatch(r"[0-9]{1,3}(,[0-9]{1,3})*-[0-9]{1,3}(,[0-9]{1,3})*", name):
            raise SettingsError(f"expected factors such as 0-0 or 0,1-0, not {name!r}")
        sides = ([int(factor) for factor in side.split(",")] for side in name.split("-"))
        return cls(name, *(tuple(sorted(side) if sort else side) for side in sides))


SURFACE = Factors.parse("0-0")


@dataclass(frozen=True, kw_only=True)
class FactorSettings(Settings):
    """If no factors are named, the model uses factor 0 of a factored corpus."""

    alignment_factors: str | None = setting(
        None, "the factors to align, such as 1-1 (default: 0-0)", metavar="F-E"
    )
    translation_factors: str | None = setting(
        None, "the factors of each phrase table, such as 0-0+1,2-1 (default: 0-0)", metavar="F-E"
    )
    reordering_factors: str | None = setting(
        None, "the factors of each set of reordering tables (default: 0-0)", metavar="F-E"
    )
    generation_factors: str | None = setting(
        None, "the target factors of each generation table, such as 1-2+1,2-0", metavar="E-E"
    )
    generation_type: tuple[Annotated[str, require_one_of((SINGLE, DOUBLE))], ...] = setting(
        (), "whether each generation table has one score or two (default: two)", metavar="TYPE"
    )
    generation_corpus: str | None = setting(
        None, "the text to count for them (default: the corpus' target side)", metavar="FILE"
    )
    factor_delimiter: str = setting("|", "the separator of a token's factors", metavar="TEXT")
    input_factor_max: Count = setting(0, "the last factor of the decoder's input", metavar="N")
    force_factored_filenames: bool = setting(
        False, "name the factors in files' names even if all are 0-0"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factor_delimiter.split() != [self.factor_delimiter]:
            raise SettingsError("the factor delimiter cannot be empty or contain a space")
        _ = self.aligned, self.translated, self.reordered, self.generated

    @property
    def aligned(self) -> Factors:
        return Factors.parse(self.alignment_factors or SURFACE.name)

    @property
    def translated(self) -> list[Factors]:
        return list(map(Factors.parse, (self.translation_factors or SURFACE.name).split("+")))

    @property
    def reordered(self) -> list[Factors]:
        return list(map(Factors.parse, (self.reordering_factors or SURFACE.name).split("+")))

    @property
    def generated(self) -> list[Factors]:
        names = self.generation_factors.split("+") if self.generation_factors else []
        return [Factors.parse(name, sort=False) for name in names]

    @property
    def forces_factored_names(self) -> bool:
        return bool(self.force_factored_filenames or self.input_factor_max or self.generated)

    @property
    def splits_tokens(self) -> bool:
        named = self.alignment_factors or self.translation_factors or self.reordering_factors
        return bool(named) or self.forces_factored_names


def _parse_steps(text: str) -> frozenset[int]:
    """Return the steps in a list such as `4,6-7`."""
    steps: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"([1-9])(?:-([1-9]))?", part)
        if match is None or match[1] > (match[2] or match[1]):
            raise SettingsError(f"steps run from 1 up to 9, as in 4,6-7; cannot use {part!r}")
        steps.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return frozenset(steps)


def parse_heuristic(name: str) -> str:
    """Return the heuristic in `name`, which may carry a label as in Moses: `my-grow-diag.2`.

    Moses matches substrings, so it reads a misspelled name as a shorter heuristic. A label that
    resembles part of a heuristic's name is therefore an error.
    """
    if name in SYMMETRIZATION_NAMES:
        return name
    words = "-".join(["", *re.findall("[a-z]+", name.lower()), ""])
    heuristic = max((each for each in HEURISTICS if f"-{each}-" in words), key=len, default="")
    label_words = words.replace(f"-{heuristic}-", "-", 1).replace("-", " ").split()
    if not heuristic or any(map(_is_keyword_like, label_words)):
        cause = f" {name!r} is not a heuristic of step 3; "
        cause += format_suggestion(name, SYMMETRIZATION_NAMES)
        hint = " (to use your own file of that name, give ", Setting("first_step", 4), ")"
        raise SettingsError(Setting("alignment"), cause, *hint)
    return heuristic


def _is_keyword_like(word: str) -> bool:
    is_prefix = any(keyword.startswith(word) for keyword in ("diag", "final", "and"))
    return is_prefix or bool(get_close_matches(word, _KEYWORDS))


@dataclass(frozen=True, kw_only=True)
class TrainSettings(IniSettings, FactorSettings, OutputPaths):
    """How a Moses model is trained. Each field is a flag of `train`, whose help describes it, and
    the defaults are train-model.perl's.

    Attributes:
        align: How the corpus is aligned.
        tables: What the tables hold. If it is not given, `recommended` or `best` chooses it.

    Example:
        >>> settings = TrainSettings(f="fr", e="en", lm="0:5:lm.arpa", recommended=True)
        >>> settings.changed(max_phrase_length=5).tables.max_phrase_length
        5
    """

    f: str = setting(UNNAMED[0], "the source language", metavar="F")
    e: str = setting(UNNAMED[1], "the target language", metavar="E")
    corpus: str | None = setting(
        None,
        "the corpus: STEM.F and STEM.E, compressed or not, or else one file with both sides",
        metavar="STEM",
    )
    source: str | None = setting(
        None, "instead of -corpus: the source text, or a file with both sides", metavar="FILE"
    )
    target: str | None = setting(None, "the target text that goes with it", metavar="FILE")
    instance_weights_file: str | None = setting(
        None, "a weight for each sentence pair, one a line, to multiply its counts", metavar="FILE"
    )
    encoding: str | None = setting(
        None, "the encoding of the corpus and of Moses' files (default: UTF-8)", metavar="NAME"
    )
    first_step: Count = setting(1, "the step to start at", metavar="N")
    last_step: Count = setting(9, "the step to stop after", metavar="N")
    do_steps: str | None = setting(None, "the steps to run, such as 4,6-7", metavar="LIST")
    recommended: bool = setting(False, RECOMMENDED_HELP)
    best: bool = setting(
        False,
        "use the set-up that translates best: --recommended without --max-singleton-length, "
        "with --class-model and minimum Bayes risk decoding",
    )
    alignment: str | None = setting(
        None,
        f"how step 3 joins the two directions: {', '.join(SYMMETRIZATIONS)} (default: "
        f"{MOSES_HEURISTIC}, or {POSTERIOR} with --recommended, --best, --refine or a "
        "rule-based aligner)",
        metavar="NAME",
        flags=("--alignment", "--symmetrization"),
    )
    direction: Annotated[int, require_one_of((0, 1, 2))] = setting(
        0, "let step 2 write both directions, only F-E, or only E-F", metavar="N"
    )
    links: str | None = setting(
        None, "start at step 4, from the links in this file", metavar="FILE"
    )
    one_based: bool = setting(False, "the positions in the links that the run reads count from 1")
    swap_links: bool = setting(False, "the links that the run reads are target-source")
    write_extract: bool = setting(False, "write the extract files even if no later run needs them")
    include_sentence_id: bool = setting(False, "write them, with the line number of each phrase")
    max_lexical_reordering: bool = setting(
        False, "give the extract file the orientations of every reordering model"
    )
    write_lexical_counts: bool = setting(False, "write the lexicons' counts to lex.counts.*")
    threads: Positive | None = setting(
        None,
        "how many threads to use (default: one for each processor)",
        metavar="N",
        flags=("--cores", "--threads"),
    )
    # Each phrase table's limit, which overrides that of `tables`. Further tables get the first.
    max_phrase_lengths: tuple[Positive, ...] = ()
    align: AlignSettings = field(default_factory=AlignSettings)
    tables: TableSettings = _MOSES_TABLES

    def __post_init__(self) -> None:
        if self.has_preset and self.tables is _MOSES_TABLES:
            preset = TableSettings.best if self.best else TableSettings.recommended
            object.__setattr__(self, "tables", preset())
        super().__post_init__()
        has_factors = self.splits_tokens or self.factor_delimiter != "|"
        if self.tables.class_model and (has_factors or self.transliteration_phrase_table):
            name = Setting("best" if self.best else "class_model", True)
            cause = " adds a target factor, so it needs a model of one table without factor flags; "
            raise SettingsError(name, cause, "use ", Setting("recommended", True), " instead")
        if self.f == self.e:
            raise SettingsError(f"the two languages must differ, but both are {self.f!r}")
        if self.corpus and self.source:
            raise SettingsError("give ", Setting("corpus"), " or ", Setting("source"), ", not both")
        if self.target and not self.source:
            raise SettingsError(Setting("target"), " needs ", Setting("source"))

    def changed(self, **keywords: Any) -> Self:
        """Return a copy with other values. The keywords may also be those of `align` and
        `tables`."""
        direct_fields = get_setting_types(self.__class__)

        def pop_keywords(settings: type) -> dict[str, Any]:
            names = (keywords.keys() & get_setting_types(settings).keys()) - direct_fields.keys()
            return {name: keywords.pop(name) for name in names}

        align_keywords, table_keywords = pop_keywords(AlignSettings), pop_keywords(TableSettings)
        if keywords.get("best") and not self.best:
            keywords.setdefault("tables", TableSettings.best(self.tables))
        if keywords.get("recommended") and not self.has_preset:
            keywords.setdefault("tables", TableSettings.recommended(self.tables))
        copy = super().changed(**keywords)
        align, tables = copy.align.changed(**align_keywords), copy.tables.changed(**table_keywords)
        return super(TrainSettings, copy).changed(align=align, tables=tables)

    @property
    def has_preset(self) -> bool:
        return self.recommended or self.best

    @property
    def steps(self) -> frozenset[int]:
        """As in Moses, step 0 stands for the default."""
        first, last = self.first_step or Step.PREPARE, self.last_step or Step.CONFIGURE
        steps = _parse_steps(self.do_steps or f"{first}-{last}")
        return steps - set(range(Step.LEXICON)) if self.links else steps

    @property
    def alignment_name(self) -> str:
        """The suffix of the file of links."""
        uses_posteriors = self.has_preset or self.align.refiners
        return self.alignment or (POSTERIOR if uses_posteriors else MOSES_HEURISTIC)

    @property
    def numbers_extracts(self) -> bool:
        """Whether the direct extract files have sentence ids."""
        return self.include_sentence_id or self.tables.domains is not None
