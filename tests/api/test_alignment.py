import subprocess
import sys

import pytest

import mosesplugin
from mosesplugin import Aligner, InputError, align_corpus, extract_phrases, score_links, symmetrize


def test_public_names_exist_and_import_is_light():
    assert all(getattr(mosesplugin, name).__doc__ for name in mosesplugin.__all__)
    code = "import sys, mosesplugin; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_public_functions_do_not_import_other_jobs():
    names = "Aligner, Translator, score_links, prepare_text, train_model, register_aligner"
    code = f"import sys; from mosesplugin import {names}; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in modules
    assert not {"jinja2", "sacrebleu", "torch"} & set(modules)


def test_errors_have_public_types_and_name_keywords(tmp_path):
    with pytest.raises(mosesplugin.SettingsError, match="min_votes= exceeds"):
        mosesplugin.combine_links([[[(0, 0)]], [[(0, 0)]]], min_votes=3)
    with pytest.raises(mosesplugin.FormatError):
        score_links([[]], [[(0, 0)]], [[], []])
    with pytest.raises(mosesplugin.FileAccessError):
        mosesplugin.read_corpus(tmp_path / "absent")


def test_align_corpus_matches_the_command(cli, write):
    path = write("corpus.tsv", "la casa\tthe house\r\nla\xa0x casa roja\tthe red house\r\n")
    source, target = mosesplugin.read_corpus(path)
    assert source[1] == ["la\xa0x", "casa", "roja"]
    written = [" ".join(f"{i}-{j}" for i, j in row) for row in align_corpus(source, target)]
    assert written == cli("align", path).out.splitlines()


def test_aligner_entry_points_give_the_same_links(sample, tmp_path):
    expected = align_corpus(*sample)
    Aligner.train(*sample).save(tmp_path / "model")
    aligner = Aligner.load(tmp_path / "model")
    assert aligner.align_corpus(*sample) == expected
    for source, target, links in list(zip(*sample, expected, strict=True))[::20]:
        assert aligner.align(source, target) == links
        assert [
            link for link, p in aligner.probabilities(source, target).items() if p > 0.42
        ] == links
    assert aligner.align([], ["a"]) == aligner.align_corpus([], []) == []
    good, empty = aligner.score_pairs([sample[0][0], []], [sample[1][0], []])
    assert good > 0.5 > empty


def test_symmetrize_joins_link_lists():
    forward, reverse = [[(0, 0), (0, 1), (3, 3)]], [[(0, 0)]]
    assert symmetrize(forward, reverse, "intersect") == [[(0, 0)]]
    assert symmetrize(forward, reverse, "grow-diag") == [[(0, 0), (0, 1)]]
    assert symmetrize(forward, reverse) == forward


def test_score_links_counts_sure_and_possible_links():
    score = score_links([[(0, 0), (1, 1), (2, 2)]], sure=[[(0, 0), (3, 3)]], possible=[[(1, 1)]])
    assert (score.precision, score.recall, score.aer) == (2 / 3, 1 / 2, 2 / 5)


def test_extract_phrases_yields_scored_pairs():
    pairs = extract_phrases([["a", "b"], ["a"]], [["y", "x"], ["z"]], [[(0, 1), (1, 0)], [(0, 0)]])
    scores = {(" ".join(pair.source), " ".join(pair.target)): pair.scores[2] for pair in pairs}
    assert scores == {("a", "x"): 0.5, ("a", "z"): 0.5, ("b", "y"): 1, ("a b", "y x"): 1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: align_corpus(["a b"], ["c d"]), "list of tokens"),
        (lambda: align_corpus([["a b"]], [["c"]]), "no token"),
        (lambda: align_corpus([["a"]], []), "1 source sentences but 0"),
        (lambda: align_corpus([], []), "nothing to align"),
        (lambda: align_corpus([["a"]], [["b"]], method="giza"), "unknown aligner"),
        (lambda: align_corpus([["a"]], [["b"]], heuristic="grow-fast"), "unknown heuristic"),
        (lambda: list(extract_phrases([["a"]], [["b"]], [[(1, 1)]])), "count from 1"),
        (lambda: Aligner.load("no such model"), "no such file"),
    ],
)
def test_invalid_arguments_raise_input_error(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_single_pair_links_match_corpus_links(sample):
    source, target = ([*side[:150], [], ["nunca"]] for side in sample)
    aligner = Aligner.train(*(side[100:] for side in sample))
    together = aligner.align_corpus(source, target)
    assert [aligner.align(*pair) for pair in zip(source, target, strict=True)] == together
    assert sum(map(len, together)) > 1000
    for wrong in ["two words"], [""], [7]:
        with pytest.raises(InputError):
            aligner.align(wrong, ["word"])
