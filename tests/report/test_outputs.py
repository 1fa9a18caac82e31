import csv
import json
from html.parser import HTMLParser

import pytest
from rich.cells import cell_len

from mosesplugin.pipeline.experiment.results import CorpusResult, LinkScores, Results, SystemResult
from mosesplugin.report.html import Axis, Scale, mark_differences
from mosesplugin.report.paper import format_latex
from mosesplugin.report.tables import Table, format_table

SCRIPT, FORMULA = "<script>alert('\"')</script>", "=SUM(1;2)"


class PageParser(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def out(cli, write, tmp_path):
    """Two outside translators, one perfect, with markup and formulas wherever text can go."""
    write("source", "".join(f"{SCRIPT} {'שלום ' * 9}{n}\n" for n in range(20)))
    write("good", "".join(f"{SCRIPT} a b c d {n}\n" for n in range(20)))
    write("bad", "".join(f"<img src=x> a b c d {n}\n" for n in range(20)))
    script = json.dumps(SCRIPT)
    file = write(
        "x.toml",
        f"""
        title = {script}
        note = {script}
        corpus.{script}.train = ["source", "good"]
        test."{FORMULA}" = ["source", "good"]
        baseline.symmetrization = []
        system.{script}.translations = "bad"
        system."{FORMULA}".translations = "good"
        scores.metrics = ["bleu", "wer"]
        """,
    )
    outcome = cli("experiment", file, "--out", tmp_path / "out")
    assert outcome.status == 0, outcome.err
    assert outcome.out.endswith(f"Report: {tmp_path / 'out' / 'report.html'}\n")
    return tmp_path / "out"


def test_report_escapes_text_and_has_no_external_resource(out):
    page = PageParser((out / "report.html").read_text("utf-8"))
    assert not {"script", "img"} & {tag for tag, _ in page.tags}
    assert [
        attributes.get("src", attributes.get("href"))
        for _, attributes in page.tags
        if {"src", "href"} & set(attributes)
    ] == ["data:,"]
    assert f"{SCRIPT} שלום" in page.text
    assert [attributes["dir"] for _, attributes in page.tags if "dir" in attributes][1:5] == [
        "rtl",
        *["ltr"] * 3,
    ]
    assert "<img src=x>" in page.text


def test_gain_shade_follows_metric_direction(out):
    page = PageParser((out / "report.html").read_text("utf-8"))
    cells = [
        attributes["class"]
        for tag, attributes in page.tags
        if tag == "td" and attributes.get("class", "quiet") != "quiet"
    ]
    # For each metric, the table by test set is followed by that by sentence length.
    half = len(cells) // 2
    assert [cell[:4] for cell in cells[:4] + cells[half : half + 4]] == ["orig", "gain"] * 4
    assert page.text.count("is better than") == 2


def test_spreadsheet_escapes_formulas_and_keeps_numbers(out):
    with (out / "results.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert not any(cell.startswith("=") for row in rows for cell in row.values())
    row = next(row for row in rows if (row["system"], row["measure"]) == (f"'{FORMULA}", "wer"))
    assert (float(row["value"]), float(row["difference"])) == (0, pytest.approx(-100 / 3))


def test_results_carry_their_version(out):
    results = json.loads((out / "results.json").read_bytes())
    assert (results["format"], results["version"]) == ("mosesplugin results", 1)


def test_wide_table_wraps():
    table = Table(["system", *"abcdef"], [["日本語の系", *["12.34"] * 6]])
    lines = [line for line in format_table(table, 32) if line]
    assert [cell_len(line) for line in lines] == [31] * 4


def test_only_differing_words_are_marked():
    assert mark_differences("a b c d", "a x d") == [("a", False), ("b c", True), ("d", False)]
    assert mark_differences("a x d", "a b c d") == [("a", False), ("x", True), ("d", False)]
    assert mark_differences("", "a") == []


def test_scale_and_axis_cover_their_values():
    scale = Scale.from_gains([-0.4, 2.1], min_range=1)
    assert list(map(scale.get_css_class, [-0.4, 0.1, 2.1])) == ["loss1", "even", "gain4"]
    axis = Axis.from_values([-0.7, 3.2])
    assert (axis.ticks, axis.format_position(0)) == ([-1, 0, 1, 2, 3, 4], "20.00%")


def test_paper_tables_have_marks_and_signatures(out):
    latex, markdown = ((out / name).read_text("utf-8") for name in ("results.tex", "results.md"))
    # The best BLEU is the highest, and the best WER is the lowest.
    for value in "100.00", "0.00":
        assert rf"=SUM(1;2) & \textbf{{{value}}} & $^{{*\dagger}}$ \\" in latex
        assert rf"| =SUM(1;2) | **{value}**\*† |" in markdown
    assert r"""| \<script\>alert('"')\</script\> | 33.33 |""" in markdown
    assert r"\textless{}script\textgreater{}alert('\texttt{\char34}')" in latex
    assert r"BLEU on =SUM(1;2): nrefs:1\|case:mixed\|eff:no\|tok:" in markdown


def test_latex_escapes_every_special_character():
    name = "[x]*\\{}$&#^_%~\n--"
    system = SystemResult(name, "", True, {}, {}, LinkScores(1, 1, 1, 25), None, {}, [])
    results = Results("", "", None, [], {}, [CorpusResult("gold", 1, 0, 1, {}, [system])])
    expected = r"{[}x]{*}\textbackslash{}\{\}\$\&\#\textasciicircum{}\_\%\textasciitilde{} -{}-"
    assert expected + r" & \textbf{25.00} &  \\" in format_latex(results)


def test_report_has_the_analysis(out):
    text = " ".join(PageParser((out / "report.html").read_text("utf-8")).text.split())
    assert "WER by sentence length" in text
    assert "by their count in the training text" in text
    assert "N-grams matched more often" in text
