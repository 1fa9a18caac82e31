"""Improving word alignment with a rule-based translation system (Wu and Wang).

The paper's S1 is the reverse direction (several source words to one target word), and S2 is the
forward direction. S has the links that are one-to-one in both, and their null links. S3 has the
translator's candidates for each source word or phrase. The rules of section 4.2 choose between S1
and S2 by the similarity of their target words to the candidates.

For that similarity (section 4.1), a term is a target headword, candidate or lemma. Its vector has a
1 for each of its dictionary translations, and a term without any is similar only to itself.
"""

from itertools import starmap
from typing import NamedTuple

import numpy as np

from mosesplugin.align.alignment import Alignment, Task, insert_empty_pairs
from mosesplugin.align.refiners.pos_tendency import PairValues, get_pair_value, split_usable_pairs
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Vocabulary
from mosesplugin.formats.candidates import Candidates
from mosesplugin.linguistics.apertium import extract_translator_entries
from mosesplugin.linguistics.dictionary import Dictionary, Headwords, build_dictionary
from mosesplugin.linguistics.mentions import IdPairs
from mosesplugin.linguistics.settings import split_origin
from mosesplugin.linguistics.word_forms import fold
from mosesplugin.runtime import out_of_core
from mosesplugin.runtime.arrays import Bools, Bytes, Int32s, Int64s, to_offsets
from mosesplugin.runtime.jit.decorators import inline_kernel, kernel, lean_kernel
from mosesplugin.runtime.parallel.executor import map_shards

# The flags of a cell: in S1, in S2, in the statistical aligner's links, and in the result.
_S1, _S2, _STATISTICAL, _CHOSEN = 1, 2, 4, 8


class Thresholds(NamedTuple):
    """The similarity that a link must exceed: δ1 if it is in S1 or S2, and δ2 between words that
    the other rules leave unlinked."""

    linked: float
    unlinked: float


PUBLISHED_THRESHOLDS = Thresholds(linked=0.1, unlinked=0.5)


class SimilarityTable(NamedTuple):
    """Target token k has the term lemmas[k] and starts the mentions from mention_offsets[k] to
    mention_offsets[k + 1]. Translation set s is set_terms[set_offsets[s]:set_offsets[s + 1]]."""

    cosines: PairValues
    lemmas: Int32s
    mention_offsets: Int64s
    mention_lengths: Int64s
    mention_terms: Int32s
    set_offsets: Int64s
    set_terms: Int32s


class _Units(NamedTuple):
    """S3: the arrays of `Candidates` that the kernels need."""

    offsets: Int64s
    positions: Int32s
    position_offsets: Int64s
    sets: Int32s


class _PairState(NamedTuple):
    """One sentence pair. cells[source, target] has flags, and `target_start` is a token index.

    `translation_sets`, -1 where there is none, and `is_resolved` are by source position, and
    `s1_link_counts` is by target position. The buffers are for lists of target tokens.
    """

    cells: Bytes
    target_start: int
    translation_sets: Int64s
    s1_link_counts: Int64s
    is_resolved: Bools
    s1_buffer: Int64s
    s2_buffer: Int64s


def refine_by_translator(alignment: Alignment, task: Task) -> Alignment:
    dictionary, candidates = choose_dictionary(alignment, task), task.resources.given_candidates
    candidates = dictionary.candidates if candidates is None else candidates
    return refine(alignment, task, dictionary, candidates)


def refine_by_dictionary(alignment: Alignment, task: Task) -> Alignment:
    dictionary = choose_dictionary(alignment, task)
    return refine(alignment, task, dictionary, dictionary.candidates)


def choose_dictionary(alignment: Alignment, task: Task) -> Dictionary:
    """Return the translator's dictionary, as in the paper's "Dic" row, merged with the user's. With
    neither, one is induced from `alignment`."""
    resources = task.resources
    if (translator := resources.settings.translator) is None:
        return resources.get_dictionary(alignment.links("intersect"))
    candidates = resources.given_candidates
    assert candidates is not None, "a translator gives candidates"
    entries = extract_translator_entries(resources.bitext, candidates, split_origin(translator)[1])
    sources, targets = ([fold(entry[side]) for entry in entries] for side in (0, 1))
    if (user := resources.user_dictionary) is not None:
        sources += [user.source.phrases[index] for index in user.entries.get_sources().tolist()]
        targets += [user.target.phrases[index] for index in user.entries.targets.tolist()]
    return build_dictionary(sources, targets, resources.source, resources.target)


