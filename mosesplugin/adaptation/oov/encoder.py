"""Candidate translations from a pretrained encoder: the target words with the nearest vectors.

Each word is encoded as a sentence of its own. The whitening is fitted to the table's word pairs.
"""

from collections.abc import Iterator, Sequence

import torch

from mosesplugin.adaptation.oov.known_words import Candidate, KnownWords
from mosesplugin.align.encoder.aligner import fit_whitening
from mosesplugin.align.encoder.embeddings import (
    compute_contextual_vectors,
    tokenize_words,
    use_single_torch_thread,
)
from mosesplugin.align.encoder.loading import Encoder
from mosesplugin.corpus.text import Text

_MAX_TARGETS, _MAX_PAIRS, _MIN_PAIRS = 20_000, 2000, 20
_CANDIDATES, _NEIGHBOURS = 3, 10
_BATCH_SIZE = 1000


class NearestWords:
    """A `CandidateGenerator` that caches word vectors between calls."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        self._cache: dict[str, torch.Tensor] = {}

    def __call__(self, known: KnownWords, words: Sequence[str]) -> list[Candidate]:
        with use_single_torch_thread():
            return list(self._generate(known, words))

    def _generate(self, known: KnownWords, words: Sequence[str]) -> Iterator[Candidate]:
        frequent = (word for word, _ in known.targets.most_common(_MAX_TARGETS))
        targets = [word for word in frequent if any(map(str.isalpha, word))]
        allowed, entries = set(targets), sorted(known.words.items(), key=lambda x: -x[1].frequency)
        pairs = [(word, entry.best) for word, entry in entries if entry.best in allowed]
        if len(pairs) < _MIN_PAIRS:
            return
        sides = [self._encode(side) for side in zip(*pairs[:_MAX_PAIRS], strict=True)]
        means = [side.mean(dim=0) for side in sides]
        whitening = fit_whitening(sides[0] - means[0] - (sides[1] - means[1]))

        def normalize(vectors: torch.Tensor, side: int) -> torch.Tensor:
            return torch.nn.functional.normalize((vectors - means[side]) @ whitening)

        translations = normalize(self._encode(targets), 1)
        # CSLS (Conneau et al. 2018) penalizes a target that is near to many words.
        hubness = (translations @ normalize(sides[0], 0).T).topk(_NEIGHBOURS).values.mean(dim=1)
        for start in range(0, len(words), _BATCH_SIZE):
            batch = words[start : start + _BATCH_SIZE]
            cosines = normalize(self._encode(batch), 0) @ translations.T
            scores, indexes = (2 * cosines - hubness).topk(min(_NEIGHBOURS, len(targets)))
            for word, row, nearest in zip(batch, scores.tolist(), indexes.tolist(), strict=True):
                for score, index in zip(row[:_CANDIDATES], nearest, strict=False):
                    features = {"encoder": 1.0, "nearness": 4 * score}
                    features |= {"lead": 8 * (score - row[-1]), "lag": 8 * (row[0] - score)}
                    yield Candidate(word, targets[index], features)

    def _encode(self, words: Sequence[str]) -> torch.Tensor:
        if new := [word for word in dict.fromkeys(words) if word not in self._cache]:
            text = Text.from_sentences([word] for word in new)
            subwords = tokenize_words(self._encoder, text.vocabulary.words)
            vectors = compute_contextual_vectors(self._encoder, subwords, text)
            self._cache.update(zip(new, vectors, strict=True))
        return torch.stack([self._cache[word] for word in words])
