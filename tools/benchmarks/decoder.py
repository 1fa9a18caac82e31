"""BLEU and time of `mosesplugin decode` on tuned grow-diag systems (docs/decoding.md).

The links are mgiza's. Each row is compared with mosesplugin's stack search. With MOSESPLUGIN_MOSES
naming a built Moses tree, its decoder runs too, on the same files and weights. All times include
start-up and loading.

--latency instead times one line and `filter --cover` on the recommended model of 50,000 Kyoto
pairs, as fractions of its training time, with all threads.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mosesplugin import Translator
from mosesplugin.adaptation.table_filter import CoveredModel
from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.arpa import write_arpa
from mosesplugin.formats.moses.moses_ini import read_moses_ini, write_moses_ini
from mosesplugin.formats.text import read_text
from mosesplugin.io.reading import read_lines
from mosesplugin.io.writing import write_lines
from mosesplugin.lm.estimation import estimate_default_model
from mosesplugin.phrases.occurrences import EMPTY_CONTEXT
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.pipeline.stages.tables import TableStage
from mosesplugin.translate.configuration import build_default_ini
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.settings import Search
from mosesplugin.translate.tuning import tune
from tools.common import (
    MOSESPLUGIN,
    Measurement,
    create_parser,
    find_moses_directory,
    get_data_directory,
    measure_process,
)
from tools.corpora import compute_bleu, read_corpus, read_mgiza_directions

REORDERING = "wbe-msd-bidirectional-fe-allff"
DEV_LINES = 500
LATENCY_SENTENCES = 20
TUNING_POP_LIMIT = 400
POP_LIMITS = (1000, TUNING_POP_LIMIT, 100, 20)


class Corpus(NamedTuple):
    """The source language, the stems of the texts in the data directory, and mgiza's links."""

    language: str
    train: str
    dev: str
    test: str
    links: str


CORPORA = {
    "kyoto": Corpus(
        "ja",
        "kyoto/domains/train-HST",
        "kyoto/domains/dev-HST",
        "kyoto/domains/test-HST",
        "kyoto-train-HST",
    ),
    "multi30k": Corpus(
        "fr",
        "multi30k/train",
        "multi30k/dev",
        "multi30k/test2016",
        "multi30k",
    ),
}


def build_system(corpus: Corpus, data: Path, directory: Path) -> Path:
    """Train and tune, with tables filtered for the dev and test text. Returns the moses.ini."""
    sides = corpus.language, "en"
    bitext = read_corpus(corpus.train, corpus.language)
    links = symmetrize(read_mgiza_directions(corpus.links, bitext), "grow-diag")
    dev, reference = (read_text(data / f"{corpus.dev}.{side}").resized(DEV_LINES) for side in sides)
    test = read_text(data / f"{corpus.test}.{corpus.language}")
    table, reordering, arpa = (
        directory / "table.gz",
        directory / "reordering.gz",
        directory / "lm.arpa",
    )
    settings = TableSettings.from_flags(reordering=REORDERING)
    needed = Text.from_sentences([*dev, *test])
    TableStage(settings, table, [reordering], only_for=needed).run(bitext, links, EMPTY_CONTEXT)
    write_arpa(arpa, estimate_default_model(bitext.target, 5))
    ini = build_default_ini(table, arpa, {REORDERING: reordering})
    decoder, search = Decoder(ini, [dev]), Search(cube_pruning=True, pop_limit=TUNING_POP_LIMIT)
    decoder.translate(dev.take([0]))  # Compiles the search.
    started = time.process_time()
    tuned = tune(
        lambda weights: decoder.n_best(dev, 100, weights, search), ini.weights, [reference]
    )
    print(f"tuning: dev BLEU {tuned.bleu:.2f}, {time.process_time() - started:.1f} CPU s")
    write_moses_ini(directory / "moses.ini", ini.with_weights(tuned.weights))
    return directory / "moses.ini"


