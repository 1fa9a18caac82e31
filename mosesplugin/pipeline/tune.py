"""The tuning stage, and the `tune` job that runs it from a dev set to a tuned moses.ini.

References may be in any form: they are normalized to the form of the model's output.
"""

import re
from collections.abc import Callable, Container, Sequence
from functools import cache, partial

from mosesplugin.adaptation.oov.simulation import simulate_oov_words
from mosesplugin.corpus.text import Text
from mosesplugin.evaluate.metrics import make_word_splitter
from mosesplugin.evaluate.normalization import (
    Lines,
    choose_normalization,
    get_attachment_rate,
)
from mosesplugin.evaluate.settings import ScoreSettings
from mosesplugin.formats.factors import select_surface
from mosesplugin.formats.moses.moses_ini import MosesIni, Weights, check_ini_path, write_moses_ini
from mosesplugin.formats.moses.nbest import NBest
from mosesplugin.formats.references import read_references
from mosesplugin.formats.text import find_unspaced_tokens
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import split_tokens
from mosesplugin.linguistics.tokenization.moses import MosesTokenizer, unescape_characters
from mosesplugin.pipeline.decode import parse_thread_count, read_input
from mosesplugin.pipeline.score import NamedText, check_references, count_common_lines
from mosesplugin.runtime.errors import FormatError, format_path
from mosesplugin.runtime.progress import log, show_progress
from mosesplugin.translate.configuration import DecoderConfig
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.metrics import join_hyphens, join_subwords, parse_lines, split_words
from mosesplugin.translate.settings import TuningSettings
from mosesplugin.translate.tuning import Tuned, format_metric, tune

# One language for each of the tokenizer's treatments of apostrophes, colons and middle dots.
_LANGUAGES = "en", "fr", "it", "es", "de", "fi", "ca", "so", "und"
NOT_TOKENIZED = " is not tokenized like the training text; run 'prepare' on it"


def check_direction(
    source: Text,
    reference: Text,
    source_words: Container[str],
    target_words: Container[str],
    name: str,
) -> None:
    """Raise if the `reference` called `name` is in a model's source language."""
    in_source, in_target = (compute_coverage(reference, w) for w in (source_words, target_words))
    if in_source > in_target + 0.25:
        cause = f"{name} is in the model's source language"
        if compute_coverage(source, target_words) > in_target:
            cause += " and the source text is in its target language, so the two files are swapped"
        raise FormatError(f"{cause}; give the source text first, and then its translations")


def compute_coverage(text: Text, vocabulary: Container[str]) -> float:
    """Return the fraction of the distinct alphabetic words of `text` that `vocabulary` has."""
    words = [word for word in text.vocabulary.words if word[-1].isalpha()]
    return sum(w in vocabulary or w.lower() in vocabulary for w in words) / max(len(words), 1)


def _normalize(
    postprocess: Callable[[Text], Lines] | None,
    n_best: NBest,
    references: Sequence[Text],
    metric: str,
) -> tuple[Callable[[Text], Text], list[Text]]:
    """Return the function from translations to the words that `metric` counts, and the references'
    words. Without `postprocess`, raw references are tokenized: detokenizing lists is slower."""

    def finish(text: Text) -> Text:
        text = text.prune_vocabulary()
        return parse_lines(postprocess(text)) if postprocess else select_surface(text, "the output")

    output = finish(n_best.get_best_translations())
    chosen = choose_normalization([output], references, ScoreSettings())
    output_lines, has_subwords = join_subwords(output)
    is_raw = postprocess or chosen.is_unspaced or (get_attachment_rate(output_lines) or 0) > 0.2
    tokenizer = chosen.tokenizer if is_raw else "none"
    split = cache(make_word_splitter(tokenizer, chosen.lowercase))

    def split_lines(lines: Lines) -> Text:
        if metric == "bleu":
            return split_words(parse_lines(lines), split)
        return parse_lines(join_hyphens(map(str.lower, lines) if chosen.lowercase else lines))

    def convert(text: Text) -> Text:
        if metric == "bleu" and not has_subwords:
            return split_words(finish(text), lambda word: split(unescape_characters(word)))
        return split_lines(join_subwords(finish(text))[0])

    lines = {t: chosen.lines[t] if is_raw else join_subwords(t)[0] for t in references}
    for text in chosen.raw_references if not is_raw and metric != "chrf" else ():
        vocabulary = set(convert(n_best.translations).vocabulary.words)
        lines[text] = _tokenize_like(lines[text], vocabulary, chosen.lowercase)
        log.info("a raw reference is tokenized like the model's output")
    if metric == "bleu" and (has_subwords or chosen.lowercase or is_raw):
        case = "lc" if chosen.lowercase else "mixed"
        log.info("dev BLEU counts whole words with case:%s|tok:%s", case, tokenizer)
    return convert, [split_lines(lines[text]) for text in references]


