"""Loading an encoder from Hugging Face or a directory, up to the layer whose vectors are used."""

import hashlib
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib.metadata import version
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

from mosesplugin.align.methods import check_encoder, is_encoder_directory, resolve_encoder_name
from mosesplugin.runtime.errors import InputError, Setting, SettingsError
from mosesplugin.runtime.progress import log

# Words and their translations are closest at about two thirds of the depth. The default model's
# layer was chosen on dev links. That model is recognized by its depth, width and vocabulary size,
# since a copy in a directory has another name.
_LAYER_FRACTION, _LAYER_BY_SHAPE = 2 / 3, {(12, 384, 250037): 7}
_MAX_SUBWORDS = 512
_MAX_PERMUTED_PARAMETERS = 5
# from_pretrained patches process-wide state of torch and transformers while it runs.
_LOAD_LOCK = threading.Lock()


class Encoder(NamedTuple):
    """`model` ends at `layer`, and takes up to `max_subwords` between its special tokens.

    `digests` identify the weights. A new model stores the first, and any of them is a match.
    """

    name: str
    layer: int
    tokenizer: Any
    model: Any
    prefix_ids: list[int]
    suffix_ids: list[int]
    max_subwords: int
    digests: list[str]

    def compute_hidden_states(self, ids: Any, mask: Any) -> Any:
        """Return (rows, positions, dimensions) on the CPU, for a batch of subword `ids`."""
        device = self.model.device
        try:
            output = self.model(input_ids=ids.to(device), attention_mask=mask.to(device))
            return output.last_hidden_state.cpu().reshape(*ids.shape, self.model.config.hidden_size)
        except Exception as error:  # Each architecture raises its own types.
            cause = _summarize_error(error)
            raise SettingsError(f"cannot run the encoder {self.name}: {cause}") from None


def load_encoder(name: str, layer: int | None = None) -> Encoder:
    """Return the encoder `name`, on a GPU if there is one. No code from its repository is run."""
    check_encoder(name)
    with _LOAD_LOCK:
        return _load_cached(resolve_encoder_name(name), layer)


@lru_cache(1)
def _load_cached(name: str, layer: int | None) -> Encoder:
    import torch

    log.info("loading the encoder %s", name)
    try:
        with _disable_library_logging():
            tokenizer, model, layer = _read_cache_or_hub(name, layer)
        # The options of tokenize_words, so that concurrent calls never reconfigure the tokenizer.
        probe = tokenizer("a", return_special_tokens_mask=True, split_special_tokens=True)
        ids, special = probe["input_ids"], probe["special_tokens_mask"]
        prefix_ids, suffix_ids = ids[: special.index(0)], ids[len(ids) - special[::-1].index(0) :]
    except InputError:
        raise
    except Exception as error:  # Each library raises its own types.
        raise SettingsError(*_describe_load_error(name, error)) from None
    # RoBERTa keeps two of its positions for padding. None, 0 and -1 stand for no limit.
    positions = (getattr(model.config, "max_position_embeddings", None) or 0) - 2
    limits = positions, tokenizer.model_max_length, _MAX_SUBWORDS
    capacity = int(min(limit for limit in limits if limit > 0)) - len(prefix_ids + suffix_ids)
    if capacity < 1:
        raise SettingsError(f"the encoder {name} has no position left between its special tokens")
    digests, model = _compute_digests(model), model.to(_choose_device()).eval()
    encoder = Encoder(name, layer, tokenizer, model, prefix_ids, suffix_ids, capacity, digests)
    with torch.inference_mode():  # A model that cannot run fails before any training.
        encoder.compute_hidden_states(torch.tensor([ids]), torch.ones(1, len(ids)).long())
    return encoder


