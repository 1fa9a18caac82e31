import random
from dataclasses import replace

import numpy as np
import pytest

from mosesplugin.corpus.text import Text
from mosesplugin.runtime.errors import InputError
from mosesplugin.translate import search as search_module
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.settings import Search
from tests.translate.slow import ToySystem, generate_sentences, make_text

REORDERINGS = [
    [],
    ["wbe-msd-bidirectional-fe"],
    ["hier-mslr-bidirectional-fe"],
    ["phrase-monotonicity-forward-f"],
    ["wbe-leftright-backward-fe", "hier-msd-forward-fe"],
]


@pytest.mark.parametrize("limit", [-1, 0, 2, 3])
@pytest.mark.parametrize("variant", range(len(REORDERINGS)))
def test_wide_search_equals_exhaustive_search(tmp_path, variant, limit):
    seed = 10 * variant + limit + 1
    toy = ToySystem.make(tmp_path, seed, REORDERINGS[variant], scores=1 + seed % 7)
    rng = random.Random(seed)
    lengths = [1, 3, 4, 4 if limit < 0 else 6]
    text = Text.from_sentences(rng.choices("abcde", k=length) for length in lengths)
    decoder = Decoder(toy.ini, [text])
    derivations = [toy.enumerate_derivations(words, limit) for words in text]
    for cubes in (False, True):
        search = Search(cubes, 10**6, 10**6, 0, limit)
        for count, distinct in [(1, False), (30, False), (8, True)]:
            n_best = decoder.n_best(text, count, None, search, 1, distinct)
            for sentence, expected in enumerate(derivations):
                check_list(n_best, sentence, expected, count, distinct)


def check_list(n_best, sentence, expected, count, distinct):
    entries = range(*n_best.offsets[sentence : sentence + 2])
    scores = [score for score, _, _ in expected]
    if distinct:
        scores = sorted({tuple(words): s for s, words, _ in expected[::-1]}.values(), reverse=True)
        assert len({tuple(n_best.translations.words(entry)) for entry in entries}) == len(entries)
    assert n_best.scores[entries] == pytest.approx(scores[:count], abs=1e-3)
    for entry in entries:
        output = n_best.translations.words(entry)
        rows = [
            [value for name in n_best.layout for value in features[name]]
            for _, words, features in expected
            if words == output
        ]
        assert np.abs(rows - n_best.features[entry]).max(axis=1).min() < 1e-3


@pytest.mark.parametrize("cubes", [False, True])
def test_results_do_not_depend_on_threads_or_capacity(tmp_path, monkeypatch, cubes):
    toy = ToySystem.make(tmp_path, 1, ["hier-msd-bidirectional-fe"])
    text = Text.from_sentences(generate_sentences(random.Random(1), "abcde", 60, 14))
    decoder, search = Decoder(toy.ini, [text]), Search(cubes, stack=20, pop_limit=50)
    first = decoder.n_best(text, 20, None, search, threads=1)
    monkeypatch.setattr(search_module, "_INITIAL_CAPACITY", 1)
    second = decoder.n_best(text, 20, None, search, threads=3)
    assert list(first.translations) == list(second.translations)
    assert np.array_equal(first.features, second.features)
    assert list(decoder.translate(text, None, search)) == list(first.get_best_translations())


@pytest.mark.parametrize("cubes", [False, True])
@pytest.mark.parametrize("limit", [-1, 1, 6])
def test_narrowest_search_covers_every_word(tmp_path, cubes, limit):
    toy = ToySystem.make(tmp_path, 2)
    text = make_text(" ".join(f"unknown{number}" for number in range(90)))
    weights, search = {"Distortion0": [-1]}, Search(cubes, 1, 1, 1, limit)
    [words] = Decoder(toy.ini, [text]).translate(text, weights, search)
    assert sorted(words) == sorted(text.words(0))


def test_table_limit_ranks_with_lm_estimate(tmp_path):
    toy, text = ToySystem.make(tmp_path, 3, [], scores=1), make_text("a")
    (tmp_path / "table").write_text("a ||| unseen ||| 0.51\na ||| p ||| 0.5\n")
    features = [
        replace(feature, attributes=feature.attributes | {"table-limit": "1"})
        if feature.name == "TranslationModel0"
        else feature
        for feature in toy.ini.features
    ]
    decoder = Decoder(replace(toy.ini, features=features), [text])
    for weight, expected in [(1, "p"), (0, "unseen")]:
        n_best = decoder.n_best(text, 5, {"LM0": [weight], "TranslationModel0": [1]})
        assert list(n_best.translations) == [[expected]]


def test_decoder_rejects_unloaded_text(tmp_path):
    text = make_text("a e e b")
    decoder = Decoder(ToySystem.make(tmp_path, 4).ini, [text])
    with pytest.raises(InputError, match="not loaded for this text"):
        decoder.translate(make_text("c"))
