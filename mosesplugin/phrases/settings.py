"""The settings of phrase and reordering tables, and their train-model.perl syntax. Quick to
import."""

import math
import re
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from mosesplugin.formats.moses.domains import Domains
from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.registry import Registry
from mosesplugin.runtime.settings import (
    Count,
    Positive,
    Probability,
    Settings,
    require_one_of,
    require_range,
    setting,
)

REORDERING_UNITS = ("wbe", "phrase", "hier")

# For each orientation type, the column that counts mono, swap, dleft and dright.
ORIENTATION_COLUMNS = {
    "msd": (0, 1, 2, 2),
    "mslr": (0, 1, 2, 3),
    "monotonicity": (0, 1, 1, 1),
    "leftright": (0, 1, 1, 0),
}

_MODEL_FIELDS = {
    "unit": REORDERING_UNITS,
    "classes": tuple(ORIENTATION_COLUMNS),
    "direction": ("backward", "forward", "bidirectional"),
    "conditioning": ("fe", "f"),
    "features": ("allff", "collapseff"),
}
_MOSES_ALIASES = {"orientation": "msd", "unidirectional": "backward"}

DEFAULT_PHRASE_METHOD, ENTROPY_MERGE, WEIGHTED = "consistent", "entropy-merge", "weighted"

# Each is an `occurrences.PhraseMethod`.
PHRASE_METHODS = Registry(
    "phrase method",
    {
        "consistent": "mosesplugin.phrases.consistent:consistent_phrases",
        "entropy-merge": "mosesplugin.phrases.entropy.merging:make_merging_extractor",
        "examples": "mosesplugin.phrases.examples:make_example_extractor",
        "weighted": "mosesplugin.phrases.weighted:make_weighted_extractor",
    },
)

# Each is a `dense_scores.PhraseScore`.
PHRASE_SCORES = Registry("phrase score", {})

GOOD_TURING, KNESER_NEY = "good-turing", "kneser-ney"
INDICATOR, RATIO, SUBSET = "indicator", "ratio", "subset"

# The uses of entropy merging's phrase pairs: as the training corpus, or beside Moses' phrases.
ALONE, ADDED = "alone", "added"

# Thresholds just above and below the significance of two phrases that occur once, together.
_SINGLETON_OFFSETS = {"a+e": 1e-6, "a-e": -1e-6}

_MAX_SUBSET_DOMAINS = 6  # As in Moses: each subset is a score.

SHIMS_HINT = (
    "to use it with our links, run 'mosesplugin shims DIR' and then Moses' own train-model.perl "
    "with -external-bin-dir DIR"
)

_SWITCHES: dict[str, dict[str, Any]] = {
    "GoodTuring": {"smoothing": GOOD_TURING},
    "KneserNey": {"smoothing": KNESER_NEY},
    "NoisyOr": {"noisy_or": True},
    "NoLex": {"lexical_weights": False},
    "OnlyDirect": {"only_direct": True},
    "NoWordAlignment": {"word_alignment": False},
    "UnalignedPenalty": {"unaligned_penalty": True},
    "PhraseCount": {"phrase_count": True},
    "LowCountFeature": {"low_count_feature": True},
}
_DOMAIN_OPTIONS = ("DomainIndicator", "DomainRatio", "DomainSubset")
SCORE_OPTIONS = (*_SWITCHES, "MinScore", "MinCount", "CountBinFeature", *_DOMAIN_OPTIONS)
_MIN_SCORE_SYNTAX = "0:P, 2:P or both, as in 2:0.0001"


@dataclass(frozen=True)
class ReorderingModel:
    """One of the lexicalized reordering models of `-reordering`."""

    classes: str
    conditioning: str
    unit: str = "wbe"
    direction: str = "backward"
    features: str = "allff"

    def __post_init__(self) -> None:
        for field, values in _MODEL_FIELDS.items():
            if getattr(self, field) not in values:
                raise SettingsError(f"a reordering model needs one of {', '.join(values)}")

    @classmethod
    def parse(cls, name: str) -> "ReorderingModel":
        """Parse a `name` such as `msd-bidirectional-fe`, whose words may be in any order."""
        fields = {"classes": "", "conditioning": ""}
        for word in name.split("-"):
            word = _MOSES_ALIASES.get(word, word)
            field = next((field for field, values in _MODEL_FIELDS.items() if word in values), None)
            if field is None or fields.get(field, "") not in ("", word):
                raise SettingsError(
                    f"cannot use {word!r} in the reordering model {name!r}; "
                    "expected a name such as msd-bidirectional-fe or hier-mslr-bidirectional-fe"
                )
            fields[field] = word
        return cls(**fields)

    @property
    def name(self) -> str:
        """The canonical name, as in the table's file name."""
        return f"{self.unit}-{self.classes}-{self.direction}-{self.conditioning}"

    @property
    def neighbours(self) -> tuple[int, ...]:
        """The direction of each block of scores: 0 for the previous phrase, 1 for the next."""
        return {"backward": (0,), "forward": (1,), "bidirectional": (0, 1)}[self.direction]

    @property
    def feature_count(self) -> int:
        classes = 1 if self.features == "collapseff" else max(ORIENTATION_COLUMNS[self.classes]) + 1
        return classes * len(self.neighbours)


