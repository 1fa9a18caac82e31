import pytest

from mosesplugin.align.encoder.loading import load_encoder
from mosesplugin.runtime.errors import InputError

LETTERS = "abcdefghijklmnopqrstuvwxyz"


@pytest.fixture(scope="session")
def transformers():
    pytest.importorskip("torch", reason="needs the extra 'encoder'")
    return pytest.importorskip("transformers", reason="needs the extra 'encoder'")


@pytest.fixture
def default_encoder(transformers):
    """The real model, which the first run downloads."""
    try:
        return load_encoder("default")
    except InputError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def toy_directory(transformers, tmp_path_factory):
    """A BERT with random weights, whose subwords are letters, and whose window is 20."""
    import torch

    directory = tmp_path_factory.mktemp("encoders") / "toy"
    subwords = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"&[]-'", *LETTERS]
    subwords += [f"##{letter}" for letter in LETTERS]
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=len(subwords),
        hidden_size=16,
        num_hidden_layers=3,
        num_attention_heads=2,
        intermediate_size=16,
        max_position_embeddings=24,
    )
    transformers.BertModel(config).save_pretrained(directory)
    (directory / "vocab.txt").write_text("".join(f"{piece}\n" for piece in subwords))
    return directory
