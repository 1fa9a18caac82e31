"""A vector for each token, the mean of its subwords' vectors, and the cosines between tokens.

*Contextual* vectors come from running the encoder on the sentence. *Static* vectors are only looked
up in its embedding table. Under a budget, a hash of each pair's words selects the pairs that get
contextual vectors. So these are evenly distributed over the corpus, and a saved model makes the
same choice whenever it sees a pair again.
"""

import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import torch

from mosesplugin.align.agreement.model import HASH_RANGE, Calibration
from mosesplugin.align.encoder.loading import Encoder
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.linguistics.annotation import unescape
from mosesplugin.linguistics.tokenization.overlaps import WORD_MARK
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Bools, Float32s, Int64s, to_offsets
from mosesplugin.runtime.out_of_core import concatenate_chunks
from mosesplugin.runtime.parallel.executor import split_by_cost

# Only the start of a very long token is encoded.
MAX_TOKEN_LETTERS, _MAX_SUBWORDS_PER_WORD = 80, 24
_WORDS_PER_CHUNK = 1 << 13
# Small batches need little padding, and keep a CPU as busy as large ones do.
_CPU_BATCH_SUBWORDS, _GPU_BATCH_SUBWORDS = 512, 8192
# A contextual vector takes about this many times as long as a static one.
_CONTEXTUAL_COST = 10
_CHUNK_COST = 5000 * _CONTEXTUAL_COST

_THREAD_COUNT_LOCK = threading.Lock()
_saved_thread_counts: list[int] = []


class WordSubwords(NamedTuple):
    """Word n has the subwords ids[offsets[n]:offsets[n + 1]], at least one."""

    ids: Int64s
    offsets: Int64s

    def select(self, words: np.ndarray) -> "WordSubwords":
        indexes, offsets = arrays.get_value_indices(self.offsets, words)
        return WordSubwords(self.ids[indexes], offsets)


class Window(NamedTuple):
    """The subwords `start` to `stop` are encoded, and the vectors `first` to `last` are kept."""

    start: int
    stop: int
    first: int
    last: int


class TokenVectors(NamedTuple):
    """One side's token k has the vector table[rows[k]]."""

    table: torch.Tensor
    rows: torch.Tensor


class Batch(NamedTuple):
    """The indexes of some pairs, whose vectors are either all contextual or all static."""

    pairs: Int64s
    in_context: bool
    cost: int


