"""Annotation from taggers and files: spaCy, fugashi, Moses factors and CoNLL-U.

A tool that tokenizes differently has its analyses projected onto the user's tokens by character.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.conllu import (
    ConlluFile,
    ConlluWord,
    format_conllu,
    is_conllu,
    parse_conllu,
)
from mosesplugin.formats.factors import BAR, count_factors, escape_bars, select_factors
from mosesplugin.formats.text import parse_text, write_text
from mosesplugin.io.reading import FilePath, read_resource
from mosesplugin.io.writing import write_lines
from mosesplugin.linguistics.annotation import Annotation, join_texts, unescape
from mosesplugin.linguistics.tag_sets import (
    TOKEN_TYPE_BY_CLASS,
    Int8s,
    TokenType,
    Universal,
    classify_form,
    classify_tag,
    classify_tags,
    detect_tag_set,
)
from mosesplugin.linguistics.word_classes import infer_universal_classes
from mosesplugin.linguistics.word_forms import count_common_prefix, fold
from mosesplugin.runtime.arrays import Bools, find_row_index
from mosesplugin.runtime.errors import FormatError, SettingsError, format_excerpt, format_path
from mosesplugin.runtime.out_of_core import gather_in_chunks
from mosesplugin.runtime.progress import show_progress

_INSTALL_COMMANDS = {
    "fugashi": "pip install 'fugashi>=1.3' unidic-lite",
    "spacy": "pip install 'spacy>=3.8.2'",
}
_TREEBANK_FORMS = {
    **{"-lrb-": "(", "-rrb-": ")", "-lsb-": "[", "-rsb-": "]", "-lcb-": "{", "-rcb-": "}"},
    **dict.fromkeys(["``", "''", "“", "”"], '"'),
}


class Analysis(NamedTuple):
    """A tool's analysis of one word. `universal` is -1 if the tool gives no Universal class."""

    lemma: str
    tag: str
    universal: int


class AnalysedSpan(NamedTuple):
    """A tool's word: the characters start:stop of the tokens joined without spaces."""

    start: int
    stop: int
    analysis: Analysis


def _annotate_from_tags(words: Text, lemmas: Text, tags: Text, known: Int8s | None) -> Annotation:
    """Detect the tag set, and infer each token's Universal class unless `known` has one."""
    tag_set, classes = detect_tag_set(tags), np.full(len(words.tokens), -1, np.int8)
    if tag_set is not None:
        classes = classify_tags(tags, tag_set)
        classes[_mark_auxiliaries(lemmas, tags, classes, tag_set)] = Universal.AUX
    if known is not None and (known >= 0).any():
        classes, tag_set = np.where(known >= 0, known, classes), tag_set or "universal"
    if (classes < 0).any():
        classes = np.where(classes < 0, infer_universal_classes(words), classes)
    return Annotation(words, lemmas, tags, classes, tag_set or "induced", tag_set == "induced")


def annotate_from_analyses(words: Text, analyses: Iterable[Analysis]) -> Annotation:
    """Return the annotation that has one of the `analyses` for each token of `words`."""
    ids: dict[Analysis, int] = {}
    tokens = np.fromiter((ids.setdefault(analysis, len(ids)) for analysis in analyses), np.int32)

    def build_text(values: Iterable[str]) -> Text:
        vocabulary, word_ids = Vocabulary.from_tokens("_".join(x.split()) or "_" for x in values)
        return Text(vocabulary, gather_in_chunks(word_ids, tokens), words.offsets)

    lemmas, tags = build_text(x.lemma for x in ids), build_text(x.tag for x in ids)
    classes = gather_in_chunks(np.array([x.universal for x in ids], np.int8), tokens)
    return _annotate_from_tags(words, lemmas, tags, classes)


