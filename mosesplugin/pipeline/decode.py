"""The `decode` job: one run of the decoder from files to files, with Moses' output formats."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from mosesplugin.corpus.text import Text
from mosesplugin.formats.factors import count_factors, escape_bars, select_factors
from mosesplugin.formats.moses.moses_ini import MosesIni
from mosesplugin.formats.moses.nbest import NBest, Phrase, format_n_best, format_translations
from mosesplugin.formats.text import parse_text, reject_long_sentences, strip_segment_tags
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import check_plain_text, is_pipe, read_batches, read_lines
from mosesplugin.io.writing import is_output_stream, open_output
from mosesplugin.runtime.errors import FormatError, SettingsError, format_excerpt
from mosesplugin.runtime.jit.precompile import precompile_kernels
from mosesplugin.runtime.progress import hide_progress, show_progress
from mosesplugin.translate.configuration import DecoderConfig
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.markup import Markup, parse_markup
from mosesplugin.translate.settings import ReportSettings, Search
from mosesplugin.translate.table_loading import LoadedModel


def _format_output_lines(chosen: NBest, report: ReportSettings) -> Iterator[str]:
    """Yield the output line of each sentence, for which `chosen` has one entry."""
    for entry, line in enumerate(_format_hypotheses(chosen, chosen.translations, report)):
        if report.print_id:
            line = f"{report.start_translation_id + entry} {line}"
        if report.output_hypo_score:
            line = f"{chosen.scores[entry]:g} {line}"
        if report.print_alignment_info:
            line += "||| " + _format_links(chosen.get_phrases(entry), report)
        yield line


def _format_n_best_list(n_best: NBest, report: ReportSettings, factored: bool) -> Iterator[str]:
    """Yield the lines of an n-best list. Bars are escaped, unless the output is `factored`."""
    words = n_best.translations if factored else escape_bars(n_best.translations)
    texts = _format_hypotheses(n_best, words, report)
    lines = format_n_best(n_best, texts, report.start_translation_id, report.labeled_n_best_list)
    for entry, line in enumerate(lines):
        if report.include_segmentation_in_n_best:
            phrases = n_best.get_phrases(entry)
            spans = (f" {_format_span(p.source)}={_format_span(p.target)}" for p in phrases)
            line += " |||" + "".join(spans)
        if report.print_alignment_info_in_n_best:
            line += " ||| " + _format_links(n_best.get_phrases(entry), report)
        yield line


def format_weight_lines(system: DecoderConfig) -> Iterator[str]:
    """Yield the output of -show-weights, from which mert-moses.pl reads the features."""
    for name, values in system.resolve_weights({}).items():
        formatted = " ".join(f"{value:.6f}" for value in values)
        is_tuneable = name in system.get_tuneable_columns()
        yield f"{name}= {formatted}" if is_tuneable else f"{name} UNTUNEABLE"


def _format_hypotheses(n_best: NBest, words: Text, report: ReportSettings) -> Iterator[str]:
    if not (report.report_segmentation or report.mark_unknown):
        return format_translations(words)
    return (
        "".join(_format_phrase(phrase, line, report) for phrase in n_best.get_phrases(entry))
        for entry, line in enumerate(words)
    )


def _format_phrase(phrase: Phrase, line: list[str], report: ReportSettings) -> str:
    words = line[phrase.target.start : phrase.target.stop]
    if report.mark_unknown and phrase.copied:
        words = [report.unknown_word_prefix + word + report.unknown_word_suffix for word in words]
    if report.report_segmentation and words:
        words.append(f"|{phrase.source[0]}-{phrase.source[-1]}|")
    return "".join(word + " " for word in words)


def _format_links(phrases: list[Phrase], report: ReportSettings) -> str:
    links = [link for phrase in phrases for link in phrase.links]
    if report.sort_word_alignment:
        links.sort(key=lambda link: link[::-1])
    return "".join(f"{source}-{target} " for source, target in links)


def _format_details(chosen: NBest, source: Text) -> Iterator[str]:
    """Yield the phrase pairs of each sentence, as the first section of Moses' -T file has them."""
    for entry, (words, translation) in enumerate(zip(source, chosen.translations, strict=True)):
        yield "\nTRANSLATION HYPOTHESIS DETAILS:"
        for span, target, links, _ in chosen.get_phrases(entry):
            yield f"         SOURCE: [{span[0]}..{span[-1]}] {' '.join(words[n] for n in span)}"
            yield f"  TRANSLATED AS: {' '.join(translation[n] for n in target)}"
            pairs = (f"{i - span.start}-{j - target.start} " for i, j in links)
            yield f"  WORD ALIGNED: {''.join(pairs)}"


def _format_span(words: range) -> str:
    return f"{words.start}-{words[-1]}" if len(words) > 1 else str(words.start)


class _NBestRequest(NamedTuple):
    path: str | None = None
    size: int = 1
    distinct: bool = False


class _Batch(NamedTuple):
    """Sentences that follow `line_offset` lines of the input."""

    text: Text
    markup: Markup | None
    line_offset: int


