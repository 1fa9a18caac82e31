"""A trained combiner: applying it, checking that it matches its inputs, and its JSON file.

The weights depend on `features`, so a change of meaning there needs a new format version. Version 1
has the same features, but corrects the probabilities of the default aligner's logistic model rather
than those of its networks. Version 3 adds the digests of the training pairs.
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mosesplugin.align.agreement import aligner as agreement
from mosesplugin.align.agreement import network
from mosesplugin.align.agreement.model import LanguageStatistics
from mosesplugin.align.agreement.word_forms import learn_lexicon
from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment, Posteriors, Task
from mosesplugin.align.combiner.features import (
    FeatureExtractor,
    Features,
    LinkProfile,
    extract_features,
    hash_word_features,
)
from mosesplugin.align.encoder.selection import apply_chosen_encoder, choose_encoder
from mosesplugin.align.methods import DEFAULT_ALIGNER
from mosesplugin.align.sentence_scores import get_linked_words
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.io.reading import FilePath, read_lines
from mosesplugin.io.writing import write_lines
from mosesplugin.linguistics.word_forms import hash_words
from mosesplugin.runtime import elementary
from mosesplugin.runtime.arrays import Bools, Float32s, Int64s
from mosesplugin.runtime.errors import FormatError, Setting, SettingsError, format_path
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.hash_table import Records, create_hash_table, find_slot
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost
from mosesplugin.runtime.progress import show_progress

FORMAT, VERSION = "mosesplugin combiner", 3

_CELLS_PER_SHARD = 1 << 17
_MIN_PROBABILITY = 0.01
_WEIGHT_RECORD = np.dtype([("key", np.int64), ("weight", np.float32)])

# Another corpus can change a `LinkProfile` by more than the first value, but not by the second.
_PROFILE_TOLERANCE, _MAX_PROFILE_CHANGE = 0.08, 0.35
_MIN_PROFILE_TOKENS, _MIN_LANGUAGE_TOKENS = 200, 1000
_FREQUENT_WORD_COUNT, _FUNCTION_WORD_COUNT = 50, 20
# Languages have some short words in common, so fewer than this many do not show swapped sides.
_MIN_SWAPPED_WORDS = 3
# Fractions of the function words' tokens that the combiner knows. In its training language that is
# over 0.25, and over 0.65 once it has learned from `_MANY_PAIRS`.
_MIN_KNOWN, _MIN_KNOWN_OF_MANY, _MANY_PAIRS = 0.2, 0.45, 30


@dataclass(frozen=True, eq=False)
class Regression:
    """The weights of a logistic regression that is added to the default aligner's log odds."""

    dense: dict[str, float]
    sparse: dict[int, float]

    def predict(self, features: Features) -> Float32s:
        if self.dense.keys() != features.dense.keys():
            raise FormatError("the combiner is damaged: its weights are for other features")
        scores = features.prior.copy()
        for name, values in features.dense.items():
            scores += np.float32(self.dense[name]) * values
        _add_weights(self._table, features.sparse, scores)
        return 1 / (1 + elementary.exp(-np.clip(scores, -30, 30)))

    @cached_property
    def _table(self) -> Records:
        """The `sparse` weights as a hash table. Its load factor is low, as many lookups miss."""
        table = create_hash_table(_WEIGHT_RECORD, 3 * len(self.sparse))
        keys, weights = list(self.sparse), list(self.sparse.values())
        _insert_weights(table, np.array(keys, np.int64), np.array(weights, np.float32))
        return table


@lean_kernel
def _insert_weights(table: Records, keys: Int64s, weights: Float32s) -> None:
    for index in range(len(keys)):
        slot = find_slot(table, keys[index])
        slot.key, slot.weight = keys[index], weights[index]


@lean_kernel
def _add_weights(table: Records, sparse: Int64s, scores: Float32s) -> None:
    for template in range(len(sparse)):
        for link in range(len(scores)):
            scores[link] += find_slot(table, sparse[template, link]).weight


