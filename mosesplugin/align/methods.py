"""The names of alignment methods and encoders, and checks of their availability. Quick to
import."""

import os
import shutil
from importlib.util import find_spec
from pathlib import Path

from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.registry import Registry

DEFAULT_ALIGNER = "agreement"

# Each is an `alignment.Refiner` that aligns from scratch. It takes only word statistics from its
# input links, which are the default aligner's or the user's.
DERIVED_ALIGNERS = {
    "treq": "mosesplugin.align.cowal.aligners:align_treq",
    "meba": "mosesplugin.align.cowal.aligners:align_meba",
    "cowal-union": "mosesplugin.align.cowal.aligners:align_union",
    "f-cowal": "mosesplugin.align.cowal.aligners:align_filtered",
    "cowal": "mosesplugin.align.cowal.aligners:align_cowal",
    "cowal-scored": "mosesplugin.align.cowal.aligners:align_scored",
}

# Each runs the installed program of its name.
EXTERNAL_ALIGNERS = {
    "fast_align": "mosesplugin.align.baselines.external:align_fast_align",
    "eflomal-align": "mosesplugin.align.baselines.external:align_eflomal",
}

# Each but the derived ones is an `alignment.Aligner`.
ALIGNERS = Registry(
    "aligner",
    {
        "agreement": "mosesplugin.align.agreement.aligner:align",
        "hmm": "mosesplugin.align.baselines.directional:align_hmm",
        "diagonal": "mosesplugin.align.baselines.directional:align_diagonal",
        "ibm1": "mosesplugin.align.baselines.directional:align_ibm1",
        "ibm4": "mosesplugin.align.baselines.ibm4:align",
        **EXTERNAL_ALIGNERS,
        **DERIVED_ALIGNERS,
    },
)

# Each is an `alignment.Refiner`.
REFINERS = Registry(
    "refiner",
    {
        "pos-tendency": "mosesplugin.align.refiners.pos_tendency:refine",
        "pos-posterior": "mosesplugin.align.refiners.posterior:refine",
        "rule-based": "mosesplugin.align.refiners.rule_based:refine_by_translator",
        "dictionary": "mosesplugin.align.refiners.rule_based:refine_by_dictionary",
        "rule-posterior": "mosesplugin.align.refiners.posterior:refine_posterior",
        "learned": "mosesplugin.align.combiner.model:refine",
        **DERIVED_ALIGNERS,  # So that they can follow any aligner.
    },
)

# The values of `align_on`, with the `Annotation` attribute that each selects.
TOKEN_FORMS = {"words": "words", "lemmas": "lemmas", "lemma-tags": "lemma_tags"}

# The values of `compounds`, other than a file name.
AUTO_COMPOUNDS, DATE_COMPOUNDS = "auto", "dates"

DEFAULT_HEURISTIC = "grow-diag-final-and"
HEURISTICS = (
    "intersect",
    "intersection",
    "union",
    "srctotgt",
    "tgttosrc",
    "grow",
    "grow-final",
    "grow-final-and",
    "grow-diag",
    "grow-diag-final",
    "grow-diag-final-and",
    "refined",
)
# The built-in ones are all computed by `symmetrization.symmetrize`, and are never loaded.
SYMMETRIZATIONS = Registry("symmetrization", dict.fromkeys(HEURISTICS, ""))

# Instead of a heuristic: the method's own decision, by default from each link's probability.
POSTERIOR = "posterior"

# A link lowers the expected error rate if its probability exceeds half the final F-score.
LINK_THRESHOLD = 0.42

MAX_TOKENS = 1000

DEFAULT_ENCODER, NO_ENCODER = "default", "none"
DEFAULT_ENCODER_MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"

# The start of every shim. Shims written by earlier releases are recognized by it, so it is fixed.
SHIM_HEADER = b"#!/bin/sh\n# A stand-in, written by 'mosesplugin shims'.\n"


def find_program(name: str) -> Path:
    """Return the first `name` on PATH that is not a shim, which would give a false baseline."""
    for directory in os.get_exec_path():
        if program := shutil.which(name, path=directory):
            with Path(program).open("rb") as stream:
                if stream.read(len(SHIM_HEADER)) != SHIM_HEADER:
                    return Path(program).absolute()
    raise SettingsError(f"the aligner {name} needs the real program of that name on PATH")


def is_encoder_directory(name: str) -> bool:
    return name not in (DEFAULT_ENCODER, NO_ENCODER) and Path(name).is_dir()


def resolve_encoder_name(name: str) -> str:
    """Return a form of `name` that means the same model in any working directory."""
    if name == DEFAULT_ENCODER:
        return DEFAULT_ENCODER_MODEL
    return str(Path(name).resolve()) if is_encoder_directory(name) else name


def check_encoder(name: str) -> None:
    """Raise before any work if the extra is missing, or if `name` is a path without a model."""
    for library in "torch", "transformers":
        if find_spec(library) is None:
            hint = "run: pip install 'torch>=2.6' 'transformers>=4.46.1'"
            raise SettingsError(f"an encoder needs {library}, which is not installed; {hint}")
    path = Path(name)
    if name != DEFAULT_ENCODER and is_encoder_path(name) and not (path / "config.json").is_file():
        cause = "has no config.json" if path.is_dir() else "is not a directory"
        hint = " a Hugging Face name, or a directory with config.json, weights and a tokenizer"
        raise SettingsError(f"the encoder {name} {cause}; give ", Setting("encoder"), hint)


def is_encoder_path(name: str) -> bool:
    """Return whether `name` is a path, as opposed to a Hugging Face `model` or `owner/model`."""
    path = Path(name)
    return path.exists() or path.is_absolute() or name.startswith((".", "~")) or len(path.parts) > 2
