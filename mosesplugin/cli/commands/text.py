"""The commands for text: prepare, postprocess, sentences, annotate, retokenize and project."""

import json
from argparse import Namespace
from functools import partial

from mosesplugin.align.sentences.settings import SentenceSettings
from mosesplugin.cli import options
from mosesplugin.cli.options import add_settings, build_settings
from mosesplugin.cli.parser import CommandParser
from mosesplugin.io.paths import check_paths
from mosesplugin.linguistics.settings import AnnotateSettings
from mosesplugin.linguistics.tokenization.settings import PrepareSettings, RetokenizeSettings
from mosesplugin.runtime.errors import SettingsError

_CLEANING = "clean", "ratio"
_INVERTED = "preparation", "tokenize", "truecase", "lowercase", "protect", "transform"
_CANDIDATES = "dictionaries", "translator"


def add_prepare_arguments(parser: CommandParser) -> None:
    options.add_corpus(parser)
    parser.add_argument(
        "-o",
        "--output",
        nargs="+",
        default=["-"],
        metavar="FILE",
        help="two files for a parallel corpus; with one (default: stdout), SRC is in one language",
    )
    options.add_encoding(parser)
    options.add_threads(parser)
    title = "raw text (one value for each side, source first; none skips a side)"
    group = add_settings(parser, PrepareSettings, title, exclude=_CLEANING)
    parse = partial(options.parse_value, str | None)
    for flag, help_text in (
        ("--save-preparation", "save all steps, for --preparation here and in postprocess"),
        ("--save-pieces", "save the SentencePiece models, to split other text in the same way"),
    ):
        group.add_argument(flag, nargs="+", type=parse, default=(), metavar="FILE", help=help_text)
    title = "cleaning, as clean-corpus-n.perl does"
    add_settings(parser, PrepareSettings, title, only=_CLEANING).add_argument(
        "--kept-lines", metavar="FILE", help="write the kept pairs' input lines, counted from 1"
    )


def run_prepare(arguments: Namespace) -> None:
    """Prepare raw text for Moses: tokenize, truecase or lowercase, split into subwords, escape
    and clean, each only if requested. Without --clean, output line n is input line n."""
    from mosesplugin.pipeline.prepare import PrepareOutputs, prepare

    settings = build_settings(PrepareSettings, arguments)
    models = arguments.save_pieces, arguments.save_preparation
    outputs = PrepareOutputs(arguments.output, arguments.kept_lines, *models)
    prepare(
        options.get_corpus_files(arguments),
        len(outputs.texts),
        settings,
        outputs,
        arguments.threads,
    )


def add_postprocess_arguments(parser: CommandParser) -> None:
    help_text = "a decoder's output (default: standard input)"
    parser.add_argument("text", nargs="?", default="-", metavar="TEXT", help=help_text)
    options.add_output(parser, "the raw text")
    options.add_encoding(parser)
    add_settings(parser, PrepareSettings, "the steps to invert", only=_INVERTED, nargs=1)


def run_postprocess(arguments: Namespace) -> None:
    """Invert prepare for the output of any decoder: unescape, join subwords, recase and detokenize.
    Output line n is input line n."""
    from mosesplugin.pipeline.prepare import postprocess

    settings = build_settings(PrepareSettings, arguments)
    postprocess(arguments.text, settings, arguments.output, arguments.encoding)


def add_preorder_arguments(parser: CommandParser) -> None:
    options.add_corpus(parser)
    add = partial(parser.add_argument, metavar="FILE")
    add("--links", help="learn from these links (default: align the corpus)")
    add("--save-model", help="save the model, to reorder other text in the same way")
    add("--model", help="reorder SRC, a text in one language, with this saved model")
    add("--positions", help="write each output token's position in its input line, counted from 0")
    options.add_output(parser, "the reordered source text")
    options.add_encoding(parser)
    options.add_threads(parser)


def run_preorder(arguments: Namespace) -> None:
    """Learn from word links how to put tokenized source sentences into the target's word order,
    and reorder them. If held-out links show too little gain, the model changes no order."""
    from mosesplugin.formats.links.reading import read_links
    from mosesplugin.formats.text import read_text, write_text
    from mosesplugin.pipeline.preorder import Preorderer, learn_preorderer, reorder_text

    files, outputs = options.get_corpus_files(arguments), (arguments.output, arguments.positions)
    check_paths([*files.paths, arguments.links, arguments.model], [*outputs, arguments.save_model])
    if arguments.model is None:
        corpus = files.read(arguments.threads)
        links = arguments.links and read_links(arguments.links, corpus, files.encoding)
        text, model = corpus.source, learn_preorderer(corpus, links, arguments.threads)
    elif files.target or arguments.links:
        raise SettingsError("--model reorders one text, and is incompatible with TGT and --links")
    else:
        model, text = Preorderer.load(arguments.model), read_text(files.source, files.encoding)
    if arguments.save_model is not None:
        model.save(arguments.save_model)
    for path, result in zip(outputs, reorder_text(model, text, arguments.threads), strict=True):
        if path is not None:
            write_text(path, result)


