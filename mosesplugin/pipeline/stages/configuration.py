"""The configuration stage: a moses.ini with train-model.perl's features and untuned weights."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mosesplugin.formats.moses.moses_ini import Feature, MosesIni
from mosesplugin.phrases.settings import CLASS_MODEL_NAME, ReorderingModel
from mosesplugin.pipeline.train.settings import SURFACE, Factors, LanguageModelFile

PENALTIES = {"UnknownWordPenalty": 1.0, "WordPenalty": -1.0, "PhrasePenalty": 0.2}
# The scale is for tuned weights, whose absolute values sum to 1.
MBR_SECTIONS = {"minimum-bayes-risk": ["1"], "mbr-size": ["50"], "mbr-scale": ["3"]}
# The initial weights of a model with a class model, which tuning also shrinks towards. They are
# near the mean of the tuned weights of four language pairs, on the scale of Moses' defaults.
_PRIOR_WEIGHTS = {
    "WordPenalty0": [-0.8],
    "PhrasePenalty0": [0.25],
    "TranslationModel0": [0.4, 0.15, 0.45, 0.15],
    "LexicalReordering0": [0.25, 0.3, 0.35, 0.3, 0.15, 0.2, 0.25, 0.15],
    "Distortion0": [0.1],
    "LM0": [0.4],
}


class TableFile(NamedTuple):
    """A phrase or generation table. `feature` is the Moses feature that loads a phrase table.
    `class_models` has the language model of its class factor, if it has one."""

    path: Path
    score_count: int
    factors: Factors = SURFACE
    feature: str = "PhraseDictionaryMemory"
    table_limit: int | None = None
    class_models: Sequence[Path] = ()


class ReorderingFile(NamedTuple):
    """`default_scores` apply to phrase pairs without an entry."""

    path: Path
    model: ReorderingModel
    factors: Factors = SURFACE
    default_scores: str | None = None


def build_moses_ini(
    phrase_tables: Sequence[TableFile],
    language_models: Sequence[LanguageModelFile],
    reordering_tables: Sequence[ReorderingFile] = (),
    generation_tables: Sequence[TableFile] = (),
    oov_weight: float | None = None,
) -> MosesIni:
    """Return the configuration of a model with these files, which decodes by one phrase table.

    With an `oov_weight`, each language model has a second score, the count of its unknown words.
    """
    sections = {"input-factors": ["0"], "mapping": ["0 T 0"], "distortion-limit": ["6"]}
    ini = MosesIni([], {}, sections)

    def add_feature(feature_type: str, name: str, weights: list[float], **fields: object) -> None:
        attributes = {k.replace("_", "-"): str(v) for k, v in fields.items() if v is not None}
        ini.features.append(Feature(feature_type, name, attributes))
        ini.weights[name] = weights

    for name, weight in PENALTIES.items():
        add_feature(name, f"{name}0", [weight])
    for index, (path, count, factors, feature, limit, models) in enumerate(phrase_tables):
        factors = factors._replace(target=(0, 1)) if models else factors
        fields = {"num_features": count, "path": path, **_format_factors(factors)}
        add_feature(feature, f"TranslationModel{index}", [0.2] * count, table_limit=limit, **fields)
    for index, (path, count, factors, *_) in enumerate(generation_tables):
        fields = {"num_features": count, "path": path, **_format_factors(factors)}
        add_feature("Generation", f"GenerationModel{index}", [0.3, 0.0][:count], **fields)
    for index, (path, model, factors, defaults) in enumerate(reordering_tables):
        count, name = model.feature_count, f"LexicalReordering{index}"
        fields = {"num_features": count, "type": f"{model.name}-{model.features}"}
        fields |= {**_format_factors(factors), "path": path, "default_scores": defaults}
        add_feature("LexicalReordering", name, [0.3] * count, **fields)
    add_feature("Distortion", "Distortion0", [0.3])
    for index, (factor, order, path, feature) in enumerate(language_models):
        weights, oov_feature = ([0.5], None) if oov_weight is None else ([0.5, oov_weight], 1)
        fields = {"factor": factor, "path": path, "order": order, "oov_feature": oov_feature}
        add_feature(feature, f"LM{index}", weights, **fields)
    for path in (path for table in phrase_tables for path in table.class_models):
        add_feature("KENLM", CLASS_MODEL_NAME, [0.3], factor=1, path=path)
        for name, prior in _PRIOR_WEIGHTS.items():
            if len(ini.weights.get(name, ())) == len(prior):
                ini.weights[name] = list(prior)
    return ini


def _format_factors(factors: Factors) -> dict[str, str]:
    source, target = (",".join(map(str, side)) for side in (factors.source, factors.target))
    return {"input_factor": source, "output_factor": target}