def _tokenize_like(lines: Lines, vocabulary: set[str], lowercase: bool) -> list[str]:
    """Tokenize by the language's rules that leave the fewest tokens outside `vocabulary`."""

    def tokenize(tokenizer: MosesTokenizer, line: str) -> list[str]:
        line = " ".join(tokenizer.tokenize(line))
        line = re.sub(r"(?<=\w)-(?=\w)", " @-@ ", line) if "@-@" in vocabulary else line
        return split_tokens(line.lower() if lowercase else line)

    def count_unknown(tokenizer: MosesTokenizer) -> tuple[int, int]:
        tokens = [token for line in lines[:500] for token in tokenize(tokenizer, line)]
        return sum(token not in vocabulary for token in tokens), len(tokens)

    tokenizers = (MosesTokenizer(code, True, code == "und") for code in _LANGUAGES)
    best = min(tokenizers, key=count_unknown)
    return [" ".join(tokenize(best, line)) for line in lines]


def tune_normalized(
    decode: Callable[[Weights], NBest],
    weights: Weights,
    references: Sequence[Text],
    seed: int = 0,
    iterations: int = 6,
    metric: str = "bleu",
    postprocess: Callable[[Text], Lines] | None = None,
) -> Tuned:
    """Run `tune` with `metric` computed on whole, unescaped words.

    `postprocess` turns the decoder's tokens into lines of the same form as the raw `references`.
    Without it, subwords are joined, and the references are converted to the output's form.
    """
    normalize = partial(_normalize, postprocess)
    return tune(decode, weights, references, seed, iterations, normalize, metric)


def tune_files(
    ini: MosesIni,
    source: str | Text,
    references: Sequence[str | Text],
    output: str | None,
    settings: TuningSettings,
    threads: int | None = None,
    encoding: str | None = None,
) -> Tuned:
    """Tune `ini` on a dev set, of which any part may be a file, and write any `output`."""
    config, threads = DecoderConfig.from_ini(ini), threads or parse_thread_count(ini)
    paths = [each for each in (source, *references) if isinstance(each, str)]
    check_paths([ini.origin, *paths, *ini.list_files()], [output])
    for path in ini.list_files() if output is not None else []:
        check_ini_path(path)
    if not config.get_tuneable_columns():
        raise FormatError(f"{ini.origin} has no feature that may be tuned")
    text, markup = read_input(source, config, encoding)
    named = [NamedText(format_path(source) if isinstance(source, str) else "the dev source", text)]
    for number, each in enumerate(references, 1):
        name = format_path(each) if isinstance(each, str) else f"reference {number}"
        texts = read_references(each, encoding) if isinstance(each, str) else [each]
        named += [NamedText(name, reference) for reference in texts]
    if not (size := count_common_lines(named)) or not references:
        raise FormatError("the dev set is empty: tuning needs at least one dev sentence")
    check_references(named[1:])
    size = min(size, settings.sentences or size)
    (text, *texts), markup = (t.resized(size) for _, t in named), markup and markup.truncate(size)
    if settings.hide_rare:
        if markup is not None:
            raise FormatError("rare words can be hidden only in an input without XML markup")
        text, texts = simulate_oov_words(ini, text, texts)
    with show_progress("loading"):
        decoder = Decoder(ini, [text], threads=threads)
    _check_dev_set(decoder, text, texts[0], [name for name, _ in named])
    decode = partial(decoder.n_best, text, settings.n_best, threads=threads, markup=markup)
    options = settings.seed, settings.iterations, settings.metric
    tuned = tune_normalized(decode, ini.weights, texts, *options)
    log.info("the best dev %s is %.2f", format_metric(settings.metric), tuned.score)
    if output is not None:
        write_moses_ini(output, ini.with_weights(tuned.weights))
    return tuned


def _check_dev_set(decoder: Decoder, source: Text, reference: Text, names: Sequence[str]) -> None:
    """Raise if the dev set is swapped, or if its source is raw and the model's text is not."""
    models, reference = decoder.model.language_models, reference.prune_vocabulary()
    target_words = {word for model in models.values() for word in model.vocabulary.words}
    has_factors = len(DecoderConfig.from_ini(decoder.ini).settings.input_factors) > 1
    words = Text.from_sentences([word] for word in reference.vocabulary.words)
    is_decodable = not (has_factors or find_unspaced_tokens(words))
    if models and is_decodable and compute_coverage(reference, target_words) < 0.6:
        unknown = Decoder(decoder.model, [words]).find_unknown_words(words).prune_vocabulary()
        source_words = set(words.vocabulary.words).difference(unknown.vocabulary.words)
        check_direction(source.prune_vocabulary(), reference, source_words, target_words, names[1])
    if "," in target_words and (get_attachment_rate(list(map(" ".join, source))) or 0) > 0.9:
        unknown = decoder.find_unknown_words(source).prune_vocabulary()
        known = set(source.prune_vocabulary().vocabulary.words).difference(unknown.vocabulary.words)
        if not any(word[-1] in ",.?" and word[:-1].isalpha() and len(word) > 4 for word in known):
            raise FormatError(names[0], NOT_TOKENIZED)