def refine(
    alignment: Alignment,
    task: Task,
    dictionary: Dictionary,
    candidates: Candidates,
    thresholds: Thresholds = PUBLISHED_THRESHOLDS,
) -> Alignment:
    """Return the rules' links, with `candidates` as S3 and similarities from `dictionary`."""
    table, bitext = build_similarity_table(dictionary, candidates), task.bitext
    units = _Units._make(getattr(candidates, name) for name in _Units._fields)
    has_decision = alignment.decided is not None or alignment.posteriors is not None
    links_by_flag = {
        _S1: alignment.directions.reverse,
        _S2: alignment.directions.forward,
        _STATISTICAL: alignment.links(None if has_decision else "refined"),
    }
    source_offsets, target_offsets = bitext.source.offsets, bitext.target.offsets

    def refine_shard(pairs: Int64s) -> Links:
        widths = target_offsets[pairs + 1] - target_offsets[pairs]
        offsets = to_offsets((source_offsets[pairs + 1] - source_offsets[pairs]) * widths)
        flags = np.zeros(offsets[-1], np.uint8)  # One source × target matrix after another.
        for flag, all_links in links_by_flag.items():
            links = all_links.take(pairs)
            rows = links.sentence_numbers()
            flags[offsets[rows] + links.source * widths[rows] + links.target] |= flag
        _refine_pairs(pairs, offsets, flags, target_offsets, units, table, thresholds)
        cells = np.flatnonzero(flags & _CHOSEN)
        rows = np.searchsorted(offsets, cells, "right") - 1
        source, target = np.divmod(cells - offsets[rows], widths[rows])
        return Links.from_arrays(rows, source, target, len(pairs))

    links = Links.concatenate(map_shards(refine_shard, split_usable_pairs(task), task.threads))
    return Alignment.from_links(insert_empty_pairs(links, task.usable), threads=task.threads)


def build_similarity_table(dictionary: Dictionary, candidates: Candidates) -> SimilarityTable:
    """Return the cosines and mentions that `compute_similarity` needs for `candidates`."""
    headwords, lemmas = dictionary.target, dictionary.target.annotation.folded_lemmas
    has_other_phrases = candidates.phrases is not headwords.phrases
    unlisted = [
        (phrase_id, word)
        for phrase_id, phrase in enumerate(candidates.phrases.words if has_other_phrases else [])
        if " " in phrase and phrase not in headwords.phrases.ids
        for word in phrase.split()
    ]
    groups = [headwords.phrases.words, candidates.phrases.words, lemmas.vocabulary.words]
    groups.append([word for _, word in unlisted])
    terms, ids = Vocabulary.from_tokens(term for group in groups for term in group)
    bounds = to_offsets(list(map(len, groups)))[1:-1]
    _, candidate_terms, lemma_terms, word_terms = np.split(ids, bounds)
    token_terms = out_of_core.gather_in_chunks(lemma_terms, lemmas.tokens)
    set_terms = candidate_terms[candidates.set_phrases]
    phrase_terms = candidate_terms[[phrase_id for phrase_id, _ in unlisted]]
    vectors = _build_vectors(dictionary, token_terms, len(terms), phrase_terms, word_terms)

    in_text = out_of_core.mark_ids(len(terms), token_terms, headwords.mentions.phrases)
    in_sets = out_of_core.mark_ids(len(terms), token_terms, set_terms)
    cosines = _compute_cosines(vectors, in_text, in_sets)
    others = Headwords(candidates.phrases, headwords.annotation)

    def list_mentions(span: tuple[int, int]) -> tuple[Int64s, Int64s, Int32s]:
        first, last = lemmas.offsets[list(span)]
        starts, stops, mention_terms = headwords.mentions.slice_tokens(first, last)
        if has_other_phrases:
            added = others.mentions.slice_tokens(first, last)
            starts, stops = np.append(starts, added.starts), np.append(stops, added.stops)
            mention_terms = np.append(mention_terms, candidate_terms[added.phrases])
        order = np.argsort(starts, kind="stable")
        counts = np.bincount(starts - first, minlength=last - first)
        return counts, (stops - starts)[order], mention_terms[order]

    chunks = map(list_mentions, out_of_core.get_row_chunks(lemmas.offsets))
    counts, lengths, mention_terms = out_of_core.concatenate_columns(chunks)
    mentions = out_of_core.to_offsets_in_chunks(counts), lengths, mention_terms
    return SimilarityTable(cosines, token_terms, *mentions, candidates.set_offsets, set_terms)


