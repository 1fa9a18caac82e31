"""The shims for Moses' decoder and for the scripts of a training run."""

import heapq
import os
import re
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, takewhile, zip_longest
from pathlib import Path

from mosesplugin.cli.commands import build_parser, run_parsed
from mosesplugin.cli.commands.translation import parse_decoder_flags
from mosesplugin.cli.parser import CommandParser
from mosesplugin.cli.shims.settings import (
    add_tuning_flags,
    format_shim_setting,
    log_call,
    read_settings,
)
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import read_lines
from mosesplugin.io.writing import write_lines
from mosesplugin.runtime.errors import FileAccessError, FormatError, Setting, SettingsError
from mosesplugin.translate.settings import TuningSettings

_A3_HEADER = re.compile(r"# Sentence pair \(([0-9]{1,18})\)")
# The flags of mert-moses.pl that choose its optimizer, its helper programs or where they run.
_MERT_TUNING = """
    --mertdir= --rootdir= --filtercmd= --filter-phrase-table --no-filter-phrase-table --threads=
    --nofilter-phrase-table --jobs= --queue-flags= --cache-model= --multi-moses --continue --verbose
    --batch-mira --batch-mira-args= --pairwise-ranked --pro-starting-point --proargs=
    --mertmertargs= --predictable-seeds --random-restarts= --random-directions --return-best-dev
    --number-of-random-directions= --use-config-weights-for-first-run --closest --historic-bests
"""


def run_moses(argv: Sequence[str], directory: Path) -> None:
    _run_command("decode", "moses", argv, {"encoding": read_settings(directory).keys.encoding})


def run_filter_model(argv: Sequence[str], directory: Path) -> None:
    defaults = {"encoding": read_settings(directory).keys.encoding}
    _run_command("filter", "filter-model-given-input.pl", argv, defaults)


def run_train_model(argv: Sequence[str], directory: Path) -> None:
    _, keys, align = read_settings(directory)
    defaults = {"threads": keys.threads, "encoding": keys.encoding}
    defaults |= {"memory": keys.get_budget().max_bytes}
    _run_command("train", "train-model.perl", argv, align.get_overrides() | defaults)


def run_mert(argv: Sequence[str], directory: Path) -> None:
    """Tune with the built-in decoder, and write moses.ini and finished_step.txt as MERT does."""
    from mosesplugin.formats.moses.moses_ini import read_moses_ini, write_moses_ini
    from mosesplugin.pipeline.tune import tune_files

    arguments, keys = _parse_mert_arguments(argv), read_settings(directory).keys
    log_call("mert-moses.pl", arguments.tuning)
    references = [arguments.refs]
    for stem in () if Path(arguments.refs).exists() else (f"{arguments.refs}.ref", arguments.refs):
        references = [*takewhile(os.path.exists, (f"{stem}{n}" for n in count()))] or references
    settings = TuningSettings(
        iterations=arguments.maximum_iterations, n_best=arguments.nbest, metric=arguments.metric
    )
    output = Path(arguments.working_dir, "moses.ini")
    check_paths([arguments.config, arguments.input, *references], [output])
    ini = read_moses_ini(arguments.config, arguments.decoder_flags)
    tuned = tune_files(
        ini, arguments.input, references, None, settings, keys.threads, keys.encoding
    )
    write_moses_ini(output, read_moses_ini(arguments.config).with_weights(tuned.weights))
    write_lines(output.with_name("finished_step.txt"), [str(len(tuned.history))])


