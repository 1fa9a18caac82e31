"""What each method for unknown words adds on out-of-domain text (docs/domains.md).

A recommended system is tuned once on its training domain, and translates the news and wiki test
sets together, with one more method each time. With MOSESPLUGIN_MOSES naming a built tree, Moses'
decoder also translates each test set with all the methods. --encoder instead compares `--cover`
with and without `--encoder default`, on the news and wiki dev sets.
"""

import re
import tempfile
from pathlib import Path
from unittest.mock import patch

from sacrebleu import corpus_chrf

import mosesplugin
from mosesplugin.adaptation.oov import ranking
from mosesplugin.io.reading import read_lines
from mosesplugin.io.writing import write_lines
from tools.common import (
    MOSESPLUGIN,
    add_names_argument,
    create_parser,
    find_moses_directory,
    get_data_directory,
    measure_process,
)
from tools.corpora import compute_bleu

_TRAINING_DOMAINS = {"de": "captions", "fr": "captions", "es": "bible"}
_POP_LIMIT = 100
_SEARCH = ["-search-algorithm", "1", "-cube-pruning-pop-limit", str(_POP_LIMIT), "-threads", "1"]
_DECODE = [*MOSESPLUGIN, "decode"]
# The number of candidate generators in each row.
_ROWS = {"+ variants": 1, "+ spelling": 2, "+ related forms": 4, "+ compounds": 5}


def translate(program: list[str], ini: Path, source: Path) -> list[str]:
    output = ini.with_name("output")
    measure_process([*program, "-f", str(ini), *_SEARCH, "-v", "0"], source, output)
    return list(read_lines(output))


def build_system(data: Path, directory: Path) -> Path:
    """Train and tune on one language's `data`, and return the tuned moses.ini."""
    domain, sides = _TRAINING_DOMAINS[data.name], (data.name, "en")
    lm, tuned = directory / "lm.arpa", directory / "tuned.ini"
    source, target = (data / f"train-{domain}.{side}.gz" for side in sides)
    measure_process([*MOSESPLUGIN, "lm", str(target), "--order", "5", "-o", str(lm)])
    trained = mosesplugin.train_model(source, target, directory, lm=lm, recommended=True)
    dev = (str(data / f"dev-{domain}.{side}") for side in sides)
    flags = "-f", str(trained.configuration), "-o", str(tuned), f"--pop-limit={_POP_LIMIT}"
    measure_process([*MOSESPLUGIN, "tune", *dev, "--cube-pruning", *flags])
    return tuned


def write_input(data: Path, split: str, path: Path) -> list[str]:
    """Write the news and wiki sources of `split` to `path`, and return their references."""
    source, references = (
        [line for name in ("news", "wiki") for line in read_lines(data / f"{split}-{name}.{side}")]
        for side in (data.name, "en")
    )
    write_lines(path, source)
    return references


def compare_methods(data: Path, tuned: Path) -> None:
    source, bare = tuned.with_name("input"), tuned.with_name("bare.ini")
    references = write_input(data, "test", source)
    bare.write_text(re.sub(r" default-scores=\S+", "", tuned.read_text()))
    systems = {"none": bare, "+ default reordering scores": tuned}
    for row, count in _ROWS.items():
        with patch.object(ranking, "GENERATORS", ranking.GENERATORS[:count]):
            directory = tuned.with_name(str(count))
            systems[row] = mosesplugin.filter_model(directory, tuned, source, cover=True)
    for row, ini in systems.items():
        bleu = compute_bleu(translate(_DECODE, ini, source), references)
        print(f"{data.name} {row:28} {bleu:.2f}", flush=True)


def compare_with_moses(data: Path, tuned: Path, moses_directory: Path) -> None:
    for name in _TRAINING_DOMAINS[data.name], "news", "wiki":
        source, references = (
            data / f"test-{name}.{data.name}",
            [*read_lines(data / f"test-{name}.en")],
        )
        ini = mosesplugin.filter_model(tuned.with_name(name), tuned, source, cover=True)
        builtin, moses = (
            compute_bleu(translate(program, ini, source), references)
            for program in (_DECODE, [f"{moses_directory}/bin/moses"])
        )
        print(f"{data.name} {name}: Moses {moses - builtin:+.2f} from mosesplugin", flush=True)


def compare_encoder(data: Path, tuned: Path) -> None:
    source = tuned.with_name("input")
    references = write_input(data, "dev", source)
    for name, encoder in ("cover", None), ("encoder", "default"):
        directory = tuned.with_name(name)
        ini = mosesplugin.filter_model(directory, tuned, source, cover=True, encoder=encoder)
        hypotheses = translate(_DECODE, ini, source)
        bleu, chrf = compute_bleu(hypotheses, references), corpus_chrf(hypotheses, [references])
        print(f"{data.name} {name:8} BLEU {bleu:.2f}, chrF {chrf.score:.2f}", flush=True)


def main() -> None:
    parser = create_parser(__doc__)
    add_names_argument(parser, "LANGUAGE", _TRAINING_DOMAINS)
    parser.add_argument("--encoder", action="store_true", help="needs the extra `encoder`")
    arguments = parser.parse_args()
    for language in arguments.names:
        data = get_data_directory() / "cross-domain" / language
        with tempfile.TemporaryDirectory() as directory:
            tuned = build_system(data, Path(directory))
            if arguments.encoder:
                compare_encoder(data, tuned)
                continue
            compare_methods(data, tuned)
            if moses_directory := find_moses_directory():
                compare_with_moses(data, tuned, moses_directory)