def decode_files(ini: MosesIni, output: str = "-", encoding: str | None = None) -> None:
    """Translate [input-file], or else stdin, and write all that the sections ask for.
    Lines from a pipe are answered as they arrive."""
    system, search = DecoderConfig.from_ini(ini), Search.from_ini(ini)
    report, threads = ReportSettings.from_ini(ini), parse_thread_count(ini)
    request = _parse_n_best_request(ini.sections.get("n-best-list", []))
    source = " ".join(ini.sections.get("input-file") or ["-"])
    paths = [request.path, report.alignment_output_file, report.output_unknowns]
    paths += report.translation_details, output
    check_paths([ini.origin, source, *ini.list_files()], paths)
    if (request.path, output) == ("-", "-"):
        paths[-1] = None

    def decode_batch(text: Text, markup: Markup | None, offset: int) -> Iterator[Iterator[str]]:
        """Yield the lines for each of `paths` that is set."""
        decoder = Decoder(model, [text], with_links=report.needs_links, is_continuation=offset > 0)
        numbered = replace(report, start_translation_id=report.start_translation_id + offset)
        if request.path is not None:
            size, distinct = request.size, request.distinct
            n_best = decoder.n_best(text, size, None, search, threads, distinct, markup)
            yield _format_n_best_list(n_best, numbered, len(system.output_factors) > 1)
        if request.path is None or system.settings.minimum_bayes_risk:
            chosen = decoder.choose(text, None, search, threads, markup)
        else:
            chosen = n_best.select_entries(n_best.offsets[:-1])
        if report.alignment_output_file is not None:
            yield (_format_links(chosen.get_phrases(n), report) for n in range(len(text)))
        if report.output_unknowns is not None:
            yield format_translations(decoder.find_unknown_words(text))
        if report.translation_details is not None:
            yield _format_details(chosen, text)
        if paths[-1] is not None:
            yield _format_output_lines(chosen, numbered)

    with precompile_kernels(threads, "decode"), ExitStack() as stack:
        with show_progress("loading"):
            model = LoadedModel(ini, threads)
        if is_pipe(source):
            stack.enter_context(hide_progress())
        streams = [(p, stack.enter_context(open_output(p))) for p in paths if p is not None]
        for batch in _iter_batches(source, system, encoding, is_output_stream(output)):
            for (path, stream), lines in zip(streams, decode_batch(*batch), strict=True):
                stream.writelines(f"{line}\n".encode() for line in lines)
                if is_output_stream(path):
                    stream.flush()


def _iter_batches(
    source: str, system: DecoderConfig, encoding: str | None, yield_until_error: bool
) -> Iterator[_Batch]:
    """Yield the lines of `source` as `read_batches` does. With `yield_until_error`, the lines
    before a malformed one are yielded first. The first words decide if the input has factors."""

    def parse_lines(lines: list[str], offset: int) -> Iterator[_Batch]:
        try:
            yield _Batch(*_parse_input(lines, source, system, offset), offset)
        except FormatError:
            if not (yield_until_error and (middle := len(lines) // 2)):
                raise
            yield from parse_lines(lines[:middle], offset)
            yield from parse_lines(lines[middle:], offset + middle)

    line_count, has_factors, delimiter = 0, None, system.settings.factor_delimiter
    for lines in read_batches(source, encoding):
        if not line_count:
            _check_format(lines, source, system)
        for text, markup, offset in parse_lines(lines, line_count):
            if has_factors is None and len(text.tokens):
                has_factors = count_factors(text, delimiter) > 1
            if offset and has_factors and len(system.settings.input_factors) == 1:
                text = select_factors(text, [0], source, delimiter, offset)
            yield _Batch(text, markup, offset)
            line_count += len(text)


def read_input(
    source: str | Text, system: DecoderConfig, encoding: str | None
) -> tuple[Text, Markup | None]:
    """Return the sentences of `source` and, under -xml-input, their markup."""
    if not isinstance(source, str):
        return _parse_input(list(map(" ".join, source)), "the input", system)
    _check_format(lines := list(read_lines(source, encoding)), source, system)
    return _parse_input(lines, source, system)


def _check_format(lines: list[str], path: str, system: DecoderConfig) -> None:
    if system.settings.xml_input == "pass-through":
        check_plain_text(_join_lines(map(strip_segment_tags, lines)), path)


def _parse_input(
    lines: list[str], name: str, system: DecoderConfig, line_offset: int = 0
) -> tuple[Text, Markup | None]:
    markup, sentences = None, map(strip_segment_tags, lines)
    if system.settings.xml_input != "pass-through":
        text, markup = parse_markup(sentences, name, line_offset)
        for tag in markup.options if system.settings.xml_input != "ignore" else ():
            if (size := tag.stop - tag.start) > system.settings.max_phrase_length:
                cause = f"a tag spans {size} words; raise -max-phrase-length to that"
                raise FormatError.at(name, line_offset + tag.sentence + 1, cause)
    else:
        text = parse_text([_join_lines(sentences)])
    reject_long_sentences(text, name, line_offset)
    return text, markup


def _join_lines(lines: Iterable[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


def parse_thread_count(ini: MosesIni) -> int | None:
    text = " ".join(ini.sections.get("threads") or ["all"])
    return None if text == "all" else _parse_count("threads", text)


def _parse_n_best_request(lines: list[str]) -> _NBestRequest:
    if not lines:
        return _NBestRequest()
    words = lines[0].split() if len(lines) == 1 else lines
    if len(words) < 2 or words[2:] not in ([], ["distinct"]):
        raise SettingsError("-n-best-list takes FILE N, and optionally the word distinct")
    return _NBestRequest(words[0], _parse_count("-n-best-list", words[1]), len(words) == 3)


def _parse_count(name: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 100) or int(text) < 1:
        raise SettingsError(f"{name}: expected a whole number above 0, not {format_excerpt(text)}")
    return int(text)