def compare_decoders(corpus: Corpus, data: Path, ini: Path, threads: int) -> None:
    references = list(read_lines(data / f"{corpus.test}.en"))

    def decode(program: list[str], pop_limit: int) -> tuple[float, float]:
        """Return BLEU and CPU seconds. A `pop_limit` of 0 selects stack search."""
        flags = ["-f", str(ini), "-threads", str(threads), "-v", "0"]
        if pop_limit:
            flags += ["-search-algorithm", "1", "-cube-pruning-pop-limit", str(pop_limit)]
        output = ini.with_name("output")
        cost = measure_process(
            [*program, *flags], data / f"{corpus.test}.{corpus.language}", output
        )
        return compute_bleu(list(read_lines(output)), references), cost.cpu_seconds

    builtin = [*MOSESPLUGIN, "decode"]
    runs = [("mosesplugin", builtin, pop_limit) for pop_limit in POP_LIMITS]
    if moses_directory := find_moses_directory():
        runs += [
            ("moses", [str(Path(moses_directory, "bin", "moses"))], pop_limit)
            for pop_limit in (0, TUNING_POP_LIMIT)
        ]
    stack_bleu, stack_seconds = decode(builtin, 0)
    print(f"mosesplugin, stack 200: BLEU {stack_bleu:.2f}, {stack_seconds:.1f} CPU s")
    for name, program, pop_limit in runs:
        bleu, seconds = decode(program, pop_limit)
        search = f"pop limit {pop_limit}" if pop_limit else "stack 200"
        print(
            f"{name}, {search}: BLEU {bleu - stack_bleu:+.2f}, time {seconds / stack_seconds:.2f}"
        )


def measure_latency(data: Path, directory: Path) -> None:
    stem, lm, ini = data / "kyoto/train50k", directory / "lm", directory / "model/moses.ini"
    measure_process([*MOSESPLUGIN, "lm", f"{stem}.en.gz", "--order", "5", "-o", str(lm)])
    flags = f"-corpus={stem}", "-f=ja", "-e=en", f"-root-dir={directory}", f"-lm=0:5:{lm}"
    training = measure_process([*MOSESPLUGIN, "train", *flags, "--recommended"])

    def print_row(label: str, result: Measurement) -> None:
        wall, cpu = result.seconds / training.seconds, result.cpu_seconds / training.cpu_seconds
        print(f"{label:34} {result} {wall:6.3f} {cpu:6.3f}", flush=True)

    def time_calls(label: str, translate: Callable[[list[list[str]]], object]) -> None:
        translate(sentences[:1])
        start, cpu_start = time.perf_counter(), time.process_time()
        for sentence in sentences[1:]:
            translate([sentence])
        seconds, count = time.perf_counter() - start, len(sentences) - 1
        print_row(label, Measurement(seconds / count, (time.process_time() - cpu_start) / count, 0))

    tests = [data / f"kyoto/domains/test-{name}.ja" for name in ("HST", "BDS")]
    sentences = list(read_text(tests[1]).part(0, LATENCY_SENTENCES + 1))
    write_lines(line := directory / "line", [" ".join(sentences[0])])
    print_row("train --recommended", training)
    for label in "decode, one line, indexing", "decode, one line":
        print_row(label, measure_process([*MOSESPLUGIN, "decode", "-f", str(ini)], line))
    time_calls("Translator, a further sentence", Translator(ini).translate)
    for label, test in zip(("filter --cover, learning", "filter --cover"), tests, strict=True):
        paths = map(str, (directory / test.stem, ini, test))
        print_row(label, measure_process([*MOSESPLUGIN, "filter", *paths, "--cover"]))
    model = CoveredModel(read_moses_ini(ini))

    def translate_covered(batch: list[list[str]]) -> Text:
        return Decoder(model, [text := Text.from_sentences(batch)]).translate(text)

    time_calls("a further sentence, with --cover", translate_covered)


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--corpus", choices=CORPORA, help="default: both")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--latency", action="store_true", help="time single lines instead")
    arguments, data = parser.parse_args(), get_data_directory()
    if arguments.latency:
        with tempfile.TemporaryDirectory() as directory:
            return measure_latency(data, Path(directory))
    for name in [arguments.corpus] if arguments.corpus else CORPORA:
        print(name)
        with tempfile.TemporaryDirectory() as directory:
            ini = build_system(CORPORA[name], data, Path(directory))
            compare_decoders(CORPORA[name], data, ini, arguments.threads)
