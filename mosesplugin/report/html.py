"""report.html: one file with no script and no external resource. The template escapes all text."""

import math
from collections.abc import Iterable
from difflib import SequenceMatcher
from itertools import groupby
from typing import NamedTuple
from unicodedata import bidirectional

from jinja2 import Environment, PackageLoader, StrictUndefined

from mosesplugin import __version__
from mosesplugin.evaluate.comparison import Comparison, Estimate
from mosesplugin.evaluate.settings import METRICS
from mosesplugin.pipeline.experiment.results import CorpusResult, Results, SystemResult
from mosesplugin.report import tables

SHADES = 4

# The minimum difference for the darkest shade, as a fraction of the baseline's score.
_MIN_RANGE_FRACTION = 0.04


class Scale(NamedTuple):
    """A heat map's color scale: one shade per `step` of gain, up to `SHADES` in each direction."""

    step: float

    @classmethod
    def from_gains(cls, gains: Iterable[float], min_range: float) -> "Scale":
        """The darkest shade means at least `min_range`, so that small differences stay light."""
        return cls(_round_up(max([min_range, *map(abs, gains)]) / (SHADES + 0.5)))

    def get_css_class(self, gain: float) -> str:
        depth = min(SHADES, int(abs(gain) / self.step + 0.5))
        return f"{'gain' if gain > 0 else 'loss'}{depth}" if depth else "even"

    def list_shades(self, sign: int) -> list[tuple[str, float]]:
        """Return each CSS class and its difference, worst first. `sign` is as in `Panel`."""
        gains = (depth * self.step for depth in range(-SHADES, SHADES + 1))
        return [(self.get_css_class(gain), round(sign * gain, 6)) for gain in gains]


class Axis(NamedTuple):
    """The axis of a plot, which ends on ticks."""

    ticks: list[float]

    @classmethod
    def from_values(cls, values: Iterable[float], origin: float = 0) -> "Axis":
        bounds = [origin - 0.01, origin + 0.01, *values]
        step = _round_up((max(bounds) - min(bounds)) / 5)
        steps = range(math.floor(min(bounds) / step), math.ceil(max(bounds) / step) + 1)
        return cls([round(count * step, 6) for count in steps])

    def format_position(self, value: float) -> str:
        return f"{(value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0]):.2%}"


def _build_curve_axes(matrix: tables.Matrix) -> tuple[list[str], Axis]:
    """Return the logarithmic x position of each column of a learning curve, and its y axis."""
    logs = [math.log(max(count, 1)) for count in matrix.pair_counts]
    positions = [f"{0.05 + 0.9 * (x - logs[0]) / (logs[-1] - logs[0] or 1):.2%}" for x in logs]
    ends = [end for row in matrix.rows.values() for c in row if c for end in (c.low, c.high)]
    return positions, Axis(Axis.from_values(ends, sum(ends) / len(ends)).ticks[::-1])


def mark_differences(sentence: str, other: str) -> list[tuple[str, bool]]:
    """Return `sentence` in runs of words, each with whether it differs from `other`."""
    # The matcher is not symmetric, so both sentences of a pair are matched in one order.
    first, second = (text.split(" ") for text in sorted([sentence, other]))
    side = int(sentence > other)
    blocks = SequenceMatcher(None, first, second, autojunk=False).get_matching_blocks()
    shared = {block[side] + offset for block in blocks for offset in range(block.size)}
    words = enumerate(sentence.split(" ") if sentence else [])
    return [
        (" ".join(word for _, word in block), differs)
        for differs, block in groupby(words, lambda item: item[0] not in shared)
    ]


