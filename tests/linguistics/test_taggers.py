import numpy as np
import pytest

from mosesplugin.corpus.text import Text
from mosesplugin.formats.text import read_text
from mosesplugin.linguistics import taggers
from mosesplugin.linguistics.taggers import annotate_from_factors
from mosesplugin.runtime.errors import InputError


def test_missing_extra_error_names_install_command(monkeypatch):
    monkeypatch.setattr(taggers, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'fugashi.* unidic-lite"):
        taggers.tag_with_fugashi(Text.from_sentences([["猫"]]))


def test_fugashi_projects_onto_input_tokens():
    pytest.importorskip("fugashi", reason="the fugashi extra is not installed")
    tokens = [["猫", "が", "\u3000", "食べた", "。"], [], ["東京", "へ", "行", "っ", "た"]]
    annotation = taggers.tag_with_fugashi(Text.from_sentences(tokens))
    assert annotation.tag_set == "unidic"
    assert annotation.lemmas.words(0)[3] == "食べる"
    assert annotation.lemmas.words(2) == ["東京", "へ", "行く", "っ", "た"]


def test_fugashi_agrees_with_mecab_on_kyoto(shared):
    pytest.importorskip("fugashi", reason="the fugashi extra is not installed")
    path = shared / "data/kyoto/factored/domains/dev-HST.ja.gz"
    real = annotate_from_factors(read_text(path), path)
    assert np.mean(taggers.tag_with_fugashi(real.words).universal == real.universal) > 0.98


def test_spacy_keeps_the_tokens(tmp_path):
    spacy = pytest.importorskip("spacy", reason="the spacy extra is not installed")
    pipeline = spacy.blank("en")
    ruler = pipeline.add_pipe("attribute_ruler")
    ruler.add([[{"ORTH": "don't"}]], {"LEMMA": "do", "TAG": "VBP", "POS": "AUX"})
    ruler.add([[{"ORTH": "ice-caps"}]], {"LEMMA": "ice-cap", "TAG": "NNS", "POS": "NOUN"})
    pipeline.to_disk(tmp_path)
    words = Text.from_sentences([["ice-caps", "don&apos;t"], []])
    assert list(taggers.tag_with_spacy(words, str(tmp_path)).lemma_tags) == [
        ["ice-cap/NNS", "do/VBP"],
        [],
    ]
    with pytest.raises(InputError, match="python -m spacy download xx_absent"):
        taggers.tag_with_spacy(words, "xx_absent")
