"""`prepare`, `annotate` and `retokenize` from Python give what the commands give."""

import pytest

from mosesplugin.api.corpora import annotate_text, prepare_corpus, prepare_text
from mosesplugin.api.links import retokenize_links
from mosesplugin.linguistics.settings import AnnotateSettings
from mosesplugin.linguistics.tokenization.settings import PrepareSettings, RetokenizeSettings
from mosesplugin.runtime.errors import InputError

OLD, NEW = ([["a", "bc"]], [["x"]]), ([["ab", "c"]], [["x"]])


def test_prepare_corpus_takes_a_file_or_strings(write, tmp_path):
    settings = PrepareSettings(tokenize=["fr", None], escape=True)
    outputs = tmp_path / "fr", tmp_path / "en"
    path = write("c", "en,fr\nthe water,l'eau\n")
    prepared = prepare_corpus(path, None, settings, output=outputs, languages=("fr", "en"))
    assert prepared == prepare_corpus(["l'eau"], ["the\nwater"], settings)
    assert [path.read_text() for path in outputs] == ["l&apos; eau\n", "the water\n"]


def test_prepare_text_drops_inner_byte_order_marks():
    assert prepare_text(["a \ufeff b\ufeffc\ufeff", "\ufeff"]) == [["a", "bc"], []]


def test_annotate_text_returns_candidates_without_output(write):
    settings = AnnotateSettings(dictionaries=write("d", "ice cream\thelado\n"))
    [sentence] = annotate_text([["an", "ice", "cream"]], settings)
    assert (sentence.candidates, sentence.chunks) == ([((1, 2), ("helado",))], [])


def test_retokenize_links_takes_lists_and_files(write):
    settings = RetokenizeSettings(one_based=True, swap_links=True)
    assert retokenize_links([[(1, 2)]], OLD, NEW, settings).sure == [[(0, 0), (1, 0)]]
    carried = retokenize_links(write("gold", "0-0 1?0\n"), write("old", "a bc ||| x\n"), NEW)
    assert carried == ([[(0, 0)]], [[(0, 0), (1, 0)]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prepare_corpus(["a"]), "target sentences are missing"),
        (lambda: prepare_corpus(["a"], ["b", "c"]), "1 source sentences but 2"),
        (lambda: prepare_corpus(["a"], ["b"], output="ab"), "two files"),
        (lambda: prepare_text(["a"], PrepareSettings(clean=(1, 9))), "parallel corpus"),
        (lambda: retokenize_links([[(2, 0)]], OLD, NEW), "pair 1 has a link outside"),
        (lambda: retokenize_links([[], []], OLD, NEW), "2 pairs have links"),
        (lambda: retokenize_links([[]], OLD, ([["d"]], [["x"]])), "the new source, line 1"),
    ],
)
def test_text_jobs_reject_invalid_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()
