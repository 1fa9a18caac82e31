"""Round trips of the learned tokenizer, and the speed of postprocess (docs/raw-text.md).

The round trip is learned on each AmericasNLP training text, and tried on its dev and test lines.
The speed is compared with sacremoses, and with Moses' scripts if $MOSESPLUGIN_MOSES is set.
"""

import sys
import tempfile
from itertools import product
from operator import eq
from pathlib import Path

from mosesplugin import prepare_text
from mosesplugin.formats.text import read_text
from mosesplugin.io.reading import read_lines
from mosesplugin.io.writing import write_lines
from mosesplugin.linguistics.tokenization.preparation import Preparation
from mosesplugin.linguistics.tokenization.reversible import parse_lines
from mosesplugin.linguistics.tokenization.settings import PreparationSettings
from tools import common

LANGUAGES = "aym", "bzd", "cni", "hch"


def print_round_trips() -> None:
    print("exact lines in per cent: with marks, without; the same with truecasing")
    for language in LANGUAGES:
        directory = common.get_data_directory() / "americas" / language
        for side in language, "es":
            raw, rates = read_text(directory / f"train.{side}.gz"), []
            paths = (directory / f"{name}.{side}" for name in ("dev", "test"))
            lines = [" ".join(line.split()) for path in paths for line in read_lines(path)]
            for truecase, marks in product((False, True), (True, False)):
                settings = PreparationSettings(("auto",), escape=True, truecase=truecase)
                learned = Preparation.learn(raw, settings, is_input=not marks)
                text = learned.apply(parse_lines(lines))
                rates.append(100 * sum(map(eq, learned.restore(text), lines)) / len(lines))
            print(language, f"{side:3}", *(f"{rate:6.1f}" for rate in rates), flush=True)


def print_speed(work: Path) -> None:
    raw, tokens = common.get_data_directory() / "americas/aym/train.es.gz", work / "tokens"
    lines = list(map(" ".join, prepare_text(raw, tokenize="es", escape=True, truecase=True)))
    ours = [*common.MOSESPLUGIN, "postprocess", "--tokenize", "es", "--truecase"]
    sacremoses = [sys.executable, "-m", "sacremoses", "-q", "-l", "es"]
    commands = {"ours": [ours], "sacremoses": [[*sacremoses, "detruecase", "detokenize"]]}
    if moses := common.find_moses_directory():
        scripts = "recaser/detruecase.perl", "tokenizer/detokenizer.perl"
        commands["Moses"] = [["perl", str(moses / "scripts" / name)] for name in scripts]
    for line_count in 1000, 10_000, 50_000:
        write_lines(tokens, (lines[index % len(lines)] for index in range(line_count)))
        for name, steps in commands.items():
            seconds = sum(common.measure_process(step, tokens).cpu_seconds for step in steps)
            print(f"{line_count:6} lines {name:10} {seconds:5.2f} CPU s", flush=True)


def main() -> None:
    parser = common.create_parser(__doc__)
    common.add_names_argument(parser, "PART", ("round-trip", "speed"))
    names = parser.parse_args().names
    if "round-trip" in names:
        print_round_trips()
    if "speed" in names:
        with tempfile.TemporaryDirectory() as directory:
            print_speed(Path(directory))
