"""The real default encoder, from every front end."""

import logging

import numpy as np
import pytest

pytest.importorskip("torch", reason="needs the extra 'encoder'")

from mosesplugin import Aligner, AlignSettings, align_corpus
from mosesplugin.adaptation.oov.known_words import KnownWord, KnownWords
from mosesplugin.align.aligner import align
from mosesplugin.align.encoder.embeddings import compute_hash_limit, hash_pairs
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.formats.links.reading import read_gold
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.runtime.errors import InputError

pytestmark = pytest.mark.usefixtures("default_encoder")

ENCODER = AlignSettings(encoder="default")
# Thirty pairs of the sample cannot teach that the noun and the adjective swap positions.
CROSSING = ["un", "caballo", "negro"], ["a", "black", "horse"]
CROSSED = [(0, 0), (1, 2), (2, 1)]


@pytest.fixture(scope="module")
def small(sample):
    return [[*side[:30], words] for side, words in zip(sample, CROSSING, strict=True)]


@pytest.fixture
def files(small, write):
    texts = ("".join(f"{' '.join(words)}\n" for words in side) for side in small)
    return list(map(write, ("c.es", "c.en"), texts))


def parse_last_links(text):
    return sorted(tuple(map(int, link.split("-"))) for link in text.splitlines()[-1].split())


def test_encoder_links_words_that_statistics_miss(small):
    assert not {*align_corpus(*small)[-1]} >= {*CROSSED}
    assert {*align_corpus(*small, settings=ENCODER)[-1]} >= {*CROSSED}
    assert align_corpus(*([words] for words in CROSSING), settings=ENCODER) == [CROSSED]


def test_encoder_lowers_dev_aer_even_with_static_vectors(shared):
    directory = shared / "data/xlwa/nl"
    bitext, gold = (
        read_bitext(directory / "dev.en", directory / "dev.nl"),
        read_gold(directory / "dev.align"),
    )
    statistical, static, contextual = (
        100 * score_alignment(gold, align(bitext, settings).select_links()).aer
        for settings in (None, ENCODER.changed(encoder_budget=0), ENCODER)
    )
    assert contextual < 6 and contextual < static < statistical - 2


def test_enciphered_side_disables_encoder(sample, caplog):
    cipher = str.maketrans("abcdefghijklmnopqrstuvwxyz", "qwertyuiopasdfghjklzxcvbnm")
    source, target = sample[0], [[word.translate(cipher) for word in row] for row in sample[1]]
    with caplog.at_level(logging.WARNING):
        links = align_corpus(source, target, settings=ENCODER.changed(encoder_budget=120))
    assert links == align_corpus(source, target)
    assert "it may not know one of the languages" in caplog.text


def test_budget_bounds_encoding_and_threads_change_nothing(sample, monkeypatch):
    from mosesplugin.align.encoder import embeddings

    contextual, real = [], embeddings.compute_contextual_vectors

    def record_sentences(encoder, subwords, text):
        contextual.extend(text)
        return real(encoder, subwords, text)

    monkeypatch.setattr(embeddings, "compute_contextual_vectors", record_sentences)
    monkeypatch.setattr(embeddings, "_CHUNK_COST", 2000)
    bitext, settings = Bitext.from_sentences(*sample), ENCODER.changed(encoder_budget=20)
    one = align(bitext, settings, threads=1).alignment.posteriors
    hashes = hash_pairs(bitext)
    selected = bitext.take(np.flatnonzero(hashes < compute_hash_limit(hashes, 20)))
    assert (
        sorted(contextual) == sorted([*selected.source, *selected.target]) and len(contextual) == 40
    )
    three = align(bitext, settings, threads=3).alignment.posteriors
    assert np.array_equal(one.probabilities, three.probabilities)


def test_odd_pairs_keep_their_lines():
    source = [["hola", "amigo"], [], ["l&apos;", "eau", "\u200b", "<s>"], ["sol", ","] * 280]
    target = [["hello", "friend"], ["alone"], ["the", "water"], ["sun"]]
    links = align_corpus(source, target, settings=ENCODER)
    assert links[:2] == [[(0, 0), (1, 1)], []] and (1, 1) in links[2] and len(links) == 4


@pytest.mark.parametrize("budget", [[], ["--encoder-budget", 12]], ids=["all", "budget"])
def test_saved_model_keeps_its_encoder(small, files, cli, write, tmp_path, budget):
    model = tmp_path / "model.npz"
    trained = cli("align", *files, "--encoder", "default", *budget, "--save-model", model).out
    assert cli("align", *files, "--model", model).out == trained
    rows = [f"{' '.join(a)} ||| {' '.join(b)}\n" for a, b in zip(*small, strict=True)]
    streamed = cli("align", write("later", "".join(rows[20:])), "--model", model)
    assert streamed.out.splitlines() == trained.splitlines()[20:]
    assert Aligner.load(model).align(*CROSSING) == parse_last_links(trained)
    statistical = cli("align", *files).out
    assert cli("align", *files, "--model", model, "--encoder", "none").out == statistical != trained


def test_saved_model_rejects_changed_encoder(small, monkeypatch, default_encoder):
    aligner = Aligner.train(*small, settings=ENCODER)
    changed = default_encoder._replace(digests=["other"])
    monkeypatch.setattr("mosesplugin.align.encoder.selection.load_encoder", lambda *_: changed)
    with pytest.raises(InputError, match="has changed since the model was trained"):
        aligner.align(*CROSSING)


def test_train_and_shims_use_encoder(files, cli, write, tmp_path):
    words = (
        f"-root-dir {tmp_path} -corpus {tmp_path}/c -f es -e en -last-step 3 -alignment posterior"
    )
    assert cli("train", *words.split(), "--encoder", "default").status == 0
    assert {*parse_last_links((tmp_path / "model/aligned.posterior").read_text())} >= {*CROSSED}
    write("mosesplugin.toml", 'encoder = "default"\n')
    corpus = write("pair", " ||| ".join(map(" ".join, CROSSING)) + "\n")
    outcome = cli("shims", "--stand-in-v1", "fast_align", tmp_path / "fast_align", "-i", corpus)
    assert parse_last_links(outcome.out) == CROSSED


def test_encoder_proposes_translations_of_unknown_words(default_encoder):
    from mosesplugin.adaptation.oov.encoder import NearestWords

    spanish = "casa agua libro mesa calle noche mano ciudad puerta sol luna pan leche niño rey mar"
    english = (
        "house water book table street night hand city door sun moon bread milk child king sea"
    )
    spanish, english = f"{spanish} rojo frío comer grande perro", f"{english} red cold eat big dog"
    pairs = zip(spanish.split(), english.split(), strict=True)
    known = KnownWords({word: KnownWord({target: 1.0}, 1) for word, target in pairs})
    candidates = NearestWords(default_encoder)(known, ["océano", "enorme"])
    assert [one.target for one in candidates if not one.features["lag"]] == ["sea", "big"]