@dataclass(frozen=True, eq=False)
class Combiner:
    """`resources` and `files` describe the training inputs, and `training_pairs` has a digest of
    each gold pair. A link's probability is the mean of the `regressions`: sure, and possible."""

    resources: list[str]
    files: list[LinkProfile]
    threshold: float
    regressions: list[Regression]
    training_pairs: Sequence[str] = ()
    version: int = VERSION

    def align(self, extractor: FeatureExtractor) -> Alignment:
        """Return the alignment of the corpus of `extractor`, if it matches the training inputs."""
        self.check_file_count(len(extractor.file_profiles))
        if extractor.resources != self.resources:
            expected, actual = ", ".join(self.resources), ", ".join(extractor.resources)
            raise SettingsError(f"the combiner learned from {expected}, but is given {actual}")
        self._check_languages(extractor.source.words, extractor.target.words)
        if len(extractor.source.words.tokens) >= _MIN_PROFILE_TOKENS:
            self._check_profiles(extractor.file_profiles)
        task, pairs = extractor.task, np.flatnonzero(extractor.task.usable)
        cell_counts = (task.bitext.source.lengths * task.bitext.target.lengths)[pairs]

        def predict_shard(span: tuple[int, int]) -> Posteriors:
            return self.predict(extract_features(extractor, pairs[slice(*span)]))

        with show_progress("combining"):
            spans = split_by_cost(cell_counts, _CELLS_PER_SHARD)
            posteriors = Posteriors.concatenate(map_shards(predict_shard, spans, task.threads))
        posteriors = posteriors.insert_empty_pairs(task.usable)
        decided = posteriors.select_links(self.threshold)
        return replace(Alignment.from_posteriors(posteriors, task.threads), decided=decided)

    def predict(self, features: Features) -> Posteriors:
        mean = np.mean([regression.predict(features) for regression in self.regressions], axis=0)
        is_kept = mean > _MIN_PROBABILITY
        forward, reverse = (features.dense[name][is_kept] for name in ("forward", "reverse"))
        return Posteriors(features.links.where(is_kept), forward, reverse, mean[is_kept])

    def write(self, path: FilePath) -> None:
        content = {
            "format": FORMAT,
            "version": self.version,
            "resources": self.resources,
            "files": [profile._asdict() for profile in self.files],
            "threshold": self.threshold,
            "training_pairs": self.training_pairs,
            "regressions": [{"numbers": r.dense, "patterns": r.sparse} for r in self.regressions],
        }
        write_lines(path, [json.dumps(content)])

    def check_file_count(self, count: int) -> None:
        if count != len(self.files):
            files = f"{len(self.files)} file{'s' * (len(self.files) != 1)}"
            raise SettingsError(f"the combiner learned from {files} of links, but is given {count}")

    def _check_profiles(self, profiles: list[LinkProfile]) -> None:
        """Raise FormatError if `profiles` suggest other aligners, directions or another order."""
        for index, expected in enumerate(self.files):
            changes = np.abs(np.subtract(profiles, expected))
            distances = changes.max(axis=1)
            is_reordered = distances[index] > max(_PROFILE_TOLERANCE, 2 * distances.min())
            # One direction never links a word of one side twice, so that fraction must stay 0.
            is_other_direction = (changes[index, np.equal(expected, 0)] > _PROFILE_TOLERANCE).any()
            if is_reordered or is_other_direction or distances[index] > _MAX_PROFILE_CHANGE:
                raise FormatError(
                    f"file {index + 1} of links is unlike the one that the combiner learned from; "
                    "give the same aligners and directions in the same order"
                )

    def _check_languages(self, *texts: Text) -> None:
        """Raise FormatError if the source and target `texts` are swapped or in another language.

        The file names no language, but its sparse features hash the gold's words with their side.
        """
        keys = np.array([key for each in self.regressions for key in each.sparse], np.int64)
        counts = [_count_known_words(keys, text, side) for side, text in enumerate(texts)]
        is_swapped = [other >= _MIN_SWAPPED_WORDS + 2 * same for same, other in counts]
        if all(other > same for same, other in counts) and any(is_swapped):
            raise FormatError(
                "the combiner learned these languages in the opposite direction; swap the source "
                "and the target, or learn a combiner for this direction"
            )
        min_known = _MIN_KNOWN_OF_MANY if len(self.training_pairs) >= _MANY_PAIRS else _MIN_KNOWN
        for side, (name, text) in enumerate(zip(("source", "target"), texts, strict=True)):
            is_long = len(text.tokens) >= _MIN_LANGUAGE_TOKENS
            if is_swapped[side] or (is_long and _measure_coverage(keys, text, side) < min_known):
                raise FormatError(
                    f"the {name} seems to be in another language than the combiner learned from, "
                    "as its most frequent words are unknown; learn a combiner for this text, or "
                    "align without one"
                )


def _count_known_words(keys: Int64s, text: Text, side: int) -> tuple[int, int]:
    """Return how many frequent words of `text` are in `keys` only on `side`, and only opposite."""
    counts = text.count_words()
    ids = np.argsort(-counts, kind="stable")[: min(_FREQUENT_WORD_COUNT, np.count_nonzero(counts))]
    same, other = _mark_known(keys, text, ids, side), _mark_known(keys, text, ids, 1 - side)
    return int((same & ~other).sum()), int((other & ~same).sum())


def _measure_coverage(keys: Int64s, text: Text, side: int) -> float:
    """Return the fraction of the function word tokens of `text` that are in `keys` on `side`."""
    counts = text.count_words() * [any(map(str.isalpha, word)) for word in text.vocabulary.words]
    ids = np.argsort(-counts, kind="stable")[:_FUNCTION_WORD_COUNT]
    return float(counts[ids] @ _mark_known(keys, text, ids, side) / max(counts[ids].sum(), 1))


def _mark_known(keys: Int64s, text: Text, ids: Int64s, side: int) -> Bools:
    hashes = hash_words([text.vocabulary[word] for word in ids.tolist()])
    return np.asarray(np.isin(hash_word_features(hashes, side), keys).any(axis=0))


