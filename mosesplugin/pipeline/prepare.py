"""The jobs that process text: `prepare`, `postprocess`, `retokenize` and `annotate`."""

import codecs
import re
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import GoldLinks, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.evaluate.normalization import join_subwords
from mosesplugin.formats.candidates import Candidates, write_candidates
from mosesplugin.formats.links.pharaoh import format_gold
from mosesplugin.formats.links.reading import read_gold
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.formats.text import format_text, parse_text, read_text
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import BYTE_ORDER_MARK, FilePath
from mosesplugin.io.writing import open_output, write_blocks
from mosesplugin.linguistics.annotation import Annotation
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import AnnotateSettings
from mosesplugin.linguistics.taggers import write_conllu, write_factors
from mosesplugin.linguistics.tokenization import segmentation as segmenting
from mosesplugin.linguistics.tokenization.casing import Truecaser
from mosesplugin.linguistics.tokenization.overlaps import (
    count_projected_links,
    find_overlaps,
    project_links,
)
from mosesplugin.linguistics.tokenization.preparation import Preparation
from mosesplugin.linguistics.tokenization.reversible import Spacing, parse_lines
from mosesplugin.linguistics.tokenization.segmentation import Segmentation
from mosesplugin.linguistics.tokenization.settings import (
    AUTO,
    DEFAULT_RATIO,
    PrepareSettings,
    RetokenizeSettings,
)
from mosesplugin.runtime.arrays import Bools, Int64s, to_lengths, to_offsets
from mosesplugin.runtime.errors import FormatError, Setting, SettingsError, format_path
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.runtime.progress import log

MAX_WORD_CHARACTERS = 1000
_SUBWORD_MARK = re.compile("[▁￭]|@@|##")
_TWO_OUTPUTS, _KEPT_LINES = Setting("output", "SOURCE TARGET"), Setting("kept_lines")


def clean_pairs(bitext: Bitext, min_tokens: int, max_tokens: int, max_ratio: float) -> Int64s:
    """Return the indexes of the pairs that clean-corpus-n.perl keeps, and log the other counts."""
    lengths = bitext.source.lengths, bitext.target.lengths
    shorter, longer = np.minimum(*lengths), np.maximum(*lengths)
    has_long_word = _has_long_word(bitext.source) | _has_long_word(bitext.target)
    rejections = {
        "an empty side": shorter == 0,
        f"fewer than {min_tokens} tokens": shorter < min_tokens,
        f"more than {max_tokens} tokens": longer > max_tokens,
        f"a length ratio above {max_ratio:g}": longer / np.maximum(shorter, 1) > max_ratio,
        f"a word of more than {MAX_WORD_CHARACTERS} characters": has_long_word,
    }
    is_kept, reasons = np.ones(len(bitext), np.bool_), []
    for reason, is_rejected in rejections.items():
        if dropped_count := np.count_nonzero(is_kept & is_rejected):
            reasons.append(f"; dropped {dropped_count} with {reason}")
        is_kept &= ~is_rejected
    summary = f"cleaning kept {is_kept.sum()} of {len(is_kept)} pairs{''.join(reasons)}"
    if not is_kept.any():
        raise FormatError(summary)
    log.info("%s", summary)
    return np.flatnonzero(is_kept)


def _has_long_word(text: Text) -> Bools:
    """Return for each sentence whether a factor of a token exceeds `MAX_WORD_CHARACTERS`."""
    sizes = np.array([max(map(len, word.split("|"))) for word in text.vocabulary.words], np.int64)
    return to_lengths(to_offsets(sizes[text.tokens] > MAX_WORD_CHARACTERS)[text.offsets]) > 0


class PrepareOutputs(NamedTuple):
    """The files to write. Each sequence is empty or has one for each side."""

    texts: Sequence[str] = ()
    kept_lines: str | None = None
    subword_models: Sequence[str | None] = ()
    preparations: Sequence[str | None] = ()


class PreparedTexts(NamedTuple):
    """`kept` has the input line of each sentence, counted from 0."""

    texts: list[Text]
    kept: Int64s


