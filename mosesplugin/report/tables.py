"""The tables and wording of an experiment's results, shared by the terminal and the HTML report."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from statistics import fmean
from typing import NamedTuple

from rich.cells import cell_len

from mosesplugin.evaluate.comparison import SIGNIFICANCE_LEVEL, Comparison, Estimate
from mosesplugin.evaluate.settings import METRICS
from mosesplugin.pipeline.experiment.results import CorpusResult, Results, SystemResult

_MEAN = "mean"

_COLUMN_GAP = 2


class Table(NamedTuple):
    """The first column holds the systems' names."""

    header: list[str]
    rows: list[list[str]]


def is_significant(comparison: Comparison) -> bool:
    return comparison.p < SIGNIFICANCE_LEVEL


def format_marks(comparison: Comparison | None) -> str:
    """Return * for a significant difference, and *† if it remains so after Holm's correction."""
    if comparison is None or not is_significant(comparison):
        return ""
    return "*" + "†" * (comparison.p_holm < SIGNIFICANCE_LEVEL)


def format_signed(value: float) -> str:
    return f"{value:+.2f}" if round(value, 2) else "0.00"


def format_p_value(p: float) -> str:
    """Return `p` as text, never rounded across 0.05."""
    if p < 0.001:
        return "< 0.001"
    return f"{int(p * 1000) / 1000:.3f}" if p < 0.1 else f"{p:.2f}"


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_baseline(results: Results) -> str:
    aligner = results.baseline_aligner
    return f"baseline aligner: {aligner}" if aligner else "baseline: the first system"


def describe_overlap(corpus: CorpusResult) -> list[str]:
    """Return a sentence for each dev or test set that has pairs of the training text."""
    models = [system.model for system in corpus.systems if system.model]
    models += [other for model in models for other in model.by_test.values()]
    notes = [
        f"{_format_pair_count(overlap.pairs, 'dev')} in the training text, "
        + ("and tuning leaves them out." if overlap.excluded else "so dev BLEU is inflated.")
        for overlap in dict.fromkeys(model.dev_overlap for model in models)
        if overlap
    ]
    for test, counts in corpus.test_overlap.items():
        parts = [f"{_format_pair_count(n, 'test')} in the {o} text" for o, n in counts.items()]
        rest = format_count(corpus.tests[test].sentences - sum(counts.values()), "other line")
        rest = rest if test in corpus.systems[0].unseen else "no other line to score"
        notes.append(f"{test}: {', '.join(parts)}, which leaves {rest}.")
    return notes


def _format_pair_count(count: int, role: str) -> str:
    return f"{format_count(count, f'{role} pair')} {'is' if count == 1 else 'are'}"


def list_test_columns(corpus: CorpusResult) -> list[str]:
    return [*corpus.tests, *[_MEAN] * (len(corpus.tests) > 1)]


def list_test_estimates(system: SystemResult, metric: str) -> list[Estimate]:
    """Return one estimate for each column of `list_test_columns`."""
    estimates = [test[metric] for test in system.tests.values()]
    return estimates + [system.mean[metric]] * (len(estimates) > 1)


def collect_error_rates(results: Results) -> tuple[list[str], dict[str, list[float]]]:
    """Return the names of the corpora with gold links and of their mean, and each system's AER."""
    corpora = [corpus for corpus in results.corpora if corpus.gold_sentences]
    rates: dict[str, list[float]] = {}
    for corpus in corpora:
        for system in corpus.systems:
            if system.alignment:
                rates.setdefault(system.name, []).append(system.alignment.aer)
    if len(corpora) < 2:
        return [corpus.name for corpus in corpora], rates
    columns = [*(corpus.name for corpus in corpora), _MEAN]
    return columns, {name: [*row, fmean(row)] for name, row in rates.items()}


def build_details_table(corpus: CorpusResult, metrics: list[str]) -> Table:
    """Return each system's means, alignment scores, size and time, without empty columns."""
    cells = [_collect_details(system, metrics) for system in corpus.systems]
    longest_first = sorted(cells, key=len, reverse=True)
    columns = list(dict.fromkeys(column for row in longest_first for column in row))
    return Table(columns, [[row.get(column, "-") for column in columns] for row in cells])