def parse_reordering_models(text: str) -> tuple[ReorderingModel, ...]:
    """Parse comma-separated names. `distance`, the model without a table, is always in use."""
    names = (name for name in text.split(",") if name not in ("", "distance"))
    return tuple(dict.fromkeys(map(ReorderingModel.parse, names)))


# The orientations of every other model can be derived from these.
MSLR_MODELS = tuple(ReorderingModel("mslr", "fe", unit) for unit in REORDERING_UNITS)

CLASS_MODEL_NAME = "ClassLM"  # The name of `TableSettings.class_model` in moses.ini.

# What `--recommended` changes. docs/weighted.md has the measurements.
RECOMMENDED: dict[str, Any] = {
    "method": WEIGHTED,
    "max_singleton_length": 4,
    "smoothing": KNESER_NEY,
    "noisy_or": True,
    "reordering": parse_reordering_models("hier-mslr-bidirectional-fe"),
    "reordering_smooth": 2.0,
    "smooth_by_counts": True,
}
RECOMMENDED_HELP = (
    "use a quick set-up that translates well: weighted phrases, --max-singleton-length 4, "
    "--KneserNey, --NoisyOr, and hier-mslr-bidirectional-fe smoothed by 2u; "
    "a flag that you give overrides its part"
)
# What `--best` changes. docs/best.md has the measurements.
BEST = RECOMMENDED | {"max_singleton_length": 0, "class_model": True}


@dataclass(frozen=True)
class Significance:
    """The −ln p that a phrase pair must exceed: `offset`, plus ln(sentence count) if `relative`."""

    offset: float
    relative: bool = False

    @classmethod
    def parse(cls, text: str) -> "Significance":
        if text in _SINGLETON_OFFSETS:
            return cls(_SINGLETON_OFFSETS[text], relative=True)
        with suppress(ValueError):
            if 0 < float(text) < math.inf:
                return cls(float(text))
        raise SettingsError(f"expected a+e, a-e or a number above 0, not {text!r}")

    def compute_threshold(self, sentence_count: int) -> float:
        return self.offset + self.relative * math.log(max(sentence_count, 1))


