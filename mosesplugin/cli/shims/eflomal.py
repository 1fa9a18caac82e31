"""The shims for eflomal's programs: eflomal-align, eflomal-makepriors, and the binary `eflomal`.

The binary reads word ids. A file starts with the number of sentences and the vocabulary's size, and
each further line has a sentence's length and its ids.
"""

import hashlib
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mosesplugin.align.agreement.training import make_model_from_priors
from mosesplugin.align.saved_model import is_bitext_swapped
from mosesplugin.align.statistics.eflomal_scores import compute_costs
from mosesplugin.align.statistics.link_counts import count_priors
from mosesplugin.cli.shims import shared_alignment as shared
from mosesplugin.cli.shims.eflomal_package import format_priors
from mosesplugin.cli.shims.settings import ShimSettings, add_tuning_flags, log_call, read_settings
from mosesplugin.corpus.links import Directions
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.links.reading import read_links
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.formats.text import parse_text
from mosesplugin.formats.word_tables import EFLOMAL_NULL, EflomalPriors, parse_priors
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import read_blocks
from mosesplugin.io.writing import write_blocks, write_lines
from mosesplugin.runtime.arrays import to_offsets, to_row_indices
from mosesplugin.runtime.elementary import exp
from mosesplugin.runtime.errors import FileAccessError, FormatError, SettingsError
from mosesplugin.runtime.progress import log

_TUNING = """
    -l,--length= -1,--ibm1-iters= -2,--hmm-iters= -3,--fert-iters= --null-prior= --n-samplers=
    --source-prefix= --source-suffix= --target-prefix= --target-suffix= -v,--verbose --debug
"""
# A pair whose sentence score is below this is noise. Its cost rises, by up to the penalty at 0.
_NOISE_SCORE, _NOISE_PENALTY = 0.4, 8.0
# Source ids are spelled with these letters, so that they do not resemble the target's digits.
_ID_LETTERS = str.maketrans("0123456789", "bdfgklmnpr")


def run_align(argv: Sequence[str], directory: Path) -> None:
    arguments, settings = _build_align_parser().parse_args(argv), read_settings(directory)
    source, target = _get_corpus_paths(arguments)
    _check_outputs(arguments, [source, target], arguments.overwrite)
    log_call("eflomal-align", arguments.tuning)
    encoding = settings.keys.encoding
    bitext = read_bitext(source, target, encoding, shared.get_thread_limit(settings))
    blocks = list(read_blocks(arguments.priors, encoding)) if arguments.priors else []
    _align_and_write(bitext, blocks, arguments, settings)


def run_binary(argv: Sequence[str], directory: Path) -> None:
    parser = ArgumentParser("eflomal", description="mosesplugin's shim for eflomal's binary.")
    for flag in "source", "target":
        parser.add_argument(f"-{flag[0]}", dest=flag, required=True, help="a file of word ids")
    parser.add_argument("-q", dest="quiet", action="store_true", help="show only warnings")
    _add_alignment_flags(parser)
    add_tuning_flags(parser, "-1= -2= -3= -n= -N=")
    arguments = parser.parse_args(argv)
    if arguments.quiet:
        log.setLevel("WARNING")
    paths = _check_outputs(arguments, [arguments.source, arguments.target], overwrite=True)
    log_call("eflomal", arguments.tuning)
    texts = _read_ids(arguments.source, _ID_LETTERS), _read_ids(arguments.target, {})
    bitext = Bitext(*texts)
    settings, lengths = read_settings(directory), np.sort([t.lengths for t in texts], axis=0)
    if not ((lengths[0] > 0) & (lengths[1] <= settings.align.max_tokens)).any():
        for path, line in zip(paths, ("", "", "0", "0"), strict=True):
            if path:
                write_lines(path, [line] * len(bitext))
        return
    blocks = list(read_blocks(arguments.priors)) if arguments.priors else []
    _align_and_write(bitext, blocks, arguments, settings)


def _align_and_write(
    bitext: Bitext, prior_blocks: list[bytes], arguments: Namespace, settings: ShimSettings
) -> None:
    words = bitext.source.vocabulary.words + bitext.target.vocabulary.words
    priors = parse_priors(prior_blocks, arguments.priors, set(map(str.lower, words)))
    initial_model = make_model_from_priors(priors.links, bitext)
    if prior_blocks:
        shared.require_saved_models("-p", settings)
        if initial_model is None or is_bitext_swapped(initial_model, bitext, ()):
            initial_model = None  # A filter may pass a chunk of swapped pairs, which needs scores.
            log.warning("-p has no effect on the links: it is for other words, or swapped sides")
    threads = shared.get_thread_limit(settings)
    aligned = shared.train_aligner(bitext, settings, threads, initial_model)
    score_paths = arguments.forward_scores, arguments.reverse_scores
    forward, reverse = shared.split_directions(aligned, with_scores=any(score_paths))
    scores = np.ones(len(bitext)) if forward.log_scores is None else exp(forward.log_scores)
    penalties = _NOISE_PENALTY * np.maximum(1 - scores / _NOISE_SCORE, 0) * aligned.task.usable
    swapped = EflomalPriors(priors.links.transpose(), priors.fertilities[::-1], priors.jumps[::-1])
    inputs = (bitext, forward.links, priors), (bitext.swapped(), reverse.links.swapped(), swapped)
    for path, side in zip(score_paths, inputs, strict=True):
        if path:
            costs = compute_costs(*side, arguments.score_model or arguments.model) + penalties
            write_lines(path, (f"{cost:g}" for cost in costs.tolist()))
    for path, direction in (arguments.forward_links, forward), (arguments.reverse_links, reverse):
        if path:
            write_pharaoh(path, direction.links)


