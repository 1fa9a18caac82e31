"""Reordering scores for phrase pairs that a reordering table lacks, such as unknown words.

Without them Moses moves an unknown word for free, and far from the training domain, where many
words are unknown, that scrambles the output. Quick to import.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from mosesplugin.phrases.settings import ORIENTATION_COLUMNS, ReorderingModel

if TYPE_CHECKING:
    from mosesplugin.formats.moses.moses_ini import Feature, MosesIni

# Monotone, swap, discontinuous to the left and to the right.
_ORIENTATIONS = (0.94, 0.02, 0.02, 0.02)


def format_default_scores(model: ReorderingModel) -> str | None:
    """Return the value of `default-scores=`. Moses cannot use one with collapsed scores."""
    if model.features != "allff":
        return None
    columns = ORIENTATION_COLUMNS[model.classes]
    block = [0.0] * (max(columns) + 1)
    for column, probability in zip(columns, _ORIENTATIONS, strict=True):
        block[column] += probability
    return ",".join(f"{probability:.2g}" for probability in block * len(model.neighbours))


def add_default_scores(ini: "MosesIni") -> "MosesIni":
    """Return `ini` with default scores for each reordering model that has none."""

    def add_to_feature(feature: "Feature") -> "Feature":
        if feature.type != "LexicalReordering" or "default-scores" in feature.attributes:
            return feature
        scores = format_default_scores(ReorderingModel.parse(feature.attributes.get("type", "")))
        added = {"default-scores": scores} if scores else {}
        return replace(feature, attributes=feature.attributes | added)

    return replace(ini, features=list(map(add_to_feature, ini.features)))
