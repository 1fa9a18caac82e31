"""The settings of model mixing, data selection and table filtering. Quick to import."""

import math
from dataclasses import dataclass
from typing import Annotated

from mosesplugin.linguistics.settings import Name
from mosesplugin.runtime.errors import Setting, SettingsError, format_excerpt
from mosesplugin.runtime.settings import (
    Count,
    Positive,
    Settings,
    require_one_of,
    require_range,
    setting,
)

INTERPOLATE, FILL_UP, SEPARATE = "interpolate", "fill-up", "separate"
SIDES = ("source", "target")


@dataclass(frozen=True)
class MixSettings(Settings):
    """How the models of several domains become one.

    Attributes:
        tables: "interpolate" gives a pair the weighted sum of the models' scores. "fill-up" gives
            it the scores of the first model that has it.
        language_models: "interpolate" writes one ARPA file. "separate" names each model in
            moses.ini, with a weight of its own for tuning.
        weights: The interpolation weight of each model, in place of those fitted on a dev set.
            Those of added language models come last. They are scaled to a sum of 1.
    """

    tables: Annotated[str, require_one_of((INTERPOLATE, FILL_UP))] = setting(
        INTERPOLATE, "how the phrase and reordering tables are joined"
    )
    language_models: Annotated[str, require_one_of((INTERPOLATE, SEPARATE))] = setting(
        INTERPOLATE, "whether the language models become one, or stay apart in moses.ini"
    )
    weights: tuple[Annotated[float, require_range(1e-6)], ...] = setting(
        (),
        "each model's interpolation weight, such as 0.7,0.3, in place of fitting them on --dev",
        metavar="WEIGHTS",
        commas=True,
    )


@dataclass(frozen=True)
class SelectionSettings(Settings):
    """How sentences are compared with a domain.

    Attributes:
        keep: How many of the best sentences are selected: a number of lines, or a fraction below 1.
        side: "source" or "target" compares only that side of a parallel corpus, so that text of
            the domain in one language is enough.
        order: The order of the language models that score the sentences.
        min_count: Words that the domain's text has less often than this count as one word.
        seed: Decides the samples of the corpus from which the general model learns.
    """

    keep: float = setting(
        0.5, "how many lines to select: a number, or a fraction below 1", metavar="AMOUNT"
    )
    side: Annotated[str, require_one_of(SIDES)] | None = setting(
        None, "compare only this side of the corpus, with one text of the domain in its language"
    )
    order: Positive = setting(3, "the order of the models that score the sentences", metavar="N")
    min_count: Positive = setting(
        2, "words that are rarer in the domain's text count as one word", metavar="N"
    )
    seed: Count = setting(0, "decides the samples that represent the corpus", metavar="N")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 < self.keep < 1 or (self.keep >= 1 and self.keep.is_integer())):
            raise SettingsError(Setting("keep", self.keep), " is no line count or fraction below 1")


@dataclass(frozen=True)
class MinScores:
    """Minimum values for some of a phrase table's scores, as pairs of score index and value."""

    thresholds: tuple[tuple[int, float], ...]

    @classmethod
    def parse(cls, text: str) -> "MinScores":
        """Parse `text` such as `2:0.0001,0:0.001`."""
        try:
            fields = [field.split(":") for field in text.split(",") if text.strip()]
            thresholds = tuple((int(index), float(value)) for index, value in fields)
            if all(index >= 0 and math.isfinite(value) for index, value in thresholds):
                return cls(thresholds)
        except ValueError:
            pass
        raise SettingsError(f"expected INDEX:MIN,… as in 2:0.0001, not {format_excerpt(text)}")


@dataclass(frozen=True)
class FilterSettings(Settings):
    """What a filtered model contains. The defaults are those of filter-model-given-input.pl."""

    cover: bool = setting(False, "add entries for the input's unknown words")
    dictionaries: tuple[str, ...] = setting(
        (),
        "with --cover, also take translations from this bilingual dictionary; may be repeated",
        metavar="FILE",
        flags=("--dictionary",),
    )
    encoder: str | None = setting(
        None,
        "with --cover, also take translations from a pretrained encoder: default, a Hugging Face "
        "name or a directory",
        metavar="MODEL",
    )
    min_score: MinScores | None = setting(
        None,
        "drop phrase pairs whose score number N, counted from 0, is below P",
        metavar="N:P,…",
        flags=("--minscore", "--min-score"),
    )
    gzip: bool = setting(True, "write phrase tables as plain text", flags=("--nogzip", "--no-gzip"))
    filter: bool = setting(
        True, "keep the phrases that the input lacks too", flags=("--nofilter", "--no-filter")
    )
    strip_xml: bool = setting(
        True,
        "take XML tags in the input for words",
        flags=("--nostripxml", "--no-stripxml", "--no-strip-xml"),
    )
    resource_encoding: Name | None = setting(
        None, "the encoding of those dictionaries that are not UTF-8", metavar="NAME"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        cover = Setting("cover", True)
        for name in "dictionaries", "encoder":
            if getattr(self, name) and not self.cover:
                raise SettingsError(Setting(name), " is only for unknown words; add ", cover)
        if self.cover and not self.filter:
            raise SettingsError(cover, " is for one input, so it cannot go with -nofilter")