def _read_ids(path: str, spelling: dict[int, int]) -> Text:
    """Return the sentences of `path`. Their words come from the file that the package's
    `write_text` left beside it, or else are the ids, translated by `spelling`."""
    blocks = list(read_blocks(path))
    text = parse_text(blocks)
    numbers = [int(w) if w.isdecimal() and len(w) < 10 else -1 for w in text.vocabulary.words]
    values, starts = np.array(numbers, np.int32)[text.tokens], text.offsets[1:-1]
    if not len(text) or text.lengths[0] != 2 or values[0] != len(starts) or not text.lengths.all():
        raise FormatError(f"{path}: expected a file from eflomal's write_text, with all its lines")
    ids, lengths = np.delete(values, [0, 1, *starts]), text.lengths[1:] - 1
    is_invalid = values[starts] != lengths
    is_invalid[to_row_indices(to_offsets(lengths))[(ids < 0) | (ids >= values[1])]] = True
    for index in np.flatnonzero(is_invalid)[:1].tolist():
        raise FormatError.at(path, index + 2, "expected a length and that many word ids")
    words_path = Path(f"{path}.words")
    header, *words = words_path.read_bytes().decode().split("\n") if words_path.is_file() else [""]
    if header != f"eflomal-words 1 {hashlib.sha256(b''.join(blocks)).hexdigest()}":
        words = [str(word_id).translate(spelling) for word_id in range(values[1] + 1)]
    return Text(Vocabulary(words[:-1]), ids, to_offsets(lengths))


def _build_align_parser() -> ArgumentParser:
    parser = ArgumentParser("eflomal-align", description="mosesplugin's shim for eflomal.")
    _add_corpus_flags(parser)
    _add_alignment_flags(parser)
    parser.add_argument(
        "--overwrite", action="store_true", help="replace files of links that exist"
    )
    add_tuning_flags(parser, _TUNING)
    return parser


def _add_alignment_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-f", "--forward-links", metavar="FILE", help="at most one link per target word")
    add("-r", "--reverse-links", metavar="FILE", help="at most one link per source word")
    add("-F", "--forward-scores", metavar="FILE", help="a score per pair; lower is better")
    add("-R", "--reverse-scores", metavar="FILE", help="the same, for the source words")
    add("-m", "--model", type=int, choices=(1, 2, 3), default=3, help="the scale of the scores")
    add("-M", "--score-model", type=int, choices=range(4), help="overrides -m, unless it is 0")
    add("-p", "--priors", metavar="FILE", help="counts of earlier links, from eflomal-makepriors")


def _check_outputs(arguments: Namespace, inputs: list[str | None], overwrite: bool) -> list[str]:
    """Return the paths of -f, -r, -F and -R, after checking them against `inputs`."""
    paths = [arguments.forward_links, arguments.reverse_links]
    for path in filter(None, paths):
        if Path(path).is_file() and not overwrite:
            raise FileAccessError(f"{path} exists; give --overwrite to replace it")
    if not any(paths := [*paths, arguments.forward_scores, arguments.reverse_scores]):
        raise SettingsError("nothing to write: give -f, -r, -F or -R")
    check_paths([*inputs, arguments.priors], paths)
    return paths


def run_makepriors(argv: Sequence[str], directory: Path) -> None:
    arguments = _build_makepriors_parser().parse_args(argv)
    source, target = _get_corpus_paths(arguments)
    link_paths = arguments.forward_alignments, arguments.reverse_alignments
    check_paths([source, target, *link_paths], [arguments.priors])

    bitext = read_bitext(source, target, read_settings(directory).keys.encoding)
    directions = Directions(*(read_links(path, bitext) for path in link_paths))
    links, fertilities, jumps = count_priors(bitext, directions, arguments.reverse_priors)
    pairs = {entry[:2]: entry[2] for entry in links.iter_entries(EFLOMAL_NULL)}
    write_blocks(arguments.priors, map(str.encode, format_priors(pairs, *fertilities, *jumps)))


def _build_makepriors_parser() -> ArgumentParser:
    description = "mosesplugin's shim for eflomal-makepriors."
    parser = ArgumentParser("eflomal-makepriors", description=description)
    _add_corpus_flags(parser)
    add = parser.add_argument
    add("-f", "--forward-alignments", required=True, metavar="FILE", help="may be symmetrized")
    add("-r", "--reverse-alignments", required=True, metavar="FILE", help="may be the same file")
    help_text = "the file for the priors (default: stdout)"
    add("-p", "--priors", default="-", metavar="FILE", help=help_text)
    add("--reverse-priors", action="store_true", help="for aligning the target to the source")
    add("-v", "--verbose", action="store_true", help="has no effect")
    return parser


def _add_corpus_flags(parser: ArgumentParser) -> None:
    parser.add_argument("-i", "--input", metavar="FILE", help="'source ||| target' lines")
    parser.add_argument("-s", "--source", metavar="FILE", help="with -t, instead of -i")
    parser.add_argument("-t", "--target", metavar="FILE", help="with -s, instead of -i")


def _get_corpus_paths(arguments: Namespace) -> tuple[str, str | None]:
    if arguments.input:
        return arguments.input, None
    if not (arguments.source and arguments.target):
        raise SettingsError("give -i, or both -s and -t")
    return arguments.source, arguments.target
