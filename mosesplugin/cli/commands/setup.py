"""The commands that set up an installation: demo, shims and compile."""

import logging
import re
import shlex
from argparse import Namespace
from itertools import cycle
from pathlib import Path

from mosesplugin.cli.commands import run_command
from mosesplugin.cli.options import add_output_directory, add_threads
from mosesplugin.cli.parser import CommandParser
from mosesplugin.cli.shims import PROGRAMS
from mosesplugin.io.transaction import open_transaction
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.progress import log

# The demo copies these from the experiment's directory. The report refers to the second.
_REPORT_FILES = "report.html", "results.json"
_TRANSLATIONS, _EXAMPLE_COUNT = "translations.en", 3
_SAMPLE = Path(__file__).parents[2] / "sample"
_DOMAINS = "cooking", "travel", "health"
_LANGUAGES = "es", "en"
# The later lines of a sample file resemble these, so they suit neither training nor testing.
_SAMPLE_LINE_COUNT = 200
# The split of each line, by its index modulo ten.
_SPLITS = ("train",) * 4 + ("test",) + ("train",) * 3 + ("dev", "test")
_CAPITALS = re.compile(r"^[¿¡]?\w|\b(?:i|english|spanish|(?:mon|tues|fri|sun)days?)\b")


def add_demo_arguments(parser: CommandParser) -> None:
    add_output_directory(parser, "the sample, the system, the model and the report")
    help_text = "stop after writing the sample: raw text in raw/, tokens in data/, and demo.toml"
    parser.add_argument("--files-only", action="store_true", help=help_text)
    add_threads(parser)


def run_demo(arguments: Namespace) -> None:
    """Write the sample corpus, build a system from its raw text and translate with it, train a
    Moses model, and compare the default aligner with IBM Model 4 under grow-diag in three domains.
    The report is DIR/report.html."""
    from mosesplugin.io.writing import write_blocks

    directory = arguments.output
    file = directory / "demo.toml"
    output_names = "data", "raw", "system", _TRANSLATIONS, "moses", *_REPORT_FILES
    if not file.exists() and any((directory / name).exists() for name in output_names):
        raise SettingsError(f"the demo would overwrite files in {directory}; choose another --out")
    with open_transaction():
        write_blocks(file, [(_SAMPLE / file.name).read_bytes()])
        write_sample(directory / "data", directory / "raw")
    if arguments.files_only:
        return
    log.addFilter(_is_demo_record)
    try:
        _build_and_translate(directory, arguments.threads)
        _train_and_compare(file, arguments.threads)
    finally:
        log.removeFilter(_is_demo_record)


