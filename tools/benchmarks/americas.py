"""chrF from raw text to raw text, with `build` and `translate` alone (docs/building.md).

Each system translates from Spanish, on the data of the AmericasNLP 2021 shared task. Scores are
sacrebleu's, cased and against the raw references. Flags after -- go to `build`.
"""

import json
import sys
import tempfile
from pathlib import Path
from statistics import mean

from sacrebleu import corpus_chrf

from mosesplugin.io.reading import read_lines
from tools.common import (
    MOSESPLUGIN,
    add_names_argument,
    create_parser,
    get_data_directory,
    measure_process,
)

_LANGUAGES = "aym", "bzd", "cni", "hch"


def score_language(language: str, directory: Path, flags: list[str]) -> float:
    """Build the system of `language` in `directory`, print its figures, and return its chrF."""
    data, output = get_data_directory() / "americas" / language, directory / f"test.{language}"
    corpus, dev = (
        [str(data / name.format(side)) for side in ("es", language)]
        for name in ("train.{}.gz", "dev.{}")
    )
    system = directory / language
    options = "--dev", *dev, "--metric", "chrf", "-o", str(system), *flags
    building = measure_process([*MOSESPLUGIN, "build", *corpus, *options])
    translating = measure_process(
        [*MOSESPLUGIN, "translate", str(system)], data / "test.es", output
    )
    lines, references = list(read_lines(output)), list(read_lines(data / output.name))
    score = corpus_chrf(lines, [references]).score
    length_ratio = sum(map(len, lines)) / sum(map(len, references))
    chosen = json.loads((system / "system.json").read_bytes())["report"]["chosen"]
    print(f"{language}  chrF {score:.1f}  length ratio {length_ratio:.2f}  {chosen}")
    print(f"     build {building}\n     translate {translating}", flush=True)
    return score


def main() -> None:
    parser = create_parser(__doc__)
    add_names_argument(parser, "LANGUAGE", _LANGUAGES)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the systems and outputs")
    end = [*sys.argv, "--"].index("--")
    arguments, flags = parser.parse_args(sys.argv[1:end]), sys.argv[end + 1 :]
    with tempfile.TemporaryDirectory() as temporary:
        directory = arguments.keep or Path(temporary)
        scores = [score_language(language, directory, flags) for language in arguments.names]
    print(f"mean chrF {mean(scores):.1f}")