@dataclass(frozen=True)
class TableSettings(Settings):
    """What decides the content of phrase and reordering tables. The defaults are Moses'.

    Each field is a flag of `train` and `phrases`, and a key of an experiment's `[phrases]`.

    Example:
        >>> TableSettings(smoothing="good-turing", reordering="msd-bidirectional-fe").score_count
        4
        >>> TableSettings.recommended(max_phrase_length=5).method
        'weighted'
    """

    max_phrase_length: Positive = setting(7, "the maximum words on each side", metavar="N")
    smoothing: Annotated[str, require_one_of((GOOD_TURING, KNESER_NEY))] | None = setting(
        None, f"discount phrase pairs' counts: {GOOD_TURING}, {KNESER_NEY} or none", metavar="NAME"
    )
    min_inverse: Probability = setting(
        0.0, "drop pairs with a lower p(source | target)", metavar="P"
    )
    min_direct: Probability = setting(
        0.0, "drop pairs with a lower p(target | source)", metavar="P"
    )
    reordering: tuple[ReorderingModel, ...] = setting(
        (),
        "the lexicalized reordering models, such as msd-bidirectional-fe, with commas between them "
        "(default: distance, which has no table)",
        metavar="MODELS",
    )
    reordering_smooth: Annotated[float, require_range(0)] = setting(
        0.5, "add this to the count of each orientation (default: 0.5)", metavar="X"
    )
    smooth_by_counts: bool = setting(
        False, "divide that among the orientations by their counts in the corpus, as 0.5u does"
    )
    method: Annotated[str, require_one_of(PHRASE_METHODS)] = setting(
        DEFAULT_PHRASE_METHOD, "the extraction method", flags=("--phrase-method",)
    )
    marker: bool = setting(False, "add a score of e for pairs that the phrase method has marked")
    merged_phrases: Annotated[str, require_one_of((ALONE, ADDED))] = setting(
        ALONE, "whether merged pairs are the training corpus, or join Moses' phrases with a mark"
    )
    merge_beam: Annotated[int, require_range(1, 10_000)] = setting(
        300, "the beam size of the search for merges", metavar="N"
    )
    merge_cost: Annotated[float, require_range(0, 1000)] = setting(
        0.0, "the entropy that a merge must save", metavar="BITS"
    )
    min_weight: Annotated[float, require_range(0.01, 1)] = setting(
        0.25, "drop occurrences that are less probable than this", metavar="P"
    )
    link_share: Probability = setting(
        0.3, "the weight of the input links in a link's probability", metavar="X"
    )
    noisy_or: bool = setting(False, "take lexical weights from all words of a pair, not its links")
    significance: Significance | None = setting(
        None,
        "drop pairs whose -ln p by Fisher's test is no higher than this: a number, a+e, "
        "or a-e, which keeps two phrases that occur once, together",
        metavar="LEVEL",
    )
    min_count: Annotated[float, require_range(0)] = setting(
        0.0, "drop pairs with a lower count", metavar="N"
    )
    max_singleton_length: Count = setting(
        0, "drop pairs with a count of at most 1 and more words on a side (0: none)", metavar="N"
    )
    lexical_weights: bool = setting(True, "leave out the lexical weights", flags=("--no-lex",))
    only_direct: bool = setting(False, "leave out the scores of the source given the target")
    word_alignment: bool = setting(
        True, "leave the column of links empty", flags=("--no-word-alignment",)
    )
    unaligned_penalty: bool = setting(False, "add scores that count each side's unlinked words")
    phrase_count: bool = setting(False, "add the constant score 2.718")
    low_count_feature: bool = setting(False, "add the score exp(-1 / count)")
    count_bins: tuple[Count, ...] = setting(
        (),
        "add a score for each range of counts; give the ranges' ends, such as 1,2,5",
        metavar="ENDS",
        commas=True,
    )
    scores: tuple[Annotated[str, require_one_of(PHRASE_SCORES)], ...] = setting(
        (), "add these scores after all others", flags=("--phrase-scores",), commas=True
    )
    class_model: bool = setting(
        False, "add the target words' classes as a factor, and write a language model of them"
    )
    domains: Domains | None = setting(
        None,
        "add scores for the domains that a pair occurs in; "
        "each line of the file has a domain's last line number and its name",
        metavar="FILE",
    )
    domain_feature: Annotated[str, require_one_of((INDICATOR, RATIO, SUBSET))] = setting(
        INDICATOR, "the type of those scores"
    )
    domain_tables: tuple[Count, ...] = ()  # The translation tables that get them; none means all.

    def __post_init__(self) -> None:
        names: object = self.reordering
        if isinstance(names, str):
            object.__setattr__(self, "reordering", parse_reordering_models(names))
        super().__post_init__()
        if self.domain_feature == SUBSET and self.domain_count > _MAX_SUBSET_DOMAINS:
            raise SettingsError(f"subset scores allow at most {_MAX_SUBSET_DOMAINS} domains")
        if self.class_model and (self.method, self.merged_phrases) == (ENTROPY_MERGE, ALONE):
            cause = " needs whole sentences, so entropy merging needs "
            raise SettingsError(
                Setting("class_model", True), cause, Setting("merged_phrases", ADDED)
            )

    @classmethod
    def recommended(cls, base: "TableSettings | None" = None, **changes: Any) -> "TableSettings":
        """Return the settings of `train --recommended`.

        Args:
            base: The settings to start from; the default is Moses'.
            **changes: Settings that override both `base` and the recommended ones.
        """
        return (base or cls()).changed(**RECOMMENDED | changes)

    @classmethod
    def best(cls, base: "TableSettings | None" = None, **changes: Any) -> "TableSettings":
        """Return the settings of `train --best`.

        Args:
            base: The settings to start from; the default is Moses'.
            **changes: Settings that override both `base` and those of `--best`.
        """
        return (base or cls()).changed(**BEST | changes)

    @classmethod
    def from_flags(
        cls,
        max_phrase_length: int = 7,
        score_options: str = "",
        reordering: str = "distance",
        reordering_smooth: str = "0.5",
        method: str = DEFAULT_PHRASE_METHOD,
    ) -> "TableSettings":
        """Return the settings for the values of train-model.perl's flags of the same names."""
        return cls(
            max_phrase_length=max_phrase_length,
            reordering=parse_reordering_models(reordering),
            method=method,
            **parse_reordering_smooth(reordering_smooth),
            **parse_score_options(score_options),
        )

    @property
    def has_marks(self) -> bool:
        return self.marker or (self.method, self.merged_phrases) == (ENTROPY_MERGE, ADDED)

    @property
    def counts_as_moses(self) -> bool:
        """Whether fractional counts are summed in Moses' order, which reproduces its last
        digits."""
        return self.method == DEFAULT_PHRASE_METHOD

    @property
    def scores_need_corpus(self) -> bool:
        """Whether the phrase table needs data that an extract file lacks."""
        return bool(self.has_marks or self.scores or self.class_model or self.significance)

    @property
    def needs_lexicons(self) -> bool:
        """Whether lexical weights, or the link for a pair without any, require the lexicons."""
        return self.lexical_weights or self.method != DEFAULT_PHRASE_METHOD

    @property
    def domain_count(self) -> int:
        return len(self.domains.distinct_names) if self.domains else 0

    @property
    def score_count(self) -> int:
        """The number of scores on a line of the phrase table."""
        directed = (1 + self.lexical_weights + self.unaligned_penalty) * (2 - self.only_direct)
        domains = 2**self.domain_count - 1 if self.domain_feature == SUBSET else self.domain_count
        bins = len(self.count_bins) + bool(self.count_bins)
        others = self.phrase_count + self.low_count_feature + self.has_marks + len(self.scores)
        return int(directed + domains + bins + others)

    def list_class_models(self, phrase_table: str | Path) -> list[Path]:
        """Return the path of the class model beside `phrase_table`, if there is to be one."""
        return [Path(f"{str(phrase_table).removesuffix('.gz')}.classes.binlm")] * self.class_model

    def for_table(self, number: int) -> "TableSettings":
        """Return the settings of a factored model's phrase table `number`, counted from 0."""
        has_domains = number in (self.domain_tables or [number])
        return self if has_domains else self.changed(domains=None)

    def orientation_classes(self) -> dict[str, str]:
        """Return, for each unit in use, the coarsest label set that suffices for all its models."""
        label_sets = {}
        for unit in REORDERING_UNITS:
            classes = {model.classes for model in self.reordering if model.unit == unit}
            if classes & {"mslr", "leftright"}:
                label_sets[unit] = "mslr"
            elif classes:
                label_sets[unit] = "msd" if "msd" in classes else "monotonicity"
        return label_sets


