"""The `ebmt` job: from a corpus or a saved example base to translations."""

from typing import NamedTuple

from mosesplugin.align.aligner import align, read_input_alignment
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.settings import AlignSettings, LinkFiles
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.ebmt.example_base import ExampleBase, read_base, write_base
from mosesplugin.ebmt.settings import ExampleSettings, is_one_sided
from mosesplugin.ebmt.translator import ExampleTranslator, TranslationDictionary
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.formats.text import select_words, strip_segment_tags
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import iter_block_lines, read_blocks, split_tokens
from mosesplugin.io.writing import open_output
from mosesplugin.lm.model import LanguageModel
from mosesplugin.runtime.errors import format_path
from mosesplugin.runtime.progress import log


class ExampleFiles(NamedTuple):
    """The examples come from `origin`: a corpus, perhaps with `links`, or a saved base's path.

    Without a `text`, nothing is translated.
    """

    origin: CorpusFiles | str
    links: LinkFiles
    save_base: str | None
    text: str | None
    output: str
    encoding: str | None


def translate_by_examples(
    files: ExampleFiles, settings: ExampleSettings, threads: int | None = None
) -> None:
    resources = settings.to_resource_settings()
    origin = [files.origin] if isinstance(files.origin, str) else files.origin.paths
    inputs = [files.text, *origin, *files.links.paths, settings.lm, *resources.files()]
    check_paths(inputs, [files.output, files.save_base])
    resources.check()
    model = LanguageModel.load(settings.lm) if settings.lm else None
    if isinstance(files.origin, str):
        bitext, links = read_base(files.origin)
    else:
        bitext = files.origin.read(threads)
        input_alignment = read_input_alignment(files.links, bitext, files.encoding, threads)
        bitext, links = align_examples(bitext, input_alignment, settings, None, threads)
    translator = make_translator(bitext, links, settings, model)
    if files.save_base:
        write_base(files.save_base, bitext, links)
        if settings.dictionaries:
            log.info("a base does not store the dictionary: give it again when using the base")
    if files.text is not None:
        _translate_file(translator, files.text, files.output, files.encoding)


def align_examples(
    bitext: Bitext,
    input_alignment: Alignment | None,
    settings: ExampleSettings,
    alignment: AlignSettings | None,
    threads: int | None,
) -> tuple[Bitext, Links]:
    """Return the content of an example base: `bitext` without its factors, and its links."""
    alignment = alignment or AlignSettings()
    if not alignment.dictionaries:
        alignment = alignment.changed(**settings.to_resource_settings().get_overrides())
    source = select_words(bitext.source, "the source text")
    words = Bitext(source, select_words(bitext.target, "the target text"))
    result = input_alignment or align(bitext, alignment, threads=threads).alignment
    return words, result.links(settings.symmetrization)


def make_translator(
    bitext: Bitext, links: Links, settings: ExampleSettings, model: LanguageModel | None
) -> ExampleTranslator:
    if settings.reverse:
        bitext, links = bitext.swapped(), links.swapped()
    paths, encoding = settings.dictionaries, settings.resource_encoding
    dictionary = TranslationDictionary(paths, bitext, encoding) if paths else None
    base = ExampleBase(bitext, links, is_one_sided(settings.extension, settings.scoring))
    return ExampleTranslator(base, settings.scoring, model, dictionary)


def _translate_file(
    translator: ExampleTranslator, text: str, output: str, encoding: str | None
) -> None:
    """Translate the file `text`. On standard output, each line is written as soon as it is read."""
    line_count = 0
    with open_output(output) as stream:
        for block in read_blocks(text, encoding, eager=True):
            lines = map(strip_segment_tags, iter_block_lines([block]))
            sentences = Text.from_sentences(map(split_tokens, lines))
            for words in translator.translate_text(sentences, format_path(text), line_count):
                stream.write(f"{' '.join(words)}\n".encode())
            line_count += len(sentences)
            if output == "-":
                stream.flush()