def _build_vectors(
    dictionary: Dictionary, token_terms: Int32s, term_count: int, phrases: Int32s, words: Int32s
) -> IdPairs:
    """Return each term's translations. A lemma or stem that is no headword gets those of the
    headwords that its tokens match, and each term phrases[k] gets those of the term words[k]."""
    entries, headword_count = dictionary.swap_sides().entries, len(dictionary.target.phrases)

    def select_unlisted(tokens: Int64s, headwords: Int32s) -> tuple[Int32s, Int32s]:
        terms = token_terms[tokens]
        return terms[terms >= headword_count], headwords[terms >= headword_count]

    chunks = starmap(select_unlisted, dictionary.target.iter_single_tokens())
    matches = IdPairs.from_chunks(chunks, term_count)
    rows, matched_features = entries.lookup_targets(matches.targets)
    terms = np.append(entries.get_sources(), matches.get_sources()[rows])
    untranslated = np.flatnonzero(~out_of_core.mark_ids(term_count, terms, phrases))
    terms, unique = np.append(terms, untranslated), len(dictionary.source.phrases) + untranslated
    features = np.concatenate([entries.targets, matched_features, unique])
    rows, inherited = IdPairs.from_ids(terms, features, term_count).lookup_targets(words)
    terms, features = np.append(terms, phrases[rows]), np.append(features, inherited)
    return IdPairs.from_ids(terms, features, term_count)


def _compute_cosines(vectors: IdPairs, left: Bools, right: Bools) -> PairValues:
    """Return the nonzero cosines between the terms in the mask `left` and those in `right`."""
    terms, features, sizes = vectors.get_sources(), vectors.targets, np.diff(vectors.offsets)
    by_feature = IdPairs.from_ids(features[right[terms]], terms[right[terms]], features.max() + 1)
    rows, right_terms = by_feature.lookup_targets(features[left[terms]])
    keys, counts = out_of_core.count_keys(terms[left[terms]][rows] << 32 | right_terms)
    norms = np.sqrt(sizes[keys >> 32] * sizes[keys & 0xFFFFFFFF])
    return PairValues.from_counts(keys, counts / norms, len(sizes))


@lean_kernel
def compute_similarity(table: SimilarityTable, tokens: Int64s, translation_set: int) -> float:
    """Return equation 1 for the ascending target `tokens` and `translation_set`. The tokens count
    both as each term that they match, and as the sum of their lemmas' unit vectors."""
    if len(tokens) == 0:
        return 0.0
    cosines, lemmas, squared_norm = table.cosines, table.lemmas, float(len(tokens))
    for index in range(len(tokens)):
        for other in tokens[:index]:
            squared_norm += 2 * get_pair_value(cosines, lemmas[tokens[index]], lemmas[other])
    first, best = tokens[0], 0.0
    is_contiguous = tokens[-1] - first + 1 == len(tokens)
    for index in range(table.set_offsets[translation_set], table.set_offsets[translation_set + 1]):
        candidate, product = table.set_terms[index], 0.0
        for token in tokens:
            product += get_pair_value(cosines, lemmas[token], candidate)
        best = max(best, product / np.sqrt(squared_norm))
        for mention in range(table.mention_offsets[first], table.mention_offsets[first + 1]):
            term = table.mention_terms[mention]
            if is_contiguous and table.mention_lengths[mention] == len(tokens):
                if term == candidate:
                    return 1.0
                if term != lemmas[first]:
                    best = max(best, get_pair_value(cosines, term, candidate))
    return min(best, 1.0)