def _collect_details(system: SystemResult, metrics: list[str]) -> dict[str, str]:
    cells = {"system": system.name}
    if system.mean:
        cells |= {METRICS[metric].label: f"{system.mean[metric].score:.2f}" for metric in metrics}
    if links := system.alignment:
        rates = {"precision": links.precision, "recall": links.recall, "F": links.f}
        cells |= {name: f"{rate:.2f}" for name, rate in (rates | {"AER": links.aer}).items()}
    if model := system.model:
        if model.dev_bleu:
            cells["dev BLEU"] = f"{fmean(model.dev_bleu):.2f}"
        cells["phrase pairs"] = f"{model.phrase_pairs:,}"
        cells["unknown"] = f"{fmean(model.unknown_words.values()):.1%}"
    if system.seconds:
        cells["time"] = f"{sum(system.seconds.values()):,.1f} s"
    return cells


class Matrix(NamedTuple):
    """The title is "`subject`: METRIC `caption`". `columns` are labels with sentence counts.
    A learning curve also has the `pair_counts` of its columns."""

    subject: str
    caption: str
    row_label: str
    columns: list[tuple[str, int]]
    rows: dict[str, list[Estimate | None]]
    pair_counts: tuple[int, ...] = ()


def build_domain_matrices(results: Results, metric: str) -> Iterator[Matrix]:
    """Yield corpus by test set for each system but the baselines, given several corpora.

    Test sets with one name and different content get a column each, labelled with the corpus.
    """
    corpora = [corpus for corpus in results.corpora if corpus.tests]
    if len({corpus.size_of or corpus.name for corpus in corpora}) < 2:
        return
    owners: dict[tuple[str, str], CorpusResult] = {}
    rows: dict[str, dict[str, list[Estimate | None]]] = {}
    for corpus in corpora:
        owners |= {key: owners.get(key, corpus) for key in corpus.test_digests.items()}
    for corpus in corpora:
        for system in (system for system in corpus.systems if not system.baseline):
            cells = {key: system.tests[key[0]][metric] for key in corpus.test_digests.items()}
            rows.setdefault(system.name, {})[corpus.name] = list(map(cells.get, owners))
    name_counts = Counter(test for test, _ in owners)
    columns = [
        (test + f" ({c.size_of or c.name})" * (name_counts[test] > 1), c.tests[test].sentences)
        for (test, _), c in owners.items()
    ]
    for name, by_corpus in rows.items():
        yield Matrix(name, "by training and test domain", "trained on", columns, by_corpus)


def build_learning_curves(results: Results, metric: str) -> Iterator[Matrix]:
    """Yield system by training size for each test set of a corpus with several `sizes`."""
    for name in dict.fromkeys(corpus.size_of for corpus in results.corpora if corpus.size_of):
        corpora = sorted((c for c in results.corpora if c.size_of == name), key=lambda c: c.pairs)
        for test, test_set in corpora[0].tests.items() if len(corpora) > 1 else ():
            rows: dict[str, list[Estimate | None]] = {}
            for system in (system for corpus in corpora for system in corpus.systems):
                rows.setdefault(system.name, []).append(system.tests[test][metric])
            columns = [
                (format_count(corpus.pairs, "pair"), test_set.sentences) for corpus in corpora
            ]
            subject = f"Learning curve of {name} on {test}"
            pair_counts = tuple(corpus.pairs for corpus in corpora)
            yield Matrix(subject, "by training pairs", "system", columns, rows, pair_counts)


def build_overlap_matrices(corpus: CorpusResult, metric: str) -> Iterator[Matrix]:
    """Yield the scores on all lines and on the unseen lines of each test set with overlap."""
    for test in corpus.systems[0].unseen:
        size, seen_count = corpus.tests[test].sentences, sum(corpus.test_overlap[test].values())
        columns = [("all lines", size), ("other lines", size - seen_count)]
        rows: dict[str, list[Estimate | None]] = {
            system.name: [system.tests[test][metric], system.unseen[test][metric]]
            for system in corpus.systems
        }
        yield Matrix(test, "with and without the pairs seen in training", "system", columns, rows)


