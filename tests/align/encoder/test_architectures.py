"""Encoders of other architectures, other library versions, the hub's cache, and threads."""

import hashlib
import shutil
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mosesplugin import Aligner, AlignSettings
from mosesplugin.align.encoder import loading
from mosesplugin.align.encoder.loading import load_encoder
from mosesplugin.runtime.errors import InputError

BERT_SIZES = {
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "intermediate_size": 16,
}
T5_SIZES = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 2, "num_heads": 2}
MARIAN_SIZES = {"d_model": 16, "encoder_layers": 2, "decoder_layers": 1, "pad_token_id": 0}
CORPUS = [["la", "casa"], ["la", "mesa"]], [["the", "house"], ["the", "table"]]


@pytest.fixture
def save_model(transformers, toy_directory, tmp_path):
    """Save a model with random weights and the toy tokenizer in tmp_path, and return it."""

    def save(class_name, **settings):
        model_class = getattr(transformers, class_name)
        model = model_class(model_class.config_class(vocab_size=64, **settings)).eval()
        model.save_pretrained(tmp_path)
        transformers.AutoTokenizer.from_pretrained(toy_directory).save_pretrained(tmp_path)
        return model

    return save


@pytest.mark.parametrize(
    ("class_name", "settings"),
    [
        ("T5EncoderModel", T5_SIZES),
        ("MT5EncoderModel", T5_SIZES),
        ("T5ForConditionalGeneration", T5_SIZES),
        ("MarianMTModel", MARIAN_SIZES | {"decoder_start_token_id": 0}),
        ("XLNetModel", {"d_model": 16, "n_layer": 2, "n_head": 2, "d_inner": 16}),
        ("BertModel", BERT_SIZES | {"return_dict": False}),
    ],
)
def test_hidden_states_match_the_saved_model(save_model, tmp_path, class_name, settings):
    import torch

    model = save_model(class_name, **settings)
    model = model if class_name in ("XLNetModel", "BertModel") else model.get_encoder()
    encoder, ids = load_encoder(str(tmp_path), 2), torch.tensor([[2, 20, 30, 3]])
    with torch.inference_mode():
        states = encoder.compute_hidden_states(ids, torch.ones_like(ids))
        assert torch.allclose(states, model(input_ids=ids)[0], atol=1e-5)
    assert 500 < encoder.max_subwords < 512


@pytest.mark.parametrize("class_name", ["XmodModel", "DPRQuestionEncoder"])
def test_forward_error_names_the_encoder_before_training(
    save_model, tmp_path, cli, write, class_name
):
    save_model(class_name, **BERT_SIZES)
    outcome = cli("align", write("corpus", "a ||| b\n"), "--encoder", tmp_path)
    assert outcome.status == 1 and f"cannot run the encoder {tmp_path}" in outcome.err
    assert "aligning" not in outcome.err


def reorder_embeddings(monkeypatch, model):
    """Register the embeddings as another version of transformers might."""
    embeddings_class = type(model.embeddings)
    initialize = embeddings_class.__init__

    def initialize_reordered(self, config):
        initialize(self, config)
        for name in "position_embeddings", "word_embeddings":
            self._modules[name] = self._modules.pop(name)

    monkeypatch.setattr(embeddings_class, "__init__", initialize_reordered)
    loading._load_cached.cache_clear()


def test_digest_ignores_parameter_order(save_model, tmp_path, monkeypatch):
    model = save_model("XLMRobertaModel", **BERT_SIZES)
    digest = load_encoder(str(tmp_path)).digests[0]
    reorder_embeddings(monkeypatch, model)
    assert load_encoder(str(tmp_path)).digests[0] == digest
    save_model("XLMRobertaModel", **BERT_SIZES)
    loading._load_cached.cache_clear()
    assert digest not in load_encoder(str(tmp_path)).digests


@pytest.mark.parametrize("is_reordered", [False, True])
def test_model_with_the_digest_of_release_0_2_opens(
    save_model, tmp_path, monkeypatch, is_reordered
):
    model = save_model("XLMRobertaModel", **BERT_SIZES)

    def compute_released_digest(model):
        samples = (one.detach().flatten()[:256].numpy().tobytes() for one in model.parameters())
        return [hashlib.sha256(b"".join(samples)).hexdigest()[:16]]

    with monkeypatch.context() as patch:
        patch.setattr(loading, "_compute_digests", compute_released_digest)
        aligner = Aligner.train(*CORPUS, settings=AlignSettings(encoder=str(tmp_path)))
        expected = aligner.align(CORPUS[0][0], CORPUS[1][0])
        aligner.save(tmp_path / "model.npz")
    loading._load_cached.cache_clear()
    if is_reordered:
        reorder_embeddings(monkeypatch, model)
    assert Aligner.load(tmp_path / "model.npz").align(CORPUS[0][0], CORPUS[1][0]) == expected
    assert loading._load_cached.cache_info().currsize == 1


def test_cached_encoder_loads_without_network(toy_directory, tmp_path, monkeypatch):
    repository = tmp_path / "models--example--toy"
    shutil.copytree(toy_directory, repository / "snapshots" / ("1" * 40))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("1" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("a network request"))
    assert load_encoder("example/toy").digests == load_encoder(str(toy_directory)).digests


def test_unsupported_torch_version_is_named(transformers, toy_directory, monkeypatch):
    monkeypatch.setattr("transformers.utils.is_torch_available", lambda: False)
    loading._load_cached.cache_clear()
    with pytest.raises(InputError, match=r"does not support torch \d.*pip install --upgrade torch"):
        load_encoder(str(toy_directory))


def test_concurrent_calls_load_once(toy_directory):
    loading._load_cached.cache_clear()
    barrier = threading.Barrier(4)

    def load_after_barrier(_):
        barrier.wait()
        return load_encoder(str(toy_directory))

    with ThreadPoolExecutor(4) as pool:
        encoders = list(pool.map(load_after_barrier, range(4)))
    assert len(set(map(id, encoders))) == 1


def test_overlapping_calls_restore_torch_thread_count(transformers):
    import torch

    from mosesplugin.align.encoder.embeddings import use_single_torch_thread

    torch.set_num_threads(2)
    first, second = use_single_torch_thread(), use_single_torch_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert torch.get_num_threads() == 1
    second.__exit__(None, None, None)
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("prefix_length", [40, 300])
def test_sentence_vector_covers_complete_unspaced_sentence(toy_directory, prefix_length):
    from mosesplugin.align.sentences.encoder import compute_sentence_vectors

    prefix = "abcde" * (prefix_length // 5)
    vectors = compute_sentence_vectors(str(toy_directory), [prefix + "xyz", prefix + "qrs"], 1)
    assert not np.allclose(*vectors, atol=1e-3)
