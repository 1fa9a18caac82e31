"""An experiment's tables for a paper: results.tex, with booktabs, and results.md."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mosesplugin.evaluate.settings import METRICS
from mosesplugin.pipeline.experiment.results import Results
from mosesplugin.report import tables

_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar\allowbreak{}"}
    # Braces keep [ and * from being arguments of the preceding command.
    | {"`": r"\textasciigrave{}", '"': r"\texttt{\char34}", "[": "{[}", "*": "{*}"}
    | {"†": r"\dag{}"}
)
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]<>|~&$#]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class _Table(NamedTuple):
    """Each row has a value and its significance marks for each of `columns`. `notes` follow."""

    caption: str
    columns: list[str]
    rows: dict[str, list[tuple[float, str]]]
    higher_is_better: bool
    notes: list[str]

    def format_rows(self, normal: str, bold: str) -> Iterator[tuple[str, list[tuple[str, str]]]]:
        """Yield the rows, with values in the format `normal`, or `bold` for a column's best."""
        select = max if self.higher_is_better else min
        best = [f"{select(column)[0]:.2f}" for column in zip(*self.rows.values(), strict=True)]
        for name, row in self.rows.items():
            cells = [(f"{value:.2f}", marks) for value, marks in row]
            formats = [bold if v == b else normal for (v, _), b in zip(cells, best, strict=True)]
            yield name, [(f % v, marks) for f, (v, marks) in zip(formats, cells, strict=True)]


def _build_tables(results: Results) -> Iterator[_Table]:
    for corpus in filter(lambda corpus: corpus.tests, results.corpora):
        base, columns = corpus.baselines[0].name, tables.list_test_columns(corpus)
        for metric in results.metrics:
            rows = {
                system.name: [
                    (estimate.score, tables.format_marks(estimate.versus.get(base)))
                    for estimate in tables.list_test_estimates(system, metric)
                ]
                for system in corpus.systems
            }
            label, higher_is_better, _ = METRICS[metric]
            caption = (
                f"{label} on {corpus.name} ({tables.format_count(corpus.pairs, 'training pair')})."
            )
            if (runs := max(len(system.mean[metric].runs) for system in corpus.systems)) > 1:
                caption += f" Tuned systems have the mean of {runs} runs."
            if len(rows) > 1:
                caption += f" *: differs from {base} with p < 0.05 (paired bootstrap);"
                caption += " †: also after Holm's correction."
            signatures: dict[str, list[str]] = {}
            for name, test in corpus.tests.items():
                signatures.setdefault(test.signatures[metric], []).append(name)
            notes = [f"{label} on {', '.join(names)}: {key}" for key, names in signatures.items()]
            yield _Table(caption, columns, rows, higher_is_better, notes)
    columns, rates = tables.collect_error_rates(results)
    if rates:
        rows = {name: [(rate, "") for rate in row] for name, row in rates.items()}
        yield _Table("Alignment error rate, in percent.", columns, rows, False, [])


def format_latex(results: Results) -> Iterator[str]:
    """Yield the lines of a file for \\input. A table wider than the line is scaled down."""

    def escape(text: str) -> str:
        return re.sub("-(?=-)", "-{}", _CONTROL.sub(" ", text).translate(_LATEX_ESCAPES))

    yield r"% Needs \usepackage{booktabs,graphicx}."
    for table in _build_tables(results):
        yield from ("", r"\begin{table}[htbp]", r"\centering")
        yield r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
        # Marks have a column of their own, so that the digits line up.
        yield rf"\begin{{tabular}}{{l{'r@{}l' * len(table.columns)}}}"
        header = "".join(rf" & \multicolumn{{2}}{{c}}{{{escape(c)}}}" for c in table.columns)
        yield from (r"\toprule", rf"System{header} \\", r"\midrule")
        for name, cells in table.format_rows("%s", r"\textbf{%s}"):
            marked = ((v, m and "$^{" + m.replace("†", r"\dagger") + "}$") for v, m in cells)
            yield escape(name) + "".join(f" & {v} & {m}" for v, m in marked) + r" \\"
        yield from (r"\bottomrule", r"\end{tabular}}", rf"\caption{{{escape(table.caption)}}}")
        yield from (rf"{{\footnotesize {escape(note)}\par}}" for note in table.notes)
        yield r"\end{table}"


def format_markdown(results: Results) -> Iterator[str]:
    def escape(text: str) -> str:
        return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", _CONTROL.sub(" ", text))

    yield f"# {escape(results.title)}"
    for table in _build_tables(results):
        yield from ("", escape(table.caption), "")
        yield f"| System | {' | '.join(map(escape, table.columns))} |"
        yield "|---" + "|--:" * len(table.columns) + "|"
        for name, cells in table.format_rows("%s", "**%s**"):
            yield f"| {escape(name)} | {' | '.join(v + escape(marks) for v, marks in cells)} |"
        for note in table.notes:
            yield from ("", escape(note))
