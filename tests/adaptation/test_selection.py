import math
from pathlib import Path

import numpy as np
import pytest

from mosesplugin.api.training import select_sentences
from mosesplugin.formats.moses.instance_weights import read_instance_weights
from mosesplugin.runtime.errors import InputError
from tests.translate import slow

# The sample has 270 pairs each of cooking, health and travel.
DOMAIN, CORPUS, COOKING_IN_CORPUS = slice(170), slice(170, None), 100


@pytest.fixture
def files(sample, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, side in zip(("es", "en"), sample, strict=True):
        for name, part in ("domain", DOMAIN), ("corpus", CORPUS):
            write(f"{name}.{language}", "".join(" ".join(words) + "\n" for words in side[part]))


@pytest.mark.parametrize("sides", [("source",), ("target",), ("source", "target")])
def test_in_domain_sentences_rank_first(sample, sides):
    texts = dict(zip(("source", "target"), sample, strict=True))
    domain = {f"domain_{side}": texts[side][DOMAIN] for side in sides}
    selection = select_sentences(*(side[CORPUS] for side in sample), keep=50, **domain)
    assert len(selection.selected) == 50
    assert np.count_nonzero(selection.selected < COOKING_IN_CORPUS) >= 25  # By chance, 8.


def test_difference_matches_worked_example():
    """Every discount is a fallback."""
    corpus, domain = slow.make_text("b", "b"), slow.make_text("a a b")
    selection = select_sentences(corpus, domain_source=domain, order=1, min_count=1)
    shared = 0.5 / 5  # Half the mass, among a, b, the word for rare ones, <unk> and </s>.
    general, in_domain = 0.5 / 2 + shared, 0.5 / 4 + shared
    assert selection.differences == pytest.approx([math.log2(general / in_domain)] * 2, abs=1e-5)
    assert selection.weights == pytest.approx([in_domain / (in_domain + general)] * 2, abs=1e-5)


def test_selection_skips_empty_sides_and_accepts_markers(caplog):
    source, target = slow.make_text("a <s>", "", "b", "a"), slow.make_text("x", "x", "y", "")
    domain = {
        "domain_source": slow.make_text("a <s> a <s>"),
        "domain_target": slow.make_text("x x"),
    }
    selection = select_sentences(source, target, keep=4, **domain)
    assert selection.selected.tolist() == [0, 2]
    assert selection.weights[[1, 3]].tolist() == [0.001, 0.001]
    assert not caplog.text


def test_select_writes_instance_weights_and_best_pairs(cli, files):
    line = "corpus.es corpus.en --domain domain.es domain.en -o weights --scores scores --keep 0.1"
    assert cli("select", *line.split(), "--selected", "best.es", "best.en").status == 0
    read_instance_weights("weights", 640)
    scores = np.loadtxt("scores")
    assert np.loadtxt("weights") == pytest.approx(1 / (1 + 2**scores), abs=1e-3)
    for language in "es", "en":
        lines = Path(f"corpus.{language}").read_text("utf-8").splitlines()
        best = [lines[n] for n in sorted(scores.argsort(kind="stable")[:64])]
        assert Path(f"best.{language}").read_text("utf-8").splitlines() == best


def test_single_side_scores_equal_monolingual_scores(cli, files):
    alone = cli("select", "corpus.en", "--monolingual", "--domain", "domain.en")
    assert len(alone.out.split()) == 640
    side = cli("select", "corpus.es", "corpus.en", "--side", "target", "--domain", "domain.en")
    assert side.out == alone.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--keep 5", "--keep needs --selected"),
        ("--keep 1.5 --selected a b", "no line count or fraction"),
        ("--selected a", "one file for each side"),
        ("--side source", "expected one file"),
        ("-o corpus.en", "also an input"),
    ],
)
def test_invalid_command_line_is_rejected(cli, files, flags, message):
    line = f"corpus.es corpus.en --domain domain.es domain.en {flags}"
    outcome = cli("select", *line.split())
    assert outcome.status == 1
    assert message in outcome.err


@pytest.mark.parametrize(("corpus", "domain"), [([["a"]], [[]]), ([[]], [["a"]]), ([["a"]], None)])
def test_empty_text_is_rejected(corpus, domain):
    with pytest.raises(InputError):
        select_sentences(corpus, domain_source=domain)