def add_sentences_arguments(parser: CommandParser) -> None:
    add = parser.add_argument
    add("source", metavar="SRC", help="the source document; - is standard input")
    add("target", metavar="TGT", help="the target document")
    help_text = "a file for each side, or one for 'source ||| target' lines (default: stdout)"
    add("-o", "--output", nargs="+", metavar="FILE", help=help_text)
    add("--groups", metavar="FILE", help="write every group's line numbers here, as [0]:[0, 1]")
    add("--xces", metavar="FILE", help="write the groups here as cesAlign, with its two documents")
    add_settings(parser, SentenceSettings)


def run_sentences(arguments: Namespace) -> None:
    """Align the sentences of two documents that translate each other, and write them as a parallel
    text. Each document has one sentence a line, tokenized or not."""
    from mosesplugin.pipeline.sentences import align_document_files

    settings = build_settings(SentenceSettings, arguments)
    outputs = arguments.output or ([] if arguments.groups == "-" else ["-"])
    documents = arguments.source, arguments.target
    align_document_files(*documents, outputs, arguments.groups, settings, arguments.xces)


def add_annotate_arguments(parser: CommandParser) -> None:
    help_text = "tokenized sentences, one a line; - is standard input"
    parser.add_argument("text", metavar="TEXT", help=help_text)
    options.add_output(parser, "the annotated text")
    options.add_encoding(parser)
    add_settings(parser, AnnotateSettings, exclude=_CANDIDATES)
    add_settings(parser, AnnotateSettings, "candidates", only=_CANDIDATES).add_argument(
        "--write-candidates", metavar="FILE", help="write the candidate translations to this file"
    )


def run_annotate(arguments: Namespace) -> None:
    """Give each token a lemma and a tag, and write word|lemma|tag or CoNLL-U. With a translator or
    a dictionary, also write the candidate translations of each word and phrase."""
    from mosesplugin.pipeline.prepare import annotate

    settings = build_settings(AnnotateSettings, arguments)
    outputs = arguments.output, arguments.write_candidates
    annotate(arguments.text, settings, *outputs, arguments.encoding)


def add_retokenize_arguments(parser: CommandParser) -> None:
    help_text = "Pharaoh, A3, NAACL or the viewer's export; they may cover only the first lines"
    parser.add_argument("links", metavar="LINKS", help=help_text)
    for flag, name, role in ("--from", "old", "input"), ("--to", "new", "output"):
        help_text = f"the tokens of the {role} links: SRC TGT, or one file with both sides"
        parser.add_argument(
            flag, dest=name, nargs="+", required=True, metavar="FILE", help=help_text
        )
    options.add_languages(parser)
    options.add_output(parser, "the links")
    add_settings(parser, RetokenizeSettings)
    options.add_encoding(parser)


def run_retokenize(arguments: Namespace) -> None:
    """Map links to another tokenization of the same text. Two tokens are linked if they overlap
    tokens that were linked. Possible gold links stay possible, and are written as i?j."""
    from mosesplugin.pipeline.prepare import retokenize

    old = options.to_corpus_files(arguments.old, arguments, "--from")
    new = options.to_corpus_files(arguments.new, arguments, "--to")
    settings = build_settings(RetokenizeSettings, arguments)
    retokenize(arguments.links, old, new, settings, arguments.output, arguments.encoding)


def add_project_arguments(parser: CommandParser) -> None:
    add, modes = parser.add_argument, parser.add_mutually_exclusive_group(required=True)
    add("source", metavar="SRC", help="the annotated text, one sentence a line")
    add("target", metavar="TGT", help="its translation")
    modes.add_argument("--labels", metavar="FILE", help="BIO labels, one for each token of SRC")
    modes.add_argument("--spans", metavar="FILE", help="each line's [[start, stop, label], ...]")
    modes.add_argument("--markup", action="store_true", help="the inline XML tags of SRC")
    modes.add_argument("--offsets", action="store_true", help="write links as character offsets")
    add("--links", metavar="FILE", help="links between the tokens that spaces separate")
    add("--model", metavar="FILE", help="a saved aligner (default: train on SRC and TGT)")
    options.add_output(parser, "the result")
    options.add_encoding(parser)


def run_project(arguments: Namespace) -> None:
    """Carry annotations from a text to its translation through word links, line by line."""
    from mosesplugin.io.writing import write_lines
    from mosesplugin.pipeline import project

    texts, to_json = (arguments.source, arguments.target), partial(json.dumps, ensure_ascii=False)
    check_paths([*texts, arguments.labels, arguments.spans, arguments.links], [arguments.output])
    keywords = {key: getattr(arguments, key) for key in ("links", "model", "encoding")}
    if arguments.markup:
        lines = project.project_markup(*texts, **keywords)
    elif arguments.labels:
        lines = list(map(" ".join, project.project_labels(*texts, arguments.labels, **keywords)))
    elif arguments.spans:
        lines = list(map(to_json, project.project_spans(*texts, arguments.spans, **keywords)))
    else:
        lines = list(map(to_json, project.align_characters(*texts, **keywords)))
    write_lines(arguments.output, lines)