@kernel
def _refine_pairs(
    pairs: Int64s,
    offsets: Int64s,
    flags: Bytes,
    target_offsets: Int64s,
    units: _Units,
    table: SimilarityTable,
    thresholds: Thresholds,
) -> None:
    """Set _CHOSEN in `flags`, where the matrix of pairs[n] is at offsets[n]:offsets[n + 1]."""
    for index, pair in enumerate(pairs):
        start, width = target_offsets[pair], target_offsets[pair + 1] - target_offsets[pair]
        cells = flags[offsets[index] : offsets[index + 1]].reshape(-1, width)
        sets, is_resolved = np.full(len(cells), -1), np.zeros(len(cells), np.bool_)
        link_counts = np.zeros(width, np.int64)
        for word in range(len(cells)):
            for target in range(width):
                link_counts[target] += cells[word, target] & _S1
        s1_buffer, s2_buffer = np.zeros(width, np.int64), np.zeros(width, np.int64)
        state = _PairState(cells, start, sets, link_counts, is_resolved, s1_buffer, s2_buffer)
        _apply_rules(state, units, pair, table, thresholds)


@lean_kernel
def _apply_rules(
    state: _PairState, units: _Units, pair: int, table: SimilarityTable, thresholds: Thresholds
) -> None:
    """Align phrases from left to right, then the words that remain, then the unlinked words."""
    for unit in range(units.offsets[pair], units.offsets[pair + 1]):
        words = units.positions[units.position_offsets[unit] : units.position_offsets[unit + 1]]
        if len(words) == 1:
            state.translation_sets[words[0]] = units.sets[unit]
        else:
            _align_phrase(state, words, units.sets[unit], table, thresholds.linked)
    for word in range(len(state.cells)):
        if not state.is_resolved[word]:
            _align_word(state, word, table, thresholds.linked)
    _align_unlinked_words(state, table, thresholds.unlinked)


@lean_kernel
def _align_phrase(
    state: _PairState, words: Int32s, translation_set: int, table: SimilarityTable, threshold: float
) -> None:
    """Link `words` to their targets in S1 or in S2, whichever are more similar to
    `translation_set`, if that exceeds `threshold` (figures 2 and 3). For words that are all in S,
    both are figure 2's T.
    """
    for word in words:
        if state.is_resolved[word]:
            return
    s1_count, s2_count, is_one_link = 0, 0, False
    for target in range(state.cells.shape[1]):
        inside = flags = 0
        for word in words:
            inside += state.cells[word, target] & _S1
            flags |= state.cells[word, target]
        if 0 < inside == state.s1_link_counts[target]:
            state.s1_buffer[s1_count] = state.target_start + target
            s1_count += 1
            is_one_link |= inside == len(words)
        if flags & _S2:
            state.s2_buffer[s2_count] = state.target_start + target
            s2_count += 1
    s1_tokens, s2_tokens = state.s1_buffer[:s1_count], state.s2_buffer[:s2_count]
    s1_similarity = compute_similarity(table, s1_tokens, translation_set)
    s2_similarity = compute_similarity(table, s2_tokens, translation_set)
    if is_one_link and s1_similarity > threshold:  # Case 2: the phrase is one link of S1.
        s2_similarity = 0.0
    if max(s1_similarity, s2_similarity) > threshold:
        _add_phrase_links(state, words, s1_tokens if s1_similarity >= s2_similarity else s2_tokens)