def _build_and_translate(directory: Path, threads: int | None) -> None:
    from mosesplugin.io.reading import read_lines

    raw, system, output = directory / "raw", directory / "system", directory / _TRANSLATIONS
    flags, dev = [f"--threads={threads}"] if threads else [], (raw / "dev.es", raw / "dev.en")
    corpus, test = (raw / "train.es", raw / "train.en"), raw / "test.es"
    _run_step("1. A system from raw text", "build", *corpus, "--dev", *dev, "-o", system, *flags)
    _run_step("2. Translations", "translate", system, test, "-o", output, *flags)
    pairs = list(zip(read_lines(test), read_lines(output), strict=True))
    for source, translation in pairs[:: len(pairs) // _EXAMPLE_COUNT]:
        print(f"{source}\n  {translation}\n", flush=True)


def _train_and_compare(file: Path, threads: int | None) -> None:
    from mosesplugin.io.writing import write_blocks
    from mosesplugin.pipeline.experiment.run import run_experiment
    from mosesplugin.report.outputs import print_results, write_reports

    directory, flags = file.parent, [f"--threads={threads}"] if threads else []
    data, model, experiment = directory / "data", directory / "moses", directory / "experiment"
    arpa = model / "lm.arpa"
    _run_step("3. A language model", "lm", data / "train.en", "--order", "3", "-o", arpa)
    _run_step(
        "4. Links, tables and a moses.ini",
        *("train", "-corpus", data / "train", "-f", "es", "-e", "en", "-root-dir", model),
        *("-alignment", "posterior", "-reordering", "msd-bidirectional-fe"),
        *("-lm", f"0:3:{arpa}:8", *flags),
    )
    title = "5. Four systems, each tuned three times"
    _log_step(title, "experiment", file, "-o", experiment, *flags)
    results = run_experiment(file, experiment, threads, write_reports)
    for name in _REPORT_FILES:
        write_blocks(directory / name, [(experiment / name).read_bytes()])
    print_results(results, directory)


def _is_demo_record(record: logging.LogRecord) -> bool:
    """Keep the steps, the notice of compilation, and warnings. Progress bars bypass the log."""
    is_step = record.pathname == __file__ or "jit" in Path(record.pathname).parts[-2:]
    return is_step or record.levelno > logging.INFO


def _log_step(title: str, *argv: str | Path) -> None:
    log.info("%s\n   mosesplugin %s", title, shlex.join(map(str, argv)))


def _run_step(title: str, name: str, *argv: str | Path) -> None:
    _log_step(title, name, *argv)
    with open_transaction():
        run_command(name, list(map(str, argv)))


def write_sample(tokenized_directory: Path, raw_directory: Path) -> None:
    """Write `train`, `dev`, `test` and each domain's subset of `test`, in both languages."""
    from mosesplugin.io.reading import read_lines
    from mosesplugin.io.writing import write_lines

    splits: dict[str, list[list[str]]] = {}
    for domain in _DOMAINS:
        rows = list(read_lines(_SAMPLE / f"{domain}.tsv"))
        for row, split in zip(rows[:_SAMPLE_LINE_COUNT], cycle(_SPLITS)):
            for name in (split, domain) if split == "test" else (split,):
                splits.setdefault(name, []).append(row.split("\t"))
    for name, pairs in splits.items():
        for language, lines in zip(_LANGUAGES, zip(*pairs, strict=True), strict=True):
            write_lines(tokenized_directory / f"{name}.{language}", lines)
            write_lines(raw_directory / f"{name}.{language}", map(_detokenize, lines))


def _detokenize(line: str) -> str:
    joined = re.sub(r" (?=[.,?!])|(?<=[¿¡]) ", "", line)
    return _CAPITALS.sub(lambda match: match[0].title(), joined)


def add_shims_arguments(parser: CommandParser) -> None:
    parser.add_argument("directory", metavar="DIR", type=Path, help="it is created if missing")
    help_text = "write only these shims, so that a script keeps the other programs: %(choices)s"
    parser.add_argument("--only", nargs="+", choices=PROGRAMS, metavar="NAME", help=help_text)


def run_shims(arguments: Namespace) -> None:
    """Write shims for GIZA++, mgiza, fast_align, eflomal and Moses' programs into a directory. Pass
    it as -external-bin-dir, or put it on PATH, and an unchanged script runs mosesplugin."""
    from mosesplugin.cli.shims.launchers import install_launchers
    from mosesplugin.cli.shims.settings import SETTINGS_FILE

    directory = arguments.directory.absolute()
    install_launchers(directory, arguments.only or PROGRAMS)
    log.info("the shims are in %s, and their settings in its %s", directory, SETTINGS_FILE)
    log.info("pass that directory as -external-bin-dir, or put it first on PATH")


def add_compile_arguments(parser: CommandParser) -> None:
    add_threads(parser)


def run_compile(arguments: Namespace) -> None:
    """Compile all kernels for this machine, so that no later run has to. Use it when you build an
    image, or before a cluster's workers start. NUMBA_CACHE_DIR names the cache directory."""
    from mosesplugin.runtime.jit.precompile import compile_kernels

    if not compile_kernels(arguments.threads):
        log.info("all kernels were compiled already")