def read_combiner(path: FilePath) -> Combiner:
    name = format_path(path)
    try:
        content = json.loads("\n".join(read_lines(path)))
        if content["format"] != FORMAT:
            raise ValueError(content["format"])
        if 1 <= (version := int(content["version"])) <= VERSION:
            return _parse_combiner(content, version)
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        if str(path) != "-" and not os.access(path, os.R_OK):
            raise
        raise FormatError(f"{name} is damaged, or not a file from combine --save-model") from None
    raise FormatError(f"{name} has format version {version}, and this release reads 1 to {VERSION}")


def _parse_combiner(content: Mapping[str, Any], version: int) -> Combiner:
    regressions = []
    for entry in content["regressions"]:
        sparse = {int(np.int64(key)): w for key, w in _parse_floats(entry["patterns"]).items()}
        regressions.append(Regression(_parse_floats(entry["numbers"]), sparse))
    if not regressions or not 0 < content["threshold"] < 1:
        raise ValueError("out of range")
    files = [LinkProfile(**_parse_floats(profile)) for profile in content["files"]]
    resources = list(map(str, content["resources"]))
    digests = list(map(str, content.get("training_pairs", ())))
    return Combiner(resources, files, content["threshold"], regressions, digests, version)


def _parse_floats(values: Mapping[str, float]) -> dict[str, float]:
    if not all(abs(value) < 1e6 for value in values.values()):
        raise ValueError("out of range")
    return {name: float(value) for name, value in values.items()}


def refine(alignment: Alignment, task: Task) -> Alignment:
    """Return the links of the saved combiner of `task`. It treats an `alignment` with posteriors as
    the default aligner's, and any other as link files."""
    if (path := task.resources.settings.combiner) is None:
        message = "the refiner learned needs a combiner, a file from combine --save-model: give "
        raise SettingsError(message, Setting("combiner"))
    combiner, posteriors = read_combiner(path), alignment.posteriors
    files = _to_link_files(alignment, len(combiner.files)) if posteriors is None else []
    combiner.check_file_count(len(files))
    posteriors = posteriors or compute_default_posteriors(task)
    # Only the networks propose links that have no posterior in either HMM.
    if combiner.version == 1 and (posteriors.forward + posteriors.reverse == 0).any():
        posteriors = _rescore_for_version_1(posteriors, task)
    return combiner.align(FeatureExtractor(task, posteriors, files))


def _to_link_files(alignment: Alignment, file_count: int) -> list[Links]:
    if not file_count:
        raise SettingsError(
            "the combiner learned from no file of links and would discard the given ones; omit ",
            Setting("links"),
            " or ",
            Setting("aligner"),
            ", or learn a combiner with such links",
        )
    if file_count == len(Directions._fields) and alignment.decided is None:
        return list(alignment.directions)
    return [alignment.links()]


def build_feature_extractor(
    bitext: Bitext,
    files: Sequence[Links],
    settings: AlignSettings | None,
    threads: int | None,
    combiner: Combiner | None = None,
) -> FeatureExtractor:
    """Run the default aligner on `bitext`, and return the extractor for a saved `combiner` or for
    training one. `files` has other aligners' links."""
    if combiner is not None:
        combiner.check_file_count(len(files))
    settings = (settings or AlignSettings()).changed(aligner=DEFAULT_ALIGNER, refine=())
    aligned = align(bitext, settings, threads=threads)
    posteriors = aligned.alignment.posteriors
    assert posteriors is not None, "the default aligner gives posteriors"
    if combiner is not None and combiner.version == 1:
        posteriors = _rescore_for_version_1(posteriors, aligned.task)
    return FeatureExtractor(aligned.task, posteriors, files)


def compute_default_posteriors(task: Task) -> Posteriors:
    """Return the default aligner's posteriors, using the encoder of `task.settings` if any."""
    encoder = choose_encoder(task.settings, None, is_training=True)
    posteriors = apply_chosen_encoder(encoder, *agreement.train_and_align(task), task)[1].posteriors
    assert posteriors is not None, "the default aligner gives posteriors"
    return posteriors


def _rescore_for_version_1(posteriors: Posteriors, task: Task) -> Posteriors:
    """Return the HMMs' candidates among `posteriors`, with the logistic model's probabilities."""
    source = _compute_word_features(task.bitext.source, task.usable)
    target = _compute_word_features(task.bitext.target, task.usable)

    def rescore_block(span: tuple[int, int]) -> Posteriors:
        block = posteriors.slice(*span)
        is_kept = block.forward + block.reverse > 0
        block = Posteriors(block.links.where(is_kept), *(values[is_kept] for values in block[1:]))
        i, j = get_linked_words(task.bitext.part(*span), block)
        features = network.compute_logistic_features(*block[:3], source.take(i), target.take(j))
        return block._replace(probabilities=network.compute_logistic_probabilities(features))

    return Posteriors.concatenate(map(rescore_block, task.bitext.blocks()))


def _compute_word_features(text: Text, usable: Bools) -> network.WordFeatures:
    counts = text.take(np.flatnonzero(usable)).count_words()
    lexicon, words = learn_lexicon(text.vocabulary.words, counts)
    frequencies = LanguageStatistics(lexicon, np.zeros(lexicon.size)).compute_frequencies(words)
    return network.WordFeatures.from_frequencies(frequencies, words.is_punctuation)