def _read_cache_or_hub(name: str, layer: int | None) -> tuple[Any, Any, int]:
    """A complete snapshot in the Hugging Face cache is read as a directory, with no request."""
    from huggingface_hub import try_to_load_from_cache
    from transformers.utils import is_torch_available

    if not is_torch_available():
        raise SettingsError(
            f"transformers {version('transformers')} does not support torch {version('torch')}; "
            "run: pip install --upgrade torch"
        )
    path = None if is_encoder_directory(name) else try_to_load_from_cache(name, "config.json")
    if isinstance(path, str):
        try:
            return _read_pretrained(name, str(Path(path).parent), layer)
        except InputError:
            raise
        except Exception as error:
            log.info("the cached copy is incomplete (%s); asking the hub", _summarize_error(error))
    return _read_pretrained(name, name, layer)


def _read_pretrained(name: str, location: str, layer: int | None) -> tuple[Any, Any, int]:
    from transformers import AutoConfig, AutoModel, AutoTokenizer

    options = {"trust_remote_code": False}
    config = AutoConfig.from_pretrained(location, **options)
    layers = config.num_hidden_layers
    shape = layers, config.hidden_size, config.vocab_size
    layer = layer or _LAYER_BY_SHAPE.get(shape) or max(round(layers * _LAYER_FRACTION), 1)
    if layer > layers:
        raise SettingsError(f"the encoder {name} has only {layers} layers, not {layer}")
    tokenizer = AutoTokenizer.from_pretrained(location, **options)
    if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
        raise ValueError("it has no tokenizer")
    config.num_hidden_layers, config.return_dict = layer, True
    model, report = AutoModel.from_pretrained(
        location, config=config, weights_only=True, output_loading_info=True, **options
    )
    # The pooler and the decoder are never run, and sinusoidal position tables are computed.
    computed = [key for key, one in model.named_modules() if "Sinusoidal" in type(one).__name__]
    optional = tuple(f"{prefix}." for prefix in ["decoder", *computed])
    keys = (key.removeprefix(f"{model.base_model_prefix}.") for key in report["missing_keys"])
    if missing := sorted(key for key in keys if not (key.startswith(optional) or "pooler" in key)):
        raise ValueError(f"its weights lack {missing[0]}")
    if getattr(model, "pooler", None) is not None:
        model.pooler = None
    has_decoder = config.is_encoder_decoder or {"encoder", "decoder"} <= {*model._modules}
    return tokenizer, (model.get_encoder() if has_decoder else model).float(), layer


def _compute_digests(model: Any) -> list[str]:
    """Hash the first values of each parameter, in sorted order.

    Models of release 0.2 hashed them in the order of registration. That differs between versions
    of transformers among the embeddings, so each order of those gives a further digest.
    """
    samples = [one.detach().flatten()[:256].numpy().tobytes() for one in model.parameters()]
    names = [name for name, _ in model.named_parameters()]
    count = min(sum(name.startswith("embeddings.") for name in names), _MAX_PERMUTED_PARAMETERS)
    orders = [sorted(samples), *([*one, *samples[count:]] for one in permutations(samples[:count]))]
    return [hashlib.sha256(b"".join(order)).hexdigest()[:16] for order in orders]


def _summarize_error(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def _describe_load_error(name: str, error: Exception) -> list[str | Setting]:
    if "trust_remote_code" in str(error):
        return [f"the encoder {name} needs code from its own repository, which is never run"]
    message = f"cannot load the encoder {name}: {_summarize_error(error)}"
    if is_encoder_directory(name) or not isinstance(error, OSError):
        return [message]
    download = f"run 'hf download {name} --local-dir DIR' on another machine and give "
    return [f"{message}. Check its name and the network, or {download}", Setting("encoder", "DIR")]


def _choose_device() -> str:
    import torch

    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


@contextmanager
def _disable_library_logging() -> Iterator[None]:
    """Silence transformers, which would list every weight of the omitted layers."""
    from transformers.utils import logging

    level, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    if not (sys.stderr and sys.stderr.isatty()):
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if has_bars:
            logging.enable_progress_bar()