def project_analyses(tokens: Sequence[str], spans: Sequence[AnalysedSpan]) -> list[Analysis]:
    """Return an analysis for each of the `tokens`, from the sorted `spans` that overlap it.

    Of several spans in a token, the last content word is the head, and what precedes it stays in
    the lemma. A span over several tokens gives all of them its tag, and the first its lemma.
    """
    joined, analyses = "".join(tokens), []
    start = first = 0
    for token in tokens:
        stop = start + len(token)
        while first < len(spans) and spans[first].stop <= start:
            first += 1
        last = first
        while last < len(spans) and spans[last].start < stop:
            last += 1
        if first == last:
            universal = classify_form(token)
            analyses.append(Analysis(token, universal.name, universal))
        else:
            main = spans[first] if last == first + 1 else _select_head_span(spans[first:last])
            analysis = main.analysis
            if (main.start, main.stop) != (start, stop):
                inflected = fold(analysis.lemma) != fold(joined[main.start : main.stop])
                if main.start < start or (main.stop > stop and not inflected):
                    lemma = token
                else:
                    is_ending = spans[last - 1] is not main and joined[stop - 1].isalpha()
                    rest = "" if is_ending else joined[main.stop : stop]
                    lemma = joined[start : main.start] + analysis.lemma + rest
                analysis = analysis._replace(lemma=lemma)
            analyses.append(analysis)
        start = stop
    return analyses


def _select_head_span(spans: Sequence[AnalysedSpan]) -> AnalysedSpan:
    """Return the last content word of `spans`, or else the first function word or punctuation."""
    types = [TOKEN_TYPE_BY_CLASS[span.analysis.universal] for span in spans]
    best = list(compress(spans, types == np.min(types)))
    return best[-1] if min(types) == TokenType.CONTENT else best[0]


def _mark_auxiliaries(lemmas: Text, tags: Text, classes: Int8s, tag_set: str) -> Bools:
    """Return which verbs are auxiliaries by their context, which Penn and UniDic tags leave
    open."""
    verbs = classes == Universal.VERB
    if tag_set == "penn":
        before_adverb_verb = np.roll(classes == Universal.ADV, -1) & np.roll(verbs, -2)
        is_helper = _mark_words(lemmas, "have", "do") & (np.roll(verbs, -1) | before_adverb_verb)
        return verbs & (_mark_words(lemmas, "be") | is_helper)
    if tag_set == "unidic":
        is_host = np.isin(classes, [Universal.NOUN, Universal.VERB, Universal.SCONJ, Universal.AUX])
        return _mark_words(tags, "動詞-非自立可能") & np.roll(is_host, 1)
    return np.zeros(len(classes), np.bool_)


def _mark_words(text: Text, *words: str) -> Bools:
    is_listed = np.isin(np.arange(len(text.vocabulary)), text.vocabulary.lookup_ids(words))
    return gather_in_chunks(is_listed, text.tokens)


def require_extra(name: str) -> None:
    if find_spec(name) is None:
        raise SettingsError(f"{name} is not installed; run: {_INSTALL_COMMANDS[name]}")


def tag_with_spacy(words: Text, model: str) -> Annotation:
    """Tag `words` without retokenizing them. `model` is a package or a directory."""
    require_extra("spacy")
    import spacy
    from spacy.tokens import Doc

    try:
        pipeline = spacy.load(model, exclude=["parser", "ner", "senter"])
    except OSError:
        hint = f"run: python -m spacy download {model}"
        raise SettingsError(f"spaCy has no model {model!r}; {hint}") from None

    def iter_analyses() -> Iterator[Analysis]:
        sentences = (Doc(pipeline.vocab, words=tokens) for tokens in words.map_words(unescape))
        with show_progress("tagging with spaCy", len(words)) as advance:
            for sentence in pipeline.pipe(sentences):
                for token in sentence:
                    if not (token.tag_ or token.pos_):
                        raise SettingsError(f"the spaCy model {model!r} has no tagger")
                    universal = Universal.__members__.get(token.pos_, -1)
                    yield Analysis(token.lemma_ or token.text, token.tag_ or token.pos_, universal)
                advance(1)

    return annotate_from_analyses(words, iter_analyses())