def build_diagnosis_table(corpus: CorpusResult) -> Table:
    """Return the unknown-token rate and the length ratio for each system and test set."""
    rows = []
    for system in corpus.systems:
        unknown = system.model.unknown_words if system.model else {}
        cells = [
            f"{f'{unknown[test]:.1%}' if test in unknown else '-'} / {ratio:.2f}"
            for test, ratio in system.length_ratios.items()
        ]
        rows += [[system.name, *cells]] * bool(cells)
    return Table(["system", *corpus.tests], rows)


def format_results(results: Results, width: int) -> Iterator[str]:
    """Yield the lines for the terminal. Tables are wrapped at `width`."""
    baseline, metric = describe_baseline(results), results.metrics[0]
    label = METRICS[metric].label
    first = max(results.corpora, key=lambda corpus: len(corpus.tests)).baselines[0].name
    for corpus in results.corpora:
        gold = f", {format_count(corpus.gold_sentences, 'gold line')}" * bool(corpus.gold_sentences)
        yield f"{corpus.name}: {format_count(corpus.pairs, 'training pair')}{gold} ({baseline})"
        yield from describe_overlap(corpus)
        if corpus.tests:
            yield f"{label}, and its difference from {first} (* p < 0.05)"
            yield from format_table(_build_score_table(corpus, metric), width)
            overlaps = build_overlap_matrices(corpus, metric)
            yield from _format_matrices(overlaps, label, first, width)
            if (causes := build_diagnosis_table(corpus)).rows:
                yield "Unknown source tokens / length of the output over the reference's"
                yield from format_table(causes, width)
        else:
            yield ""
        yield from format_table(build_details_table(corpus, results.metrics[1:]), width)
    for build in build_domain_matrices, build_learning_curves:
        yield from _format_matrices(build(results, metric), label, first, width)
    columns, rates = collect_error_rates(results)
    if len(columns) > 1:
        yield f"AER, % ({baseline})"
        rows = [[name, *(f"{rate:.2f}" for rate in row)] for name, row in rates.items()]
        yield from format_table(Table(["system", *columns], rows), width)
    if results.note:
        yield results.note


def _format_matrices(
    matrices: Iterable[Matrix], label: str, baseline: str, width: int
) -> Iterator[str]:
    for matrix in matrices:
        yield f"{matrix.subject}: {label} {matrix.caption}, less that of {baseline}"
        rows = [
            [
                name,
                *(
                    _format_cell(cell, cell.versus.get(baseline)) if cell else "- "
                    for cell in cells
                ),
            ]
            for name, cells in matrix.rows.items()
        ]
        header = [matrix.row_label, *(f"{name} " for name, _ in matrix.columns)]
        yield from format_table(Table(header, rows), width)


def _build_score_table(corpus: CorpusResult, metric: str) -> Table:
    baseline, rows = corpus.baselines[0].name, []
    for system in corpus.systems:
        estimates = list_test_estimates(system, metric)
        rows.append(
            [system.name, *(_format_cell(one, one.versus.get(baseline)) for one in estimates)]
        )
    sizes = [f"{test.sentences:,}" + " " * 8 for test in corpus.tests.values()]
    rows.append(["(sentences)", *sizes, *[""] * (len(sizes) > 1)])
    return Table(["system", *(f"{name} " for name in list_test_columns(corpus))], rows)


def _format_cell(estimate: Estimate, versus: Comparison | None) -> str:
    if versus is None:
        return f"{estimate.score:.2f}" + " " * 8
    star = "*" if is_significant(versus) else " "
    return f"{estimate.score:.2f} {format_signed(versus.difference):>6}{star}"


def format_table(table: Table, width: int = sys.maxsize) -> Iterator[str]:
    """Yield the lines of `table`. Columns past `width` wrap, with the first column repeated."""
    rows = [table.header, *table.rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    groups: list[list[int]] = []
    remaining_width = 0
    for column in range(1, len(widths)):
        if widths[column] + _COLUMN_GAP > remaining_width:
            groups.append([])
            remaining_width = width - widths[0]
        groups[-1].append(column)
        remaining_width -= widths[column] + _COLUMN_GAP
    for group in groups:
        for row in rows:
            name = row[0] + " " * (widths[0] - cell_len(row[0]))
            cells = (" " * (widths[n] + _COLUMN_GAP - cell_len(row[n])) + row[n] for n in group)
            yield (name + "".join(cells)).rstrip()
        yield ""