def parse_score_options(options: str) -> dict[str, Any]:
    """Return the fields of `TableSettings` that the `-score-options` string `options` sets."""
    fields: dict[str, Any] = {}
    words = deque(options.split())
    while words:
        option = words.popleft()
        name = option.lstrip("-")
        if name in _SWITCHES:
            if (name, fields.get("smoothing")) != ("GoodTuring", KNESER_NEY):  # As in Moses.
                fields |= _SWITCHES[name]
        elif name == "MinScore":
            for threshold in _pop_value(words, option, _MIN_SCORE_SYNTAX).split(","):
                index, _, value = threshold.partition(":")
                if index not in ("0", "2"):
                    raise SettingsError(f"{option} takes {_MIN_SCORE_SYNTAX}")
                fields["min_inverse" if index == "0" else "min_direct"] = _to_float(value, option)
        elif name == "MinCount":
            fields["min_count"] = _to_float(_pop_value(words, option, "a number"), option)
        elif name == "CountBinFeature":
            fields["count_bins"] = _pop_integers(words, option)
        elif name in _DOMAIN_OPTIONS:  # --DomainRatio FILE [table 0,1]
            if "domains" in fields:
                raise SettingsError("a table can have only one type of domain scores")
            fields["domain_feature"] = name.removeprefix("Domain").lower()
            fields["domains"] = _pop_value(words, option, "a file")
            if words and words[0] == "table":
                option = f"{option} FILE {words.popleft()}"
                numbers = _pop_value(words, option, "numbers such as 0,1").split(",")
                fields["domain_tables"] = _pop_integers(deque(numbers), option)
        else:
            supported = ", ".join(f"--{name}" for name in SCORE_OPTIONS)
            raise SettingsError(
                f"the score option {option} is not supported; there are {supported}. "
                f"If Moses has it, then {SHIMS_HINT}"
            )
    return fields


def parse_reordering_smooth(text: str) -> dict[str, Any]:
    """Return the fields of `TableSettings` for a `-reordering-smooth` such as 0.5 or 0.5u."""
    amount = _to_float(text.removesuffix("u"), "-reordering-smooth")
    return {"reordering_smooth": amount, "smooth_by_counts": text.endswith("u")}


def _pop_integers(words: deque[str], option: str) -> list[int]:
    numbers = []
    while words and re.fullmatch(r"[0-9]{1,9}", words[0]):
        numbers.append(int(words.popleft()))
    if not numbers:
        raise SettingsError(f"{option} takes whole numbers, as in {option} 1 2 5")
    return numbers


def _pop_value(words: deque[str], option: str, expected: str) -> str:
    if not words:
        raise SettingsError(f"{option} takes {expected}")
    return words.popleft()


def _to_float(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise SettingsError(f"{flag} needs a number, not {text!r}") from None