def tag_with_fugashi(words: Text) -> Annotation:
    """Tag with MeCab, which segments each sentence anew, and project onto `words`."""
    require_extra("fugashi")
    import fugashi

    try:
        tagger = fugashi.Tagger()
    except RuntimeError:
        raise SettingsError(f"UniDic is missing; run: {_INSTALL_COMMANDS['fugashi']}") from None

    def iter_analyses() -> Iterator[Analysis]:
        with show_progress("tagging with fugashi", len(words)) as advance:
            for tokens in words.map_words(unescape):
                # The classes only select head spans; the tags in context give the final ones.
                projected = project_analyses(tokens, _run_mecab(tagger, tokens))
                yield from (Analysis(lemma, tag, -1) for lemma, tag, _ in projected)
                advance(1)

    return annotate_from_analyses(words, iter_analyses())


def _run_mecab(tagger: Any, tokens: list[str]) -> list[AnalysedSpan]:
    joined, spans, stop = "".join(tokens), [], 0
    for node in tagger("".join(f" {token} " if token.isascii() else token for token in tokens)):
        start = joined.index(node.surface, stop)
        stop = start + len(node.surface)
        feature = node.feature
        tag = feature.pos1 if feature.pos2 == "*" else f"{feature.pos1}-{feature.pos2}"
        universal = _classify_unidic_tag(tag)
        # UniDic's lemma of a name is its reading, and that of a loan word ends in "-origin".
        lemma = "" if universal == Universal.PROPN else (feature.lemma or "").partition("-")[0]
        spans.append(AnalysedSpan(start, stop, Analysis(lemma or node.surface, tag, universal)))
    return spans


@cache
def _classify_unidic_tag(tag: str) -> int:
    return classify_tag(tag, "unidic")


def annotate_from_factors(text: Text, name: FilePath) -> Annotation:
    """Read `word|lemma|tag` (further factors are ignored), `word|tag|lemma` or `word|tag`."""
    count = count_factors(text)
    if count == 1 and len(text.tokens):
        first = int(text.tokens[0])
        cause = f"{format_excerpt(text.vocabulary[first])} has no factors; expected word|lemma|tag"
        raise FormatError.at(name, text.find_first_line(first), cause)
    words, lemmas = select_factors(text, [0], name), select_factors(text, [1], name)
    if count == 2:
        return _annotate_from_tags(words, words, lemmas, None)
    tags = select_factors(text, [2], name)
    if detect_tag_set(tags) is None and detect_tag_set(lemmas) is not None:
        lemmas, tags = tags, lemmas
    return _annotate_from_tags(words, lemmas, tags, None)


def read_annotation(words: Text, path: FilePath, encoding: str | None = None) -> Annotation:
    """Read the annotation of `words` from factors or CoNLL-U. Case and escapes may differ."""
    blocks = read_resource(path, encoding)
    if blocks and is_conllu(blocks[0]):
        return _annotate_from_conllu(words, parse_conllu(blocks, path), path)
    factored = parse_text(blocks)
    if max(factored.count_used_lines(), words.count_used_lines()) > min(len(factored), len(words)):
        cause = f"has {len(factored)} lines but the corpus has {len(words)}"
        raise FormatError(f"{format_path(path)} {cause}")
    annotation = annotate_from_factors(factored.resized(len(words)), path)
    _check_tokens(words, annotation.words, path)
    return replace(annotation, words=words)


def write_factors(path: FilePath, annotation: Annotation, chunks: Text | None = None) -> None:
    text = escape_bars(annotation.words)
    for factor in (annotation.lemmas, annotation.tags, chunks):
        if factor is not None:
            text = join_texts(text, escape_bars(factor), BAR)
    write_text(path, text)