def prepare(
    corpus: CorpusFiles | Sequence[Text],
    side_count: int,
    settings: PrepareSettings,
    outputs: PrepareOutputs,
    threads: int | None = None,
) -> PreparedTexts:
    """Tokenize, segment and clean `corpus`, which has `side_count` languages, and write it."""
    _check_prepare_arguments(corpus, side_count, settings, outputs)
    saved = list(map(Preparation.load, settings.preparation))
    sides = [x.segmentation for x in saved] or segmenting.create_segmentations(settings, side_count)
    segmenting.check_subword_outputs(outputs.subword_models, sides, settings)
    raw = _read_sides(corpus, sides, threads) if isinstance(corpus, CorpusFiles) else corpus
    raw = [_remove_byte_order_marks(x.get_factored() if settings.keep_factors else x) for x in raw]

    def learn_side(side: int) -> Preparation:
        return Preparation.learn(raw[side], settings, side)

    preparations = saved or list(map_shards(learn_side, range(side_count), threads))
    texts = [side.apply(text) for side, text in zip(preparations, raw, strict=True)]
    kept = np.arange(len(texts[0]))
    if settings.clean:
        kept = clean_pairs(Bitext(*texts), *settings.clean, settings.ratio or DEFAULT_RATIO)
        texts = [text.take(kept) for text in texts]
    with ExitStack() as files:
        if outputs.kept_lines:
            numbers = "".join(f"{pair + 1}\n" for pair in kept.tolist())
            files.enter_context(open_output(outputs.kept_lines)).write(numbers.encode())
        sides = [preparation.segmentation for preparation in preparations]
        segmenting.save_subword_models(outputs.subword_models, sides, files)
        for saved_path, preparation in zip(outputs.preparations, preparations, strict=False):
            if saved_path:
                preparation.save(saved_path)
        for path, text in zip(outputs.texts, texts, strict=False):
            files.enter_context(open_output(path)).writelines(format_text(text))
    return PreparedTexts(texts, kept)


def _check_prepare_arguments(
    corpus: CorpusFiles | Sequence[Text],
    side_count: int,
    settings: PrepareSettings,
    outputs: PrepareOutputs,
) -> None:
    files = corpus if isinstance(corpus, CorpusFiles) else None
    is_parallel = settings.clean or (files and (files.target or files.languages))
    if side_count not in (2 if is_parallel else 1, 2) or len(outputs.texts) not in (0, side_count):
        raise SettingsError("a parallel corpus needs two outputs: ", _TWO_OUTPUTS)
    if [*outputs.texts, outputs.kept_lines].count("-") > 1:
        raise SettingsError("only one file can go to standard output")
    if outputs.kept_lines and not settings.clean:
        raise SettingsError(Setting("ratio"), " and ", _KEPT_LINES, " need ", Setting("clean"))
    saved_counts = len(outputs.subword_models), len(outputs.preparations)
    settings.check_sides(side_count, *saved_counts)
    inputs = [*(files.paths if files else ()), *settings.list_files()]
    models = *outputs.subword_models, *outputs.preparations
    check_paths(inputs, [*outputs.texts, outputs.kept_lines, *models])


def _read_sides(
    files: CorpusFiles, sides: Sequence[Segmentation], threads: int | None
) -> list[Text]:
    if len(sides) == 2:
        bitext = files.read(threads, [bool(side.language or side.subword_model) for side in sides])
        return [bitext.source, bitext.target]
    text = read_text(files.source, files.encoding)
    if not len(text.tokens):
        raise FormatError(f"{format_path(files.source)} is empty")
    if "|||" in text.vocabulary.words and all("|||" in words for words in text if words):
        raise FormatError(f"{format_path(files.source)} holds both sides; give ", _TWO_OUTPUTS)
    return [text]


def _remove_byte_order_marks(text: Text) -> Text:
    """Remove marks inside lines: they are invisible, but some programs count them as tokens."""
    if not any(BYTE_ORDER_MARK in word for word in text.vocabulary.words):
        return text
    return parse_text(bytes(block).replace(codecs.BOM_UTF8, b"") for block in format_text(text))


def postprocess(
    source: FilePath | Text, settings: PrepareSettings, output: str | None, encoding: str | None
) -> list[str]:
    """Return and write the raw lines of `source`, a decoder's output in the form of `settings`."""
    settings.check_sides(1)
    if AUTO in settings.tokenize:
        raise SettingsError("a learned tokenizer is inverted with ", Setting("preparation"))
    check_paths([None if isinstance(source, Text) else source, *settings.list_files()], [output])
    text = source if isinstance(source, Text) else read_text(source, encoding)
    if settings.preparation:
        preparation = Preparation.load(settings.preparation[0])
    else:
        (language,), (transform,) = settings.tokenize or [None], settings.transform or [None]
        preparation = Preparation(Segmentation(escape=True), settings.protect, transform)
        preparation.spacing = Spacing.from_language(language) if language else None
        if settings.truecase or settings.lowercase:
            preparation.truecaser = Truecaser(has_dotted_i=language in ("tr", "az"))
        if any(map(_SUBWORD_MARK.search, text.vocabulary.words)):
            text = parse_lines(join_subwords(text)[0])
    lines = preparation.restore(text)
    if output:
        write_blocks(output, ["\n".join([*lines, ""]).encode()])
    return lines


