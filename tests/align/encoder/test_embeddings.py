"""From tokens to vectors and cosines, with a toy encoder."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("torch", reason="needs the extra 'encoder'")

from mosesplugin.align.agreement.model import Calibration
from mosesplugin.align.encoder.embeddings import (
    compute_hash_limit,
    hash_pairs,
    iter_windows,
    tokenize_words,
)
from mosesplugin.align.encoder.loading import load_encoder
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text


@pytest.fixture
def toy(toy_directory):
    return load_encoder(str(toy_directory))


def format_subwords(encoder, word):
    return "".join(
        encoder.tokenizer.convert_ids_to_tokens(tokenize_words(encoder, [word]).ids.tolist())
    )


@pytest.mark.parametrize(
    ("word", "subwords"),
    [
        ("&apos;s", "'s"),
        ("&amp;", "&"),
        ("@-@", "-"),
        ("un@@", "u##n"),
        ("▁un", "u##n"),
        ("[SEP]", "[s##e##p]"),
        ("\u200b", "[UNK]"),
        ("a" * 5000, "a" + "##a" * 23),
    ],
    ids=range(8),
)
def test_every_token_has_subwords(toy, word, subwords):
    assert format_subwords(toy, word) == subwords


@given(st.integers(0, 5), st.integers(1, 90), st.integers(1, 30))
def test_windows_cover_each_subword_once_with_context(start, length, size):
    stop, covered = start + length, []
    for window in iter_windows(start, stop, size):
        assert start <= window.start and window.stop <= stop
        assert window.stop - window.start == min(size, length)
        assert window.first - window.start >= min(size // 4, window.first - start)
        assert window.stop - window.last >= min(size // 4, stop - window.last)
        covered += range(window.first, window.last)
    assert covered == list(range(start, stop))


def test_vectors_match_transformers_per_sentence(toy, toy_directory, transformers):
    import torch

    from mosesplugin.align.encoder.embeddings import (
        compute_contextual_vectors,
        compute_static_vectors,
    )

    model = transformers.AutoModel.from_pretrained(toy_directory).eval()

    def encode_directly(words):
        inputs = toy.tokenizer(words, is_split_into_words=True, return_tensors="pt")
        states = model(**inputs, output_hidden_states=True).hidden_states[2][0].detach()
        word_ids = torch.tensor([-1 if word is None else word for word in inputs.word_ids()])
        return torch.stack([states[word_ids == k].mean(dim=0) for k in range(len(words))])

    short, long = [["the", "black", "cat"], ["a"]], [*"abcdefghijklmnopqrstuvwxyz"]
    text = Text.from_sentences([*short, long])
    subwords = tokenize_words(toy, text.vocabulary.words)
    expected = [
        *map(encode_directly, short),
        encode_directly(long[:20])[:15],
        encode_directly(long[6:])[9:],
    ]
    torch.testing.assert_close(compute_contextual_vectors(toy, subwords, text), torch.cat(expected))
    table, cat = model.get_input_embeddings().weight.detach(), toy.tokenizer("cat")["input_ids"]
    static = compute_static_vectors(toy, tokenize_words(toy, ["a", "cat"]))
    torch.testing.assert_close(static[1], table[cat[1:-1]].mean(dim=0))


def test_cosines_gaps_and_weights_match_worked_example(transformers):
    import torch

    from mosesplugin.align.encoder.embeddings import Cosines, TokenVectors

    bitext = Bitext.from_sentences([["a"], ["a", "b"]], [["x"], ["x", "y"]])
    source = TokenVectors(torch.tensor([[3.0, 1], [1, 2]]), torch.tensor([0, 0, 1]))
    target = TokenVectors(torch.tensor([[3.0, 2], [1, 0]]), torch.tensor([1, 0, 1]))
    calibration = Calibration(np.float32([[1, 1], [0, 0]]), np.float32([[1, 0], [0, 2]]), 1, ())
    cosines = Cosines.from_vectors(bitext, (source, target), calibration)
    np.testing.assert_allclose(cosines.values, [1, 0.6, 1, 0.8, 0], atol=1e-6)
    gaps = [[0, 0.4, 0, 0, 0.8], [0, 0.2, 0, 0, 1]]
    np.testing.assert_allclose(cosines.compute_gaps(), gaps, atol=1e-6)
    fractions = [[1, 0.25, 0.75, 0.5, 0.5], [1, 0.5, 0.75, 0.5, 0.25]]
    np.testing.assert_allclose(cosines.normalize_weights(np.float32([2, 1, 3, 1, 1])), fractions)
    assert cosines.locate_links(Links.from_pairs([[], [(1, 0)]])).tolist() == [3]


def test_budget_selection_depends_only_on_pair(sample):
    bitext = Bitext.from_sentences(*sample)
    hashes = hash_pairs(bitext)
    for budget in 0, 1, 50, len(bitext):
        assert np.count_nonzero(hashes < compute_hash_limit(hashes, budget)) == budget
    later = Bitext.from_sentences(*(side[:9:-1] for side in sample))
    assert hash_pairs(later.swapped()).tolist() == hashes[:9:-1].tolist()
    repeated = hashes.repeat(3)
    assert np.count_nonzero(repeated < compute_hash_limit(repeated, 50)) == 48