def write_conllu(path: FilePath, annotation: Annotation, chunks: Text | None = None) -> None:
    words = annotation.words
    classes = annotation.universal.astype(np.int32)
    universal = Text(Vocabulary(Universal.__members__), classes, words.offsets)
    notes = None if chunks is None else chunks.map_words("Chunk={}".format)
    write_lines(path, format_conllu([words, annotation.lemmas, universal, annotation.tags], notes))


def _normalize_strictly(word: str) -> str:
    return "".join(fold(unescape(word)).split())


def _check_tokens(words: Text, file_words: Text, path: FilePath) -> None:
    if len(lines := np.flatnonzero(words.lengths != file_words.lengths)):
        line = int(lines[0])
        cause = f"{file_words.lengths[line]} tokens where the corpus has {words.lengths[line]}"
        raise FormatError.at(path, line + 1, f"{cause}; is this the other side's file?")
    expected, actual = (text.map_words(_normalize_strictly) for text in (words, file_words))
    ids = expected.vocabulary.lookup_ids(actual.vocabulary.words)
    if len(tokens := np.flatnonzero(ids[actual.tokens] != expected.tokens)):
        quoted = (format_excerpt(x.vocabulary[x.tokens[tokens[0]]]) for x in (file_words, words))
        cause = "the word {} where the corpus has {}".format(*quoted)
        raise FormatError.at(path, find_row_index(words.offsets, tokens[0]) + 1, cause)


def _normalize_loosely(word: str) -> str:
    """Also remove the underscores that join a word's syllables, as in Vietnamese, and unify the
    Penn Treebank's brackets and all double quotes."""
    normalized = _normalize_strictly(word)
    return _TREEBANK_FORMS.get(normalized) or normalized.replace("_", "") or normalized


def _normalize_forms(
    words: Text, conllu: ConlluFile, normalize: Callable[[str], str]
) -> tuple[list[str], list[str]]:
    """Return the normalized tokens of `words` and of `conllu`. If their characters differ, a
    multi-word token replaces its first word, and its other words are empty."""
    normalized, normalize = list(map(normalize, words.vocabulary.words)), cache(normalize)
    tokens = [normalized[token] for token in words.tokens.tolist()]
    forms = [normalize(word.form) for word in conllu.words]
    if "".join(forms) != "".join(tokens):
        for first, (form, count) in conllu.contractions.items():
            forms[first : first + count] = [normalize(form)] + [""] * (count - 1)
    return tokens, forms


def _annotate_from_conllu(words: Text, conllu: ConlluFile, path: FilePath) -> Annotation:
    """`conllu` may split tokens and sentences differently, but must have the same characters."""
    for normalize in _normalize_strictly, _normalize_loosely:
        tokens, forms = _normalize_forms(words, conllu, normalize)
        if (file_text := "".join(forms)) == (corpus_text := "".join(tokens)):
            break
    else:
        start = count_common_prefix(file_text, corpus_text)
        token = int(np.searchsorted(np.cumsum(list(map(len, tokens))), start, side="right"))
        line = min(find_row_index(words.offsets, token) + 1, len(words))
        actual, expected = (format_excerpt(x[start : start + 20]) for x in (file_text, corpus_text))
        cause = f"the corpus's line {line}: it goes on with {actual}, not {expected}"
        raise FormatError(f"{format_path(path)} differs from the corpus at {cause}")
    analyse = cache(_convert_conllu_word)
    if forms == tokens and len(forms) == len(conllu.words):
        return annotate_from_analyses(words, map(analyse, conllu.words))

    def iter_spans() -> Iterator[AnalysedSpan]:
        start = 0
        for form, word in zip(forms, conllu.words, strict=False):
            if form:
                yield AnalysedSpan(start, start + len(form), analyse(word))
            start += len(form)

    return annotate_from_analyses(words, project_analyses(tokens, list(iter_spans())))


def _convert_conllu_word(word: ConlluWord) -> Analysis:
    lemma = word.form if word.lemma == "_" else word.lemma
    tag = word.universal_tag if word.tag == "_" else word.tag
    return Analysis(lemma, tag, Universal.__members__.get(word.universal_tag, -1))