def _round_up(value: float) -> float:
    """Return the next value that is 1, 2, 2.5 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(factor * power for factor in (1, 2, 2.5, 5, 10) if factor * power >= value)


class Row(NamedTuple):
    """A system under one metric: a cell for each test column, and its mean."""

    system: SystemResult
    cells: list[tuple[Estimate, Comparison | None]]
    mean: Estimate
    versus: Comparison | None


class Panel(NamedTuple):
    """One metric against one baseline. `sign` is -1 if lower scores are better, and else 1."""

    label: str
    sign: int
    baseline: str
    base_score: float
    rows: list[Row]
    scale: Scale
    axis: Axis

    @property
    def best_row(self) -> Row | None:
        """The best system, which is another baseline only if all systems are baselines."""
        compared = [row for row in self.rows if row.versus]
        candidates = [row for row in compared if not row.system.baseline] or compared
        return max(candidates, key=lambda row: self.sign * row.mean.score, default=None)

    def classify_outcome(self, versus: Comparison) -> str:
        if not tables.is_significant(versus):
            return "unclear"
        return "better" if self.sign * versus.difference > 0 else "worse"

    def count_outcomes(self, row: Row, outcome: str) -> int:
        """Return the number of test sets on which the system of `row` has `outcome`."""
        cells = row.cells[: len(row.system.tests)]
        return sum(self.classify_outcome(versus) == outcome for _, versus in cells if versus)


def render_page(results: Results, is_experiment: bool = True) -> str:
    """Return the report. Without `is_experiment`, it names no training corpus or results.json."""
    environment = Environment(
        loader=PackageLoader("mosesplugin.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"format_signed": _format_signed, "format_p_values": _format_p_values}
    environment.filters |= {"format_count": tables.format_count}
    environment.filters["format_metric"] = lambda metric: METRICS[metric].label
    environment.globals |= {"tables": tables, "METRICS": METRICS, "choose_scale": _choose_scale}
    environment.globals |= {"mark_differences": mark_differences, "get_direction": _get_direction}
    environment.globals |= {"build_curve_axes": _build_curve_axes, "Scale": Scale}
    tests = [test for corpus in results.corpora for test in corpus.tests.values()]
    columns, rates = tables.collect_error_rates(results)
    base = next(iter(rates.values()), [])
    gains = [old - new for row in rates.values() for old, new in zip(base, row, strict=True)]
    return environment.get_template("report.html").render(
        results=results,
        is_experiment=is_experiment,
        tested=[corpus for corpus in results.corpora if corpus.tests],
        build_panel=_build_panel,
        error_columns=columns,
        error_rates=rates,
        error_scale=Scale.from_gains(gains, 1),
        signatures={m: sorted({test.signatures[m] for test in tests}) for m in results.metrics},
        version=__version__,
    )


def _build_panel(corpus: CorpusResult, metric: str, baseline: SystemResult) -> Panel:
    rows = []
    for system in corpus.systems:
        estimates, mean = tables.list_test_estimates(system, metric), system.mean[metric]
        cells = [(estimate, estimate.versus.get(baseline.name)) for estimate in estimates]
        rows.append(Row(system, cells, mean, mean.versus.get(baseline.name)))
    base = baseline.mean[metric].score
    differences = [versus.difference for row in rows for _, versus in row.cells if versus]
    scale = Scale.from_gains(differences, _MIN_RANGE_FRACTION * min(max(base, 5), 25) + 0.1)
    ends = [end for row in rows if row.versus for end in (row.versus.low, row.versus.high)]
    axis = Axis.from_values(ends + [run - base for row in rows for run in row.mean.runs])
    sign = 1 if METRICS[metric].higher_is_better else -1
    return Panel(METRICS[metric].label, sign, baseline.name, base, rows, scale, axis)


def _choose_scale(matrices: list[tables.Matrix], baseline: str) -> Scale:
    """Return one color scale for the differences from `baseline` in all `matrices`."""
    cells = (cell for matrix in matrices for row in matrix.rows.values() for cell in row if cell)
    gains = (cell.versus[baseline].difference for cell in cells if baseline in cell.versus)
    return Scale.from_gains(gains, 1)


def _get_direction(text: str) -> str:
    """Return the direction of most letters. A browser uses the first, which may be in a name."""
    classes = list(map(bidirectional, text))
    return "rtl" if classes.count("R") + classes.count("AL") > classes.count("L") else "ltr"


def _format_signed(value: float, brief: bool = False) -> str:
    text = (f"{value:+g}" if value else "0") if brief else tables.format_signed(value)
    return text.replace("-", "−")


def _format_p_values(versus: Comparison) -> str:
    plain, corrected = map(tables.format_p_value, (versus.p, versus.p_holm))
    text = f"p {plain}" if plain.startswith("<") else f"p = {plain}"
    return text + f" (Holm {corrected})" * (corrected != plain)