@lean_kernel
def _add_phrase_links(state: _PairState, words: Int32s, tokens: Int64s) -> None:
    """Convert a link between the source `words` and the target `tokens` into word links.

    Links of S are kept, since many phrases are translated word by word. The remaining words of both
    phrases are linked to each other. If only one phrase has any, they are linked to every word of
    the other.
    """
    s_link_count = 0
    for word in words:
        s_link_count += _find_link_in_s(state, word, tokens) >= 0
    for token in tokens:
        aligned_word = -1
        for word in words:
            if _find_link_in_s(state, word, tokens) == token:
                aligned_word = word
        for word in words:
            is_free = _find_link_in_s(state, word, tokens) < 0
            if aligned_word < 0:
                is_linked = is_free or s_link_count == len(words)
            else:
                is_linked = word == aligned_word or (is_free and s_link_count == len(tokens))
            if is_linked:
                state.cells[word, token - state.target_start] |= _CHOSEN
            state.is_resolved[word] = True


@lean_kernel
def _find_link_in_s(state: _PairState, word: int, tokens: Int64s) -> int:
    """Return the one of `tokens` that both directions link one-to-one with `word`, or -1."""
    row, s2_link_count = state.cells[word], 0
    for flags in row:
        s2_link_count += flags & _S2 != 0
    for token in tokens:
        j = token - state.target_start
        if row[j] & (_S1 | _S2) == _S1 | _S2 and s2_link_count == state.s1_link_counts[j] == 1:
            return int(token)
    return -1


@lean_kernel
def _align_word(state: _PairState, word: int, table: SimilarityTable, threshold: float) -> None:
    s1_tokens = state.s1_buffer[: _list_aligned_tokens(state, word, _S1, state.s1_buffer)]
    s2_tokens = state.s2_buffer[: _list_aligned_tokens(state, word, _S2, state.s2_buffer)]
    translation_set = state.translation_sets[word]
    if translation_set < 0:
        _add_flagged_links(state, word, _STATISTICAL)
    elif len(s1_tokens) > 0 and state.s1_link_counts[s1_tokens[0] - state.target_start] > 1:
        if compute_similarity(table, s2_tokens, translation_set) > threshold:  # Case 2.
            _add_links(state, word, s2_tokens)
    else:  # Case 1. A link of S is in both alternatives, so it is kept.
        s1_similarity = compute_similarity(table, s1_tokens, translation_set)
        s2_similarity = compute_similarity(table, s2_tokens, translation_set)
        if s1_similarity == s2_similarity == 0:
            _add_flagged_links(state, word, _S1 | _S2)
        else:
            _add_links(state, word, s1_tokens if s1_similarity >= s2_similarity else s2_tokens)


@lean_kernel
def _align_unlinked_words(state: _PairState, table: SimilarityTable, threshold: float) -> None:
    cells, unlinked, unlinked_count = state.cells, state.s2_buffer, 0
    for target in range(cells.shape[1]):
        flags = 0
        for word in range(len(cells)):
            flags |= cells[word, target]
        if not flags & _CHOSEN:
            unlinked[unlinked_count] = state.target_start + target
            unlinked_count += 1
    for word in range(len(cells)):
        translation_set = state.translation_sets[word]
        if translation_set >= 0 and not _list_aligned_tokens(state, word, _CHOSEN, state.s1_buffer):
            for index in range(unlinked_count):
                token = unlinked[index : index + 1]
                if compute_similarity(table, token, translation_set) > threshold:
                    _add_links(state, word, token)


@inline_kernel
def _list_aligned_tokens(state: _PairState, word: int, flag: int, buffer: Int64s) -> int:
    """Fill `buffer` with the target tokens whose cell with `word` has `flag`. Return the count."""
    count = 0
    for target in range(state.cells.shape[1]):
        if state.cells[word, target] & flag:
            buffer[count] = state.target_start + target
            count += 1
    return count


@inline_kernel
def _add_links(state: _PairState, word: int, tokens: Int64s) -> None:
    for token in tokens:
        state.cells[word, token - state.target_start] |= _CHOSEN


@inline_kernel
def _add_flagged_links(state: _PairState, word: int, flags: int) -> None:
    """Link `word` in each cell that has all the `flags`."""
    for target in range(state.cells.shape[1]):
        if state.cells[word, target] & flags == flags:
            state.cells[word, target] |= _CHOSEN
