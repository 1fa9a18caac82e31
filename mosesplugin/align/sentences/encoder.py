"""Group scores from a pretrained encoder: the cosine of the mean vectors of a group's two sides."""

import re
from collections.abc import Sequence

import numpy as np

from mosesplugin.align.encoder import embeddings
from mosesplugin.align.encoder.loading import load_encoder
from mosesplugin.align.methods import DEFAULT_ENCODER
from mosesplugin.align.sentences.lattice import SHAPES, Band
from mosesplugin.corpus.text import Text
from mosesplugin.runtime.arrays import Float32s, Int64s, to_lengths
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost
from mosesplugin.runtime.progress import show_progress

# The default encoder was trained to give sentence vectors at its last layer.
_DEFAULT_LAYER = 12
# Text without spaces is split into tokens that the encoder does not truncate.
_TOKEN = re.compile(rf"\S{{1,{embeddings.MAX_TOKEN_LETTERS}}}")
_SUBWORDS_PER_WORD = 8  # A token with more subwords weighs as several words.
_TOKENS_PER_CHUNK = 4000
_WEIGHT = 0.4
_MIN_DEVIATION = 0.1


class EmbeddingScorer:
    """A `GroupScorer` whose weight is how well it separates the trusted groups from their
    neighbours,
    so it does no harm in a language that the encoder lacks.
    """

    def __init__(self, source: Float32s, target: Float32s) -> None:
        """Take a vector for each sentence, whose norm is the sentence's weight in a group."""
        self._groups = _compute_group_vectors(source), _compute_group_vectors(target)

    def __call__(self, band: Band, trusted: Int64s, scores: Float32s) -> None:
        if len(trusted) < 3:
            return
        source, target = (
            vectors[trusted[:, side + 2] - trusted[:, side] - 1, trusted[:, side + 2]]
            for side, vectors in enumerate(self._groups)
        )
        matched, mismatched = (source * target).sum(1), (source[1:] * target[:-1]).sum(1)
        variance = max((matched.var() + mismatched.var()) / 2, _MIN_DEVIATION**2)
        slope = _WEIGHT * max(matched.mean() - mismatched.mean(), 0) / variance
        middle = (matched.mean() + mismatched.mean()) / 2
        for shape, (a, b) in enumerate(SHAPES.tolist()):
            for i in range(a, len(band.first_columns)) if a and b else ():
                row_scores = scores[band.offsets[i] : band.offsets[i + 1], shape]
                first = band.first_columns[i]
                others = self._groups[1][b - 1, first : first + len(row_scores)]
                row_scores += slope * (a + b) / 2 * (others @ self._groups[0][a - 1, i] - middle)


def compute_sentence_vectors(name: str, sentences: Sequence[str], threads: int | None) -> Float32s:
    """Return each sentence's weighted sum of token vectors, centered on the document's mean."""
    encoder = load_encoder(name, _DEFAULT_LAYER if name == DEFAULT_ENCODER else None)
    text = Text.from_sentences(map(_TOKEN.findall, sentences))
    subwords = embeddings.tokenize_words(encoder, text.vocabulary.words, max_subwords=None)
    weights = (to_lengths(subwords.offsets) / _SUBWORDS_PER_WORD).clip(1).astype(np.float32)
    lengths = np.add.reduceat(weights[text.tokens], text.offsets[:-1])

    def encode_chunk(span: tuple[int, int]) -> Float32s:
        chunk = text.part(*span)
        tokens = embeddings.compute_contextual_vectors(encoder, subwords, chunk).numpy()
        return np.add.reduceat(tokens * weights[chunk.tokens, None], chunk.offsets[:-1])

    chunks, spans = [], split_by_cost(lengths.astype(np.int64), _TOKENS_PER_CHUNK)
    with (
        show_progress("encoding sentences", len(text)) as advance,
        embeddings.use_single_torch_thread(),
    ):
        for chunk in map_shards(encode_chunk, spans, threads):
            chunks.append(chunk)
            advance(len(chunk))
    sums = np.concatenate(chunks)
    return sums - np.outer(lengths, sums.sum(0) / lengths.sum())


def _compute_group_vectors(vectors: Float32s) -> Float32s:
    """Return unit vectors, indexed by a group's size minus 1 and by the index past its end."""
    groups = np.zeros((SHAPES.max(), len(vectors) + 1, vectors.shape[1]), np.float32)
    for size in range(len(groups)):
        groups[size:, size + 1 :] += vectors[: max(len(vectors) - size, 0)]
    return groups / np.linalg.norm(groups, axis=2, keepdims=True).clip(1e-9)