class CorpusEncoder:
    """Divides the `usable` pairs into `chunks` of consecutive pairs, of up to two batches each.

    At most `budget` pairs are contextual, or those below the hash `limit` of an earlier budget.
    """

    def __init__(
        self,
        encoder: Encoder,
        bitext: Bitext,
        usable: Bools,
        budget: int | None = None,
        limit: int | None = None,
    ) -> None:
        self.encoder, self._bitext, texts = encoder, bitext, (bitext.source, bitext.target)
        self._subwords = [tokenize_words(encoder, text.vocabulary.words) for text in texts]
        hashes, pairs = hash_pairs(bitext)[usable], np.flatnonzero(usable)
        self.limit = compute_hash_limit(hashes, budget) if limit is None else limit
        is_contextual, tokens = hashes < self.limit, bitext.source.lengths + bitext.target.lengths
        costs = np.where(is_contextual, _CONTEXTUAL_COST, 1) * tokens[usable]

        def iter_batches(start: int, stop: int) -> Iterator[Batch]:
            for in_context in True, False:
                if len(indexes := start + np.flatnonzero(is_contextual[start:stop] == in_context)):
                    yield Batch(pairs[indexes], in_context, int(costs[indexes].sum()))

        self.chunks = [list(iter_batches(*span)) for span in split_by_cost(costs, _CHUNK_COST)]

    def sample_batches(self, in_context: bool, token_count: int) -> list[Batch]:
        """Return evenly spaced contextual or static batches, with about `token_count` tokens."""
        batches = [batch for batch in chain(*self.chunks) if batch.in_context == in_context]
        cost = sum(batch.cost for batch in batches)
        return batches[:: cost // (token_count * (_CONTEXTUAL_COST if in_context else 1)) + 1]

    def compute_vectors(self, batch: Batch) -> tuple[TokenVectors, ...]:
        """Return the source vectors and the target vectors of `batch`."""
        bitext = self._bitext.take(batch.pairs)
        sides = zip((bitext.source, bitext.target), self._subwords, strict=True)
        return tuple(self._encode_side(*side, batch.in_context) for side in sides)

    def _encode_side(self, text: Text, subwords: WordSubwords, in_context: bool) -> TokenVectors:
        if in_context:
            table = compute_contextual_vectors(self.encoder, subwords, text)
            return TokenVectors(table, torch.arange(len(table)))
        words, rows = np.unique(text.tokens, return_inverse=True)
        table = compute_static_vectors(self.encoder, subwords.select(words))
        return TokenVectors(table, torch.from_numpy(rows))


class Cosines(NamedTuple):
    """A cosine in `values` for each of `cells`, which are all possible links of `bitext`.

    Cell k joins the source token tokens[0][k] to the target token tokens[1][k].
    """

    bitext: Bitext
    cells: Links
    tokens: tuple[Int64s, Int64s]
    values: Float32s

    @classmethod
    def from_vectors(
        cls, bitext: Bitext, vectors: tuple[TokenVectors, ...], calibration: Calibration
    ) -> "Cosines":
        whitening, sides = torch.from_numpy(calibration.whitening), []
        texts = bitext.source, bitext.target
        for text, (table, rows), mean in zip(texts, vectors, calibration.means, strict=True):
            units = torch.nn.functional.normalize((table - torch.from_numpy(mean)) @ whitening)
            sides.append([units[rows[a:b]] for a, b in pairwise(text.offsets.tolist())])
        products = [(source @ target.T).flatten() for source, target in zip(*sides, strict=True)]
        offsets = to_offsets(bitext.source.lengths * bitext.target.lengths)
        pairs = arrays.to_row_indices(offsets)
        i, j = np.divmod(np.arange(offsets[-1]) - offsets[pairs], bitext.target.lengths[pairs])
        cells = Links(i.astype(np.int32), j.astype(np.int32), offsets)
        tokens = cells.ends(bitext.source.offsets, bitext.target.offsets)
        return cls(bitext, cells, tokens, torch.cat(products).numpy())

    def locate_links(self, links: Links) -> Int64s:
        """Return the index in `cells` of each of `links`, which are of the same pairs."""
        pairs = links.sentence_numbers()
        rows = self.cells.offsets[pairs] + links.source * self.bitext.target.lengths[pairs]
        return np.asarray(rows + links.target, np.int64)

    def compute_gaps(self) -> list[Float32s]:
        """Return how far each cosine is below its source token's best, and its target token's."""
        gaps = []
        for tokens in self.tokens:
            best = np.full(tokens[-1] + 1, -1, np.float32)
            np.maximum.at(best, tokens, self.values)
            gaps.append(best[tokens] - self.values)
        return gaps

    def normalize_weights(self, weights: Float32s) -> list[Float32s]:
        """Return the cells' `weights`, normalized by source token, and by target token."""
        totals = (np.bincount(tokens, weights).astype(np.float32)[tokens] for tokens in self.tokens)
        return [weights / total for total in totals]


def tokenize_words(
    encoder: Encoder, words: Sequence[str], max_subwords: int | None = _MAX_SUBWORDS_PER_WORD
) -> WordSubwords:
    """Return the subwords of `words`. One with none, such as a zero-width space, is unknown.

    SentencePiece marks a space before every token, often as a separate subword: before a comma, or
    a Japanese word. Running text has no space there, so that subword is dropped.
    """
    tokenizer, rows = encoder.tokenizer, []
    space, unknown = tokenizer.convert_tokens_to_ids(WORD_MARK), tokenizer.unk_token_id or 0
    for start in range(0, len(words), _WORDS_PER_CHUNK):
        strings = [f" {normalize_word(word)}" for word in words[start : start + _WORDS_PER_CHUNK]]
        encoded = tokenizer(strings, add_special_tokens=False, split_special_tokens=True)
        for row in encoded["input_ids"]:
            rows.append([id_ for id_ in row if id_ != space][:max_subwords] or [unknown])
    ids = np.fromiter(chain.from_iterable(rows), np.int64)
    return WordSubwords(ids, to_offsets(list(map(len, rows))))


def normalize_word(word: str) -> str:
    """Return `word` without Moses' escapes, or the markers of BPE and SentencePiece."""
    return (unescape(word).removesuffix("@@").lstrip(WORD_MARK) or word)[:MAX_TOKEN_LETTERS]


def iter_windows(start: int, stop: int, size: int) -> Iterator[Window]:
    """Yield overlapping windows of `size`, so that each subword has context on both sides."""
    margin, first = size // 4, start
    while first < stop:
        begin = max(min(first - margin, stop - size), start)
        end = min(begin + size, stop)
        last = end if end == stop else end - margin
        yield Window(begin, end, first, last)
        first = last


@contextmanager
def use_single_torch_thread() -> Iterator[None]:
    """Disable torch's own parallelism, so that results do not depend on the thread count."""
    with _THREAD_COUNT_LOCK:
        _saved_thread_counts.append(torch.get_num_threads())
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _THREAD_COUNT_LOCK:  # Of overlapping calls, the last to end restores the first count.
            torch.set_num_threads(_saved_thread_counts.pop())


@torch.inference_mode()
def compute_contextual_vectors(encoder: Encoder, words: WordSubwords, text: Text) -> torch.Tensor:
    """Return (tokens, dimensions) for `text`, whose vocabulary has the subwords `words`."""
    subwords = words.select(text.tokens)
    sentences = pairwise(subwords.offsets[text.offsets].tolist())
    windows = [window for span in sentences for window in iter_windows(*span, encoder.max_subwords)]
    windows.sort(key=lambda window: window.stop - window.start)
    sizes = np.array([window.stop - window.start for window in windows])
    budget = _CPU_BATCH_SUBWORDS if encoder.model.device.type == "cpu" else _GPU_BATCH_SUBWORDS
    vectors = torch.empty(len(subwords.ids), encoder.model.config.hidden_size)
    for start, stop in split_by_cost(sizes, budget):
        states = _encode_windows(encoder, subwords.ids, windows[start:stop])
        for window, rows in zip(windows[start:stop], states, strict=True):
            shift = len(encoder.prefix_ids) - window.start
            vectors[window.first : window.last] = rows[window.first + shift : window.last + shift]
    return _compute_means(vectors, torch.arange(len(vectors)), subwords)


@torch.inference_mode()
def compute_static_vectors(encoder: Encoder, words: WordSubwords) -> torch.Tensor:
    """Return (words, dimensions) from the embedding table of `encoder`. No layer is run."""
    table = encoder.model.get_input_embeddings().weight
    return _compute_means(table, torch.from_numpy(words.ids), words)


def _encode_windows(encoder: Encoder, subwords: Int64s, batch: Sequence[Window]) -> torch.Tensor:
    rows = [[*encoder.prefix_ids, *subwords[w.start : w.stop], *encoder.suffix_ids] for w in batch]
    lengths = np.array(list(map(len, rows)))
    mask = np.arange(lengths.max()) < lengths[:, None]
    ids = np.full(mask.shape, encoder.tokenizer.pad_token_id or 0)
    ids[mask] = np.concatenate(rows)
    return encoder.compute_hidden_states(*(torch.from_numpy(one).long() for one in (ids, mask)))


def _compute_means(table: torch.Tensor, rows: torch.Tensor, words: WordSubwords) -> torch.Tensor:
    starts = torch.from_numpy(words.offsets[:-1]).to(table.device)
    return torch.nn.functional.embedding_bag(rows.to(table.device), table, starts).cpu()


def hash_pairs(bitext: Bitext) -> Int64s:
    """Return a hash below HASH_RANGE for each pair, invariant under swapping the languages."""
    sides = [(text, _hash_words(text)) for text in (bitext.source, bitext.target)]

    def hash_block(start: int, stop: int) -> Int64s:
        blocks = ((text.part(start, stop), hashes) for text, hashes in sides)
        sums = (np.append(0, hashes[text.tokens].cumsum())[text.offsets] for text, hashes in blocks)
        return np.add(*map(np.diff, sums)) % HASH_RANGE

    return concatenate_chunks((hash_block(*span) for span in bitext.blocks()), np.int64)


def compute_hash_limit(hashes: Int64s, budget: int | None) -> int:
    """Return the highest limit that at most `budget` of `hashes` are below."""
    if budget is None or budget >= len(hashes):
        return HASH_RANGE
    return int(np.partition(hashes, budget)[budget]) if budget else 0


def _hash_words(text: Text) -> Int64s:
    return np.array([zlib.crc32(word.encode()) for word in text.vocabulary.words], np.int64)
