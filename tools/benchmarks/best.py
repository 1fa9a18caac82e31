"""The cost of `train --best` against `--recommended`, and Moses' BLEU with it (docs/best.md).

Each system is trained, tuned once, and translates its language's three test sets as one input,
with --cover. Times are CPU seconds of whole commands on one thread. With MOSESPLUGIN_MOSES naming a
built tree, Moses' decoder also translates with the files and weights of `--best`.
"""

import tempfile
from pathlib import Path

from mosesplugin.io.reading import read_lines
from mosesplugin.io.writing import write_lines
from tools.common import (
    MOSESPLUGIN,
    Measurement,
    add_names_argument,
    create_parser,
    find_moses_directory,
    get_data_directory,
    measure_process,
)
from tools.corpora import compute_bleu

_TRAINING_DOMAINS = {"de": "captions", "fr": "captions", "es": "bible"}
_CUBE_PRUNING = ["-search-algorithm", "1", "-cube-pruning-pop-limit", "100"]


def run_command(*arguments: object) -> Measurement:
    return measure_process([*MOSESPLUGIN, *map(str, arguments)])


def translate(program: list[str], root: Path, name: str, search: list[str]) -> Measurement:
    """Translate the file `name` beside `root` into `root`/output."""
    flags = ["-f", str(root / "covered/moses.ini"), *search, "-threads", "1", "-v", "0"]
    return measure_process([*program, *flags], root.with_name(name), root / "output")


def measure_system(data: Path, root: Path) -> dict[str, Measurement]:
    """Build and run the set-up that `root` is named after, and return each job's measurement."""
    domain, sides = _TRAINING_DOMAINS[data.name], (data.name, "en")
    corpus = "-corpus", data / f"train-{domain}", "-f", data.name, "-e", "en"
    flags = "-root-dir", root, "-lm", root.with_name("lm"), "-cores", 1, f"--{root.name}"
    jobs = {"train": run_command("train", *corpus, *flags)}
    dev, tuned = (data / f"dev-{domain}.{side}" for side in sides), root / "tuned.ini"
    flags = "-f", root / "model/moses.ini", "-o", tuned, "--cube-pruning", "--pop-limit=100"
    jobs["tune"] = run_command("tune", *dev, *flags, "--threads=1")
    run_command("filter", root / "covered", tuned, root.with_name("input"), "--cover")
    decode = [*MOSESPLUGIN, "decode"]
    translate(decode, root, "warm-up", _CUBE_PRUNING)  # Compiles kernels and writes indexes.
    jobs["decode, default search"] = translate(decode, root, "input", [])
    jobs["decode, pop limit 100"] = translate(decode, root, "input", _CUBE_PRUNING)
    return jobs


def compare_systems(data: Path, directory: Path) -> None:
    domain = _TRAINING_DOMAINS[data.name]
    sources, references = (
        {name: [*read_lines(data / f"test-{name}.{side}")] for name in (domain, "news", "wiki")}
        for side in (data.name, "en")
    )
    lines = [line for test in sources.values() for line in test]
    write_lines(directory / "input", lines)
    write_lines(directory / "warm-up", lines[:1])
    run_command("lm", data / f"train-{domain}.en.gz", "--binary", "-o", directory / "lm")
    base, best = (measure_system(data, directory / name) for name in ("recommended", "best"))
    for job, measurement in best.items():
        seconds, memory = measurement.cpu_seconds, measurement.peak_bytes / base[job].peak_bytes
        ratios = f"{seconds / base[job].cpu_seconds:.2f}× the time, {memory:.2f}× the memory"
        print(f"{data.name} {job:24} {seconds:5.1f} s, {ratios}", flush=True)
    if moses_directory := find_moses_directory():
        outputs = [[*read_lines(directory / "best/output")]]
        translate([f"{moses_directory}/bin/moses"], directory / "best", "input", _CUBE_PRUNING)
        outputs.append([*read_lines(directory / "best/output")])
        start = 0
        for name, test in references.items():
            builtin, moses = (compute_bleu(each[start:][: len(test)], test) for each in outputs)
            print(f"{data.name} {name}: BLEU {builtin:.2f}, Moses {moses - builtin:+.2f}")
            start += len(test)


def main() -> None:
    parser = create_parser(__doc__)
    add_names_argument(parser, "LANGUAGE", _TRAINING_DOMAINS)
    for language in parser.parse_args().names:
        with tempfile.TemporaryDirectory() as directory:
            compare_systems(get_data_directory() / "cross-domain" / language, Path(directory))
