"""Files for spreadsheets: an experiment's results.csv, with one row per value, and lexicons.

Text is quoted, or a spreadsheet that splits at semicolons could find a formula inside it. CSV has a
byte-order mark, without which spreadsheets misread UTF-8.
"""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

from mosesplugin.align.refiners.pos_tendency import Translation
from mosesplugin.formats.dictionary.reading import FORMULA_STARTS
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import write_blocks, write_lines
from mosesplugin.pipeline.experiment.results import CorpusResult, Results, SystemResult
from mosesplugin.pipeline.lexicon import WordProbability

_COLUMNS = (
    *("corpus", "system", "test", "measure", "value", "low", "high", "runs"),
    *("baseline_aligner", "baseline", "difference", "difference_low", "difference_high", "p"),
    "p_holm",
)


def write_spreadsheet(path: Path, results: Results) -> None:
    rows = []
    for corpus in results.corpora:
        for system in corpus.systems:
            names: dict[str, Any] = {"corpus": corpus.name, "system": system.name}
            names["baseline_aligner"] = results.baseline_aligner
            rows += [map((names | row).get, _COLUMNS) for row in _iter_rows(corpus, system)]
    _write_rows(path, [_COLUMNS, *rows], "utf-8-sig")


def _iter_rows(corpus: CorpusResult, system: SystemResult) -> Iterator[dict[str, Any]]:
    """Yield the values of `system`. A row without a test set concerns all of them, or none."""
    baseline = corpus.baselines[0].name
    unseen = [(t, {f"{m}_unseen": row[m] for m in row}) for t, row in system.unseen.items()]
    for test, estimates in [*system.tests.items(), (None, system.mean), *unseen]:
        for metric, estimate in estimates.items():
            row: dict[str, Any] = {"test": test, "measure": metric, "value": estimate.score}
            row |= {"low": estimate.low, "high": estimate.high, "runs": len(estimate.runs)}
            if versus := estimate.versus.get(baseline):
                row |= {"baseline": baseline, "difference": versus.difference, "p": versus.p}
                row |= {"difference_low": versus.low, "difference_high": versus.high}
                row["p_holm"] = versus.p_holm
            yield row
    values = asdict(system.alignment) if system.alignment else {}
    if system.model:
        values["phrase_pairs"] = system.model.phrase_pairs
        for test, fraction in system.model.unknown_words.items():
            yield {"test": test, "measure": "unknown_words", "value": fraction}
    for test, ratio in system.length_ratios.items():
        yield {"test": test, "measure": "length_ratio", "value": ratio}
    values |= {f"seconds_{step}": seconds for step, seconds in system.seconds.items()}
    yield from ({"measure": measure, "value": value} for measure, value in values.items())


def write_lexicon_entries(
    path: FilePath, entries: Iterable[Translation | WordProbability], format: str
) -> None:
    """Write `entries` as Marian's lex.s2t, or else as CSV or TSV, by the suffix of `path`."""
    if format == "marian":
        write_lines(path, (f"{row.target} {row.source} {row.probability:.7f}" for row in entries))
    elif ".csv" in Path(str(path).lower()).suffixes[-2:]:
        _write_rows(path, chain([Translation._fields], entries), "utf-8-sig", lineterminator="\n")
    else:
        _write_rows(
            path,
            chain([Translation._fields], entries),
            "utf-8",
            lineterminator="\n",
            delimiter="\t",
        )


def _write_rows(
    path: FilePath, rows: Iterable[Iterable[Any]], encoding: str, **dialect: Any
) -> None:
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC, **dialect)
    writer.writerows(map(_escape_cell, row) for row in rows)
    write_blocks(path, [text.getvalue().encode(encoding)])


def _escape_cell(value: Any) -> Any:
    """Return `value` rounded, or escaped so that no spreadsheet evaluates it as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
        return f"'{value}"
    return round(value, 6) if isinstance(value, float) else value
