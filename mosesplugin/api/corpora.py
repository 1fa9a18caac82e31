"""Preparing, annotating and sentence-aligning text, and reading dictionaries."""

import os
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from mosesplugin.align.sentences.settings import SentenceSettings
from mosesplugin.api.inputs import FilePath, RawInput, TextInput, as_path_or_text, as_raw_text
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.io.transaction import open_transaction
from mosesplugin.linguistics.settings import AnnotateSettings
from mosesplugin.linguistics.tokenization.settings import PrepareSettings
from mosesplugin.runtime.errors import SettingsError

if TYPE_CHECKING:
    from mosesplugin.align.sentences.aligner import SentenceGroup


class PreparedCorpus(NamedTuple):
    """The result of `prepare_corpus`.

    Attributes:
        source: The tokens of each source sentence.
        target: The tokens of each target sentence.
        kept: The index of each pair in the input, counted from 0.
    """

    source: list[list[str]]
    target: list[list[str]]
    kept: list[int]


class AnnotatedSentence(NamedTuple):
    """The annotation of one sentence. The first five lists have an item for each token.

    Attributes:
        words: The tokens, without any factors.
        lemmas: Their lemmas, or stems where the annotation is induced.
        tags: Their tags, in the tagger's own set.
        universal: Their Universal classes, such as NOUN.
        chunks: Their chunk labels, such as B-NP. Empty unless chunks were asked for.
        candidates: The positions of each word or phrase that the dictionaries or the translator
            know, with its translations.
    """

    words: list[str]
    lemmas: list[str]
    tags: list[str]
    universal: list[str]
    chunks: list[str]
    candidates: list[tuple[tuple[int, ...], tuple[str, ...]]]


@open_transaction()
def prepare_corpus(
    source: RawInput,
    target: RawInput | None = None,
    settings: PrepareSettings | None = None,
    *,
    output: Sequence[FilePath] = (),
    save_pieces: Sequence[FilePath | None] = (),
    save_preparation: Sequence[FilePath | None] = (),
    encoding: str | None = None,
    languages: Sequence[str] | None = None,
    threads: int | None = None,
    **keywords: Any,
) -> PreparedCorpus:
    """Tokenize, lowercase, split, escape and clean a corpus, as `mosesplugin prepare` does.

    Args:
        source: A file, or sentences as strings or lists of tokens. With no `target`, a file that
            holds both sides.
        target: The target side, in the same forms.
        settings: The steps to take. By default there are none.
        output: Two files to write the result to.
        save_pieces: For each side, a file for its SentencePiece model, or None.
        save_preparation: For each side, a file for all its steps, or None.
        encoding: The encoding of input files that are not UTF-8.
        languages: The two languages or columns to take from a file with both sides.
        threads: The number of threads. The default is one for each processor.
        **keywords: Any of `PrepareSettings`. They override `settings`.

    Example:
        >>> settings = PrepareSettings(tokenize=["fr", "en"], clean=(1, 80))
        >>> prepare_corpus(["", "L'eau."], ["Hello!", "Water."], settings)
        PreparedCorpus(source=[["L'", 'eau', '.']], target=[['Water', '.']], kept=[1])
    """
    from mosesplugin.pipeline.prepare import PrepareOutputs, prepare

    corpus: CorpusFiles | list[Text]
    if isinstance(source, str | PathLike) and isinstance(target, str | PathLike | None):
        target = None if target is None else os.fspath(target)
        corpus = CorpusFiles(os.fspath(source), target, encoding, languages)
    elif target is None:
        raise SettingsError("the target sentences are missing; prepare_text takes one language")
    else:
        bitext = Bitext(as_raw_text(source, encoding), as_raw_text(target, encoding))
        corpus = [bitext.source, bitext.target]
    saved = save_pieces, save_preparation
    if any(isinstance(paths, str | PathLike) for paths in (output, *saved)):
        names = "output, save_pieces and save_preparation"
        raise SettingsError(f"{names} each take two files, one for each side")
    models = ([os.fspath(path) if path else None for path in paths] for paths in saved)
    files = PrepareOutputs([os.fspath(path) for path in output], None, *models)
    settings = (settings or PrepareSettings()).changed(**keywords)
    texts, kept = prepare(corpus, 2, settings, files, threads)
    return PreparedCorpus(list(texts[0]), list(texts[1]), kept.tolist())


@open_transaction()
def prepare_text(
    text: RawInput,
    settings: PrepareSettings | None = None,
    *,
    output: FilePath | None = None,
    save_pieces: FilePath | None = None,
    save_preparation: FilePath | None = None,
    encoding: str | None = None,
    **keywords: Any,
) -> list[list[str]]:
    """Prepare text in one language, such as the input of a translator. Returns each line's tokens.

    Args:
        text: A file, or sentences as strings or lists of tokens.
        settings: The steps to take, with one value where a corpus has two.
        output: A file to write the result to.
        save_pieces: A file for the SentencePiece model.
        save_preparation: A file for all steps, for `preparation=` here and in `postprocess`.
        encoding: The encoding of an input file that is not UTF-8.
        **keywords: Any of `PrepareSettings`. They override `settings`.

    Example:
        >>> prepare_text(["It's 5,300 km."], PrepareSettings(tokenize="en", lowercase=True))
        [['it', "'s", '5,300', 'km', '.']]
    """
    from mosesplugin.pipeline.prepare import PrepareOutputs, prepare

    corpus: CorpusFiles | list[Text]
    if isinstance(text, str | PathLike):
        corpus = CorpusFiles(os.fspath(text), None, encoding)
    else:
        corpus = [as_raw_text(text, encoding)]
    paths = output, save_pieces, save_preparation
    texts, *models = ([os.fspath(path)] if path else [] for path in paths)
    files = PrepareOutputs(texts, None, *models)
    settings = (settings or PrepareSettings()).changed(**keywords)
    return list(prepare(corpus, 1, settings, files).texts[0])


