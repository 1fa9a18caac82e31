"""The settings of scoring links and translations. Quick to import."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from mosesplugin.formats.settings import LinkFileSettings
from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.settings import Count, Settings, require_one_of, require_range, setting


class Metric(NamedTuple):
    label: str
    higher_is_better: bool
    maximum: float = math.inf


METRICS = {
    "bleu": Metric("BLEU", True, 100),
    "chrf": Metric("chrF", True, 100),
    "chrf++": Metric("chrF++", True, 100),
    "ter": Metric("TER", False),
    "nist": Metric("NIST", True),
    "gtm": Metric("GTM", True, 100),
    "wer": Metric("WER", False),
    "per": Metric("PER", False),
}

# The tokenizers of sacrebleu that need no download and no other package.
TOKENIZERS = ("none", "13a", "intl", "zh", "char")

SKIP_GOLD_HELP = "leave the first N gold lines unscored, such as those that a method learnt from"


@dataclass(frozen=True)
class ScoreSettings(Settings):
    """How translations are scored, by `score` and in an experiment's [scores] table.

    Attributes:
        metrics: Any of "bleu", "chrf", "chrf++", "ter", "nist", "gtm", "wer" and "per".
        tokenize: sacrebleu's tokenizer: "none", "13a", "intl", "zh" or "char". The default is
            "none" for tokenized text, "13a" for raw text, and "zh" or "char" without spaces.
        lowercase: Whether to ignore case even if neither side is lowercased.
        resamples: The number of bootstrap resamples behind intervals and p-values.
        detokenize: The language, such as "en", whose Moses tokenization is undone first.
        verbatim: Whether to take no step that the other settings do not name.

    Example:
        >>> ScoreSettings(metrics=["bleu"], detokenize="en").tokenizer
        '13a'
    """

    metrics: tuple[Annotated[str, require_one_of(METRICS)], ...] = setting(
        ("bleu", "chrf", "ter"), "the metrics to give (default: bleu,chrf,ter)", commas=True
    )
    tokenize: Annotated[str, require_one_of(TOKENIZERS)] | None = setting(
        None, "how sacrebleu splits the text into words (default: chosen from the text)"
    )
    lowercase: bool = setting(False, "ignore case (default: only if one side is lowercased)")
    resamples: Annotated[int, require_range(100, 100_000)] = setting(
        1000, "the number of bootstrap resamples behind intervals and p-values", metavar="N"
    )
    detokenize: str | None = setting(
        None,
        "first undo Moses' tokenization of this language, such as en, even in the references",
        metavar="LANGUAGE",
    )
    verbatim: bool = setting(False, "join no subwords, and choose no option from the text")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.metrics or len(set(self.metrics)) < len(self.metrics):
            raise SettingsError(Setting("metrics"), " needs at least one metric, and no duplicate")

    @property
    def tokenizer(self) -> str:
        return self.tokenize or ("13a" if self.detokenize else "none")


@dataclass(frozen=True)
class LinkScoreSettings(LinkFileSettings):
    """How links are scored against gold.

    Attributes:
        one_based: Whether the gold's positions count from 1.
        swap_links: Whether the gold's links are written target-source.
        encoding: The encoding of the files, if it is not UTF-8.
        skip_gold: How many gold lines at the start are left unscored.

    Example:
        >>> LinkScoreSettings(skip_gold=100).one_based
        False
    """

    one_based: bool = setting(False, "the gold's positions count from 1")
    swap_links: bool = setting(False, "the gold's links are written target-source")
    skip_gold: Count = setting(0, SKIP_GOLD_HELP, metavar="N")