def retokenize(
    links: FilePath | Links,
    old: CorpusFiles | Bitext,
    new: CorpusFiles | Bitext,
    settings: RetokenizeSettings,
    output: FilePath | None = None,
    encoding: str | None = None,
) -> GoldLinks:
    """Return the `links` of `old`, projected onto the tokens of `new` that share their characters.

    The links may cover only the first pairs. `encoding` is that of their file.
    """
    path = None if isinstance(links, Links) else links
    corpora = [corpus for corpus in (old, new) if isinstance(corpus, CorpusFiles)]
    check_paths([path, *(name for corpus in corpora for name in corpus.paths)], [output])
    before, old_names = _read_named_corpus(old, "old")
    after, new_names = _read_named_corpus(new, "new")
    if isinstance(links, Links):
        gold = _convert_links(links, before, settings)
    else:
        options = {"one_based": settings.one_based, "swap": settings.swap_links}
        gold = read_gold(links, before, encoding, keep_trailing_blanks=True, **options)
    lines, name = len(gold.possible), format_path(path or "the list of links")
    if not lines:
        raise FormatError(f"{name} is empty")
    if lines < len(before) and gold.reviewed is None:
        log.info("the links cover the first %d of %d pairs", lines, len(before))
    used_count = max(before.source.count_used_lines(), before.target.count_used_lines())
    if len(after) < min(lines, used_count):
        new_name = format_path(new_names[0])
        raise FormatError(f"{name} has {lines} lines but {new_name} has {len(after)}")
    texts = before.source, after.source, before.target, after.target
    old_source, new_source, old_target, new_target = (text.resized(lines) for text in texts)
    source = find_overlaps(old_source, new_source, old_names[0], new_names[0])
    target = find_overlaps(old_target, new_target, old_names[-1], new_names[-1])
    lost = gold.possible.where(count_projected_links(gold.possible, source, target) == 0)
    if len(lost.source):
        counts = f"{len(lost.source)}, the first on line {lost.sentence_numbers()[0] + 1}"
        log.warning("dropped the links of blank tokens that the new text lacks: %s", counts)
    sure, possible = (project_links(subset, source, target).sorted() for subset in gold)
    projected = GoldLinks(sure, possible, gold.reviewed)
    if output:
        write_blocks(output, format_gold(projected, after))
    return projected


def _read_named_corpus(corpus: CorpusFiles | Bitext, role: str) -> tuple[Bitext, list[str]]:
    """Return the text of `corpus`, and the names of its sides for messages."""
    if isinstance(corpus, CorpusFiles):
        return corpus.read(), corpus.paths
    return corpus, [f"the {role} source", f"the {role} target"]


def _convert_links(links: Links, bitext: Bitext, settings: RetokenizeSettings) -> GoldLinks:
    """Validate and convert `links` from a caller's lists, which no file reader has checked."""
    if len(links) > len(bitext):
        raise FormatError(f"{len(links)} pairs have links, but the corpus has {len(bitext)}")
    base = settings.one_based
    links = Links(links.source - base, links.target - base, links.offsets)
    links = links.swapped() if settings.swap_links else links
    pairs = links.sentence_numbers()
    for positions, text in (links.source, bitext.source), (links.target, bitext.target):
        if (outside := (positions < 0) | (positions >= text.lengths[pairs])).any():
            cause = f"pair {pairs[outside.argmax()] + 1} has a link outside its sentences; check "
            raise FormatError(cause, Setting("one_based"), " and ", Setting("swap_links"))
    return GoldLinks(links, links)


class AnnotatedText(NamedTuple):
    annotation: Annotation
    chunks: Text | None
    candidates: Candidates | None


def annotate(
    source: FilePath | Text,
    settings: AnnotateSettings,
    output: FilePath | None = None,
    candidates_output: FilePath | None = None,
    encoding: str | None = None,
    with_candidates: bool = False,
) -> AnnotatedText:
    """Return and write the lemmas, tags and chunks of `source`. Candidate translations are included
    for a `candidates_output` or `with_candidates`."""
    if candidates_output and not (settings.translator or settings.dictionaries):
        required = Setting("translator"), " or ", Setting("dictionaries")
        raise SettingsError(Setting("write_candidates"), " needs ", *required)
    with_candidates = with_candidates or bool(candidates_output)
    if settings.dictionaries and not with_candidates:
        raise SettingsError(Setting("dictionaries"), " needs ", Setting("write_candidates"))
    sources = settings.resources(encoding)
    sources.check()
    path = None if isinstance(source, Text) else source
    check_paths([path, *sources.files()], [output, candidates_output])
    text = source if isinstance(source, Text) else read_text(source, encoding)
    if not len(text.tokens):
        raise FormatError(f"{format_path(path or 'the text')} has no sentence to annotate")
    resources = Resources(Bitext(text, Text.from_sentences([]).resized(len(text))), sources)
    annotation, candidates = resources.source, None
    needs_chunks = settings.chunks or settings.chunk_rules
    chunks = resources.source_chunks.to_labels() if needs_chunks else None
    if with_candidates:
        dictionary = resources.user_dictionary
        candidates = dictionary.candidates if dictionary else resources.given_candidates
    if candidates_output and candidates is not None:
        write_candidates(candidates_output, candidates)
    if output:
        write = write_conllu if settings.format == "conllu" else write_factors
        write(output, annotation, chunks)
    return AnnotatedText(annotation, chunks, candidates)
