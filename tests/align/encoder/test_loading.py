"""Loading an encoder, and what the user is told when that fails. Nothing here needs a network."""

import json
import re
import shutil

import pytest

from mosesplugin import AlignSettings, align_corpus
from mosesplugin.align.encoder.loading import load_encoder
from mosesplugin.pipeline.cache_keys import compute_alignment_key
from mosesplugin.runtime.errors import InputError


@pytest.fixture
def directory(toy_directory, tmp_path):
    return shutil.copytree(toy_directory, tmp_path / "copy")


def update_config(directory, **values):
    path = directory / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | values))


def test_only_used_layers_are_loaded(toy_directory):
    encoder = load_encoder(str(toy_directory))
    assert encoder.layer == len(encoder.model.encoder.layer) == 2
    assert (encoder.prefix_ids, encoder.suffix_ids, encoder.max_subwords) == ([2], [3], 20)
    assert load_encoder(str(toy_directory), 3).digests[0] not in encoder.digests
    with pytest.raises(InputError, match="has only 3 layers, not 4"):
        load_encoder(str(toy_directory), 4)


def test_offline_error_explains_manual_download(transformers, monkeypatch, tmp_path):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(InputError, match="on another machine and give encoder='DIR'"):
        load_encoder("google-bert/bert-base-multilingual-cased")


@pytest.mark.parametrize("missing", ["config.json", "model.safetensors", "vocab.txt"])
def test_directory_with_missing_file_is_rejected(directory, missing):
    (directory / missing).unlink()
    with pytest.raises(InputError, match=f"encoder {directory}"):
        load_encoder(str(directory))


def test_path_is_never_looked_up_on_hub(transformers):
    with pytest.raises(InputError, match="is not a directory"):
        load_encoder("./nowhere")


def test_weights_without_layer_are_rejected(directory):
    update_config(directory, num_hidden_layers=12)
    with pytest.raises(InputError, match=r"its weights lack encoder\.layer\.3"):
        load_encoder(str(directory))


def test_remote_code_is_never_run(directory):
    marker = directory / "ran"
    (directory / "own.py").write_text(f"open({str(marker)!r}, 'w').close()\n")
    update_config(directory, auto_map={"AutoConfig": "own.Config", "AutoModel": "own.Model"})
    assert type(load_encoder(str(directory), 1).model).__name__ == "BertModel"
    update_config(directory, model_type="own")
    with pytest.raises(InputError, match="needs code from its own repository"):
        load_encoder(str(directory))
    assert not marker.exists()


def test_incompatible_encoder_settings_are_rejected(cli, write):
    with pytest.raises(InputError, match="incompatible with aligner='hmm'"):
        AlignSettings(aligner="hmm", encoder="default")
    with pytest.raises(InputError, match="encoder_budget= needs encoder="):
        align_corpus([["a"]], [["b"]], settings=AlignSettings(encoder_budget=0))
    links = "--links", write("links", "0-0\n")
    outcome = cli("align", write("corpus", "a ||| b\n"), *links, "--encoder", "default")
    assert re.search("--links (is incompatible|cannot go) with --encoder", outcome.err)


def test_relative_directory_is_resolved_and_keyed_by_content(directory, tmp_path):
    def resolve_settings(name):
        return AlignSettings(encoder=name).map_paths(lambda path: str(tmp_path / path))

    assert [resolve_settings(name).encoder for name in ("default", "owner/model", "copy")] == [
        "default",
        "owner/model",
        str(directory),
    ]
    for name in "same", "other":
        shutil.copytree(directory, tmp_path / name)
    update_config(tmp_path / "other", layer_norm_eps=1)
    copy, same, other = (
        compute_alignment_key(resolve_settings(name)) for name in ("copy", "same", "other")
    )
    assert copy == same != other
