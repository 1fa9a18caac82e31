"""The results of an experiment. results.json has these classes, field for field."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mosesplugin import __version__
from mosesplugin.evaluate.analysis import Analysis
from mosesplugin.evaluate.comparison import Estimate, Example, TestSet
from mosesplugin.formats.moses.moses_ini import Weights
from mosesplugin.io.writing import write_lines

FORMAT, VERSION = "mosesplugin results", 1
SPREADSHEET, REPORT = "results.csv", "report.html"
LATEX_TABLES, MARKDOWN_TABLES = "results.tex", "results.md"


@dataclass(frozen=True)
class LinkScores:
    """In percent."""

    precision: float
    recall: float
    f: float
    aer: float


@dataclass(frozen=True)
class DevOverlap:
    """The number of dev pairs in the training text, and whether tuning left them out."""

    pairs: int
    excluded: bool


@dataclass(frozen=True)
class ModelSummary:
    """`unknown_words` is each test set's fraction of tokens without a phrase table entry.
    `dev_bleu` and `weights` have an item a run. `by_test` has the further models of test sets
    with their own dev set or adaptation text."""

    phrase_pairs: int
    unknown_words: dict[str, float]
    dev_bleu: list[float]
    weights: list[Weights]
    dev_overlap: DevOverlap | None = None
    by_test: dict[str, "ModelSummary"] = field(default_factory=dict)


@dataclass(frozen=True)
class SystemResult:
    """`tests` is by test set and then metric; `mean` is over the test sets, by metric.
    `length_ratios` are the output's tokens over the references', by test set. `unseen` is like
    `tests`, on the lines outside `CorpusResult.test_overlap`, for the test sets that have both."""

    name: str
    description: str
    baseline: bool
    tests: dict[str, dict[str, Estimate]]
    mean: dict[str, Estimate]
    alignment: LinkScores | None
    model: ModelSummary | None
    seconds: dict[str, float]
    examples: list[Example]
    length_ratios: dict[str, float] = field(default_factory=dict)
    unseen: dict[str, dict[str, Estimate]] = field(default_factory=dict)
    analysis: Analysis | None = None


@dataclass(frozen=True)
class CorpusResult:
    """`gold_sentences` counts the lines that were scored. `size_of` names the corpus that `sizes`
    cut this one from. `test_digests` identify each test set's content, and `test_overlap` counts
    its pairs that also occur in the "training", "adaptation", "dev" or "LM" text."""

    name: str
    pairs: int
    dev_sentences: int
    gold_sentences: int
    tests: dict[str, TestSet]
    systems: list[SystemResult]
    size_of: str | None = None
    test_digests: dict[str, str] = field(default_factory=dict)
    test_overlap: dict[str, dict[str, int]] = field(default_factory=dict)

    @property
    def baselines(self) -> list[SystemResult]:
        return [system for system in self.systems if system.baseline]


@dataclass(frozen=True)
class Results:
    """An experiment's results. A score is `corpora[n].systems[m].tests[test][metric].score`.

    `get_baseline_name` is None if the file turns the baselines off. Its first system is then the
    baseline.
    """

    title: str
    note: str
    baseline_aligner: str | None
    metrics: list[str]
    settings: dict[str, Any]
    corpora: list[CorpusResult]


def write_results(path: Path, results: Results) -> None:
    header = {"format": FORMAT, "version": VERSION, "mosesplugin": __version__}
    write_lines(path, [json.dumps(header | asdict(results), indent=1, ensure_ascii=False)])