def _parse_mert_arguments(argv: Sequence[str]) -> Namespace:
    parser = CommandParser("mert-moses.pl", "mosesplugin's shim for mert-moses.pl.")
    add, names = parser.add_argument, ("input", "refs", "decoder", "config")
    add("files", nargs="*", metavar="INPUT REFS DECODER CONFIG", help="DECODER is not run")
    for name in (*names, "mertargs"):
        add(f"--{name}", default="")
    add("--decoder-flags", type=parse_decoder_flags, default={}, help="used while tuning")
    add("--working-dir", default="mert-work", help="the directory for the tuned moses.ini")
    add("--nbest", type=int, default=TuningSettings.n_best)
    add("--maximum-iterations", type=int, default=TuningSettings.iterations)
    add("--inputtype", choices=["0"])
    add_tuning_flags(parser, _MERT_TUNING)
    parser.accept_perl_syntax()
    arguments = parser.parse_intermixed_args(argv)
    vars(arguments).update(zip(names, arguments.files, strict=False))
    if len(arguments.files) not in (0, 4) or not all(getattr(arguments, name) for name in names):
        raise SettingsError("expected the dev source, its references, a decoder and a moses.ini")
    if not (match := re.fullmatch(r"(?i)\s*(--sctype[ =](bleu|chrf))?\s*", arguments.mertargs)):
        raise SettingsError("--mertargs supports only '--sctype BLEU' and '--sctype CHRF'")
    arguments.metric = (match[2] or "bleu").lower()
    return arguments


def run_extract_lex(argv: Sequence[str], directory: Path) -> None:
    """Write the two lexicons of an aligned corpus, as the extract-lex of Moses and Marian does."""
    from mosesplugin.formats.links.reading import read_links
    from mosesplugin.formats.moses.lexicon import write_lexicon
    from mosesplugin.formats.parallel import read_bitext
    from mosesplugin.phrases.lexical import estimate_lexicons
    from mosesplugin.phrases.occurrences import AlignedCorpus

    if len(argv) != 5:
        raise SettingsError("expected five files: TARGET SOURCE LINKS LEX.S2T LEX.T2S")
    check_paths(argv[:3], argv[3:])
    keys = read_settings(directory).keys
    bitext = read_bitext(argv[1], argv[0], keys.encoding, keys.threads)
    lexicons = estimate_lexicons(AlignedCorpus(bitext, read_links(argv[2], bitext)), keys.threads)
    for path, lexicon in zip(argv[3:], lexicons, strict=True):
        write_lexicon(path, lexicon)


def _run_command(
    name: str, program: str, argv: Sequence[str], defaults: Mapping[str, object]
) -> None:
    """Run command `name` as `program`. Absent flags take the settings file's values, `defaults`."""
    parser = build_parser(name, program)
    arguments = parser.parse_intermixed_args(argv)
    file_values = {key: value for key, value in defaults.items() if getattr(arguments, key) is None}
    vars(arguments).update(file_values)

    def format_setting(setting: Setting) -> str:
        is_from_file = setting.name in file_values
        return format_shim_setting(setting) if is_from_file else parser.format_setting(setting)

    run_parsed(arguments, format_setting)


def run_merge_alignment(paths: Sequence[str], _: Path) -> None:
    """Print mgiza's parts as one A3 file."""
    if not paths:
        raise SettingsError("expected the parts to merge, such as fr-en.A3.final.part*")
    if len(paths) == 1 and paths[0].endswith("*") and not Path(paths[0]).exists():
        raise FileAccessError(
            f"there is no {paths[0]}, so mgiza failed: see its error above. train-model.perl will "
            "now make an empty .gz file of this alignment; delete it before you run again"
        )
    write_lines("-", _merge_records(paths))


def _merge_records(paths: Sequence[str]) -> Iterator[str]:
    for expected, (number, record) in enumerate(heapq.merge(*map(_read_records, paths)), 1):
        if number != expected:
            cause = f"{number} comes twice" if number < expected else f"{expected} is missing"
            raise FormatError(f"sentence pair {cause}; give every part of one run, once")
        yield record


def _read_records(path: str) -> Iterator[tuple[int, str]]:
    lines = read_lines(path)
    for index, record in enumerate(zip_longest(lines, lines, lines)):
        header = _A3_HEADER.match(record[0])
        if header is None or None in record:
            cause = "expected an A3 record: '# Sentence pair (n) …' and two more lines"
            raise FormatError.at(path, 3 * index + 1, cause)
        yield int(header[1]), "\n".join(record)
