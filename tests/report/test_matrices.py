"""The domain matrix, learning curves and test set sizes, in the terminal and on the page."""

import re

import pytest

HEAD = """
baseline.symmetrization = []
system.old.translations = "{corpus}.old"
system.new.translations = "{corpus}.new"
scores = { metrics = ["bleu"], resamples = 100 }
"""


@pytest.fixture
def run_experiment(cli, write, tmp_path):
    """Return the summary and the report's visible text. `sizes` has each corpus' test set size."""

    def run(tables, sizes):
        write("train", "".join(f"w{n} ||| v{n}\n" for n in range(8)))
        for name, size in sizes.items():
            write(f"{name}.source", "".join(f"s {n}\n" for n in range(size)))
            write(f"{name}.new", "".join(f"a b c d {n}\n" for n in range(size)))
            write(f"{name}.old", "a b c d e\n" * size)
        outcome = cli("experiment", write("x.toml", HEAD + tables), "--out", tmp_path / "out")
        assert outcome.status == 0, outcome.err
        page = (tmp_path / "out" / "report.html").read_text("utf-8").partition("<main>")[2]
        return " ".join(outcome.out.split()), " ".join(re.sub("<.*?>", " ", page).split())

    return run


def test_domain_matrix_separates_different_test_sets_with_one_name(run_experiment):
    tables = 'test.t = ["{corpus}.source", "{corpus}.new"]\n'
    tables += "".join(f'corpus.{name}.train = "train"\n' for name in "abc")
    summary, page = run_experiment(tables, {"a": 5, "b": 7, "c": 5})
    # Corpora a and c have the same test set. BLEU of "old" is (4/5 * 3/4 * 2/3 * 1/2) ** 0.25.
    cell = "100.00 +33.13*"
    assert f"trained on t (a) t (b) a {cell} - b - {cell} c {cell} -" in summary
    assert "trained on t (a) 5 sentences t (b) 7 sentences a " in page


def test_test_set_size_is_reported(run_experiment):
    tables = 'corpus.a = { train = "train", test.t = ["a.source", "a.new"] }'
    summary, page = run_experiment(tables, {"a": 1234})
    assert "(sentences) 1,234" in summary
    assert "t 1,234 sentences old" in page


def test_sizes_give_a_learning_curve_with_the_baseline(run_experiment):
    tables = 'corpus.a = { train = "train", sizes = [8, 2], test.t = ["a.source", "a.new"] }'
    summary, page = run_experiment(tables, {"a": 5, "a-2": 5, "a-8": 5})
    assert "Learning curve of a on t: BLEU by training pairs" in summary
    assert "system 2 pairs 8 pairs old 66.87 66.87 new 100.00 +33.13* 100.00 +33.13*" in summary
    assert "8 pairs 5 sentences old 66.87 baseline 66.87 baseline new +33.13*" in page
    assert "test domain" not in summary + page


def test_learning_curve_is_plotted_on_a_log_scale(run_experiment, tmp_path):
    tables = 'corpus.a = { train = "train", sizes = [2, 4, 8], test.t = ["a.source", "a.new"] }'
    run_experiment(tables, dict.fromkeys(["a", "a-2", "a-4", "a-8"], 5))
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    plot = page.partition('<svg class="curves"')[2].partition("</svg>")[0]
    points = [tuple(map(float, p)) for p in re.findall(r'<circle cx="(.*?)%" cy="(.*?)%"', plot)]
    # The y axis goes from 100 at the top to 60, and the scores are 66.87 and 100.
    ticks = re.findall(r'dy="4">(\d+)<', plot)
    assert (ticks[0], ticks[-1]) == ("100", "60")
    assert points == [(x, y) for y in (82.81, 0) for x in (5, 50, 95)]