@open_transaction()
def postprocess(
    text: RawInput,
    settings: PrepareSettings | None = None,
    *,
    output: FilePath | None = None,
    encoding: str | None = None,
    **keywords: Any,
) -> list[str]:
    """Unescape, join subwords, recase and detokenize a decoder's output. Returns the raw lines.

    Args:
        text: A file, or sentences as strings or lists of tokens.
        settings: The steps to invert. Escapes are always undone, and subwords joined.
        output: A file to write the result to.
        encoding: The encoding of an input file that is not UTF-8.
        **keywords: Any of `PrepareSettings`. They override `settings`.

    Example:
        >>> postprocess(["it &apos;s ( not ) far ."], tokenize="en", truecase=True)
        ["It's (not) far."]
    """
    from mosesplugin.pipeline import prepare

    settings = (settings or PrepareSettings()).changed(**keywords)
    source = text if isinstance(text, str | PathLike) else as_raw_text(text)
    return prepare.postprocess(source, settings, os.fspath(output) if output else None, encoding)


@open_transaction()
def annotate_text(
    text: TextInput,
    settings: AnnotateSettings | None = None,
    *,
    output: FilePath | None = None,
    write_candidates: FilePath | None = None,
    encoding: str | None = None,
    **keywords: Any,
) -> list[AnnotatedSentence]:
    """Give each token a lemma and a tag, as `mosesplugin annotate` does.

    Args:
        text: A file of tokenized sentences, or lists of tokens.
        settings: The tagger, chunk rules, dictionaries or translator. By default, stems and word
            classes are induced from the text.
        output: A file to write the annotated text to, in `settings.format`.
        write_candidates: A file to write the candidate translations to.
        encoding: The encoding of input files that are not UTF-8.
        **keywords: Any of `AnnotateSettings`. They override `settings`.

    Example:
        >>> factored = [["the|the|DT", "cats|cat|NNS"]]
        >>> [sentence] = annotate_text(factored, AnnotateSettings(chunks=True))
        >>> sentence.lemmas, sentence.universal, sentence.chunks
        (['the', 'cat'], ['DET', 'NOUN'], ['B-NP', 'I-NP'])
    """
    from mosesplugin.linguistics.tag_sets import Universal
    from mosesplugin.pipeline.prepare import annotate

    settings = (settings or AnnotateSettings()).changed(**keywords)
    annotation, chunks, candidates = annotate(
        as_path_or_text(text), settings, output, write_candidates, encoding, with_candidates=True
    )
    offsets = annotation.words.offsets
    return [
        AnnotatedSentence(
            words,
            annotation.lemmas.words(line),
            annotation.tags.words(line),
            [Universal(n).name for n in annotation.universal[offsets[line] : offsets[line + 1]]],
            chunks.words(line) if chunks else [],
            list(candidates.units(line)) if candidates else [],
        )
        for line, words in enumerate(annotation.words)
    ]


def read_dictionary(path: FilePath, *, encoding: str | None = None) -> list[tuple[str, str]]:
    """Read a bilingual dictionary as (headword, translation) pairs, without notes and labels.

    Args:
        path: A TSV, CSV, EDICT or CC-CEDICT file, or a dictd dictionary's index, body or stem.
        encoding: The file's encoding, if it is not UTF-8.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("terms.csv").write_text("id,es,en\\n1,gato,cat (animal)\\n")
        >>> read_dictionary("terms.csv")
        [('gato', 'cat')]
    """
    from mosesplugin.linguistics.dictionary import read_any_dictionary

    return read_any_dictionary(os.fspath(path), encoding)


def align_sentences(
    source: RawInput, target: RawInput, settings: SentenceSettings | None = None, **keywords: Any
) -> "list[SentenceGroup]":
    """Find which sentences of two documents translate each other, as `mosesplugin sentences` does.

    Args:
        source: The source document: a file with one sentence a line, or its sentences as strings or
            as lists of tokens.
        target: The target document.
        settings: Any encoder, and the files' encoding.
        **keywords: Fields of the settings. They override `settings`.

    Returns:
        All groups in order, including uncertain ones. Every line is in exactly one. In unrelated
        documents, no pair has a high probability.

    Example:
        >>> groups = align_sentences(["Il pleut.", "Fin, 1999."], ["It rains.", "The end, 1999."])
        >>> groups[1].source, groups[1].target
        ((1,), (1,))
    """
    from mosesplugin.pipeline.sentences import align_documents, read_document

    merged = (settings or SentenceSettings()).changed(**keywords)

    def read_sentences(document: RawInput) -> list[str]:
        if isinstance(document, str | PathLike):
            return read_document(document, merged.encoding)
        return [line if isinstance(line, str) else " ".join(line) for line in document]

    return align_documents(read_sentences(source), read_sentences(target), merged)
