"""Command lines on which the decoder must agree with Moses, and Moses' recorded output for them.

`python -m tests.translate.moses_cases MOSES [CASE…]` records the output anew with that program.
"""

import json
import lzma
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

FIXTURES = Path(__file__).with_name("fixtures")
RECORDED = FIXTURES / "moses-output.json.xz"

PLAIN, XML = "-f plain.ini -i input", "-f plain.ini -i input.xml -xml-input"
# {file} is a file whose lines are compared too.
CASES = {
    "plain": PLAIN,
    "show-weights": "-f several.ini -show-weights",
    "show-weights-old": "-f old.ini -show-weights",
    "segmentation": f"{PLAIN} -t",
    "score-and-id": f"{PLAIN} -output-hypo-score -print-id",
    "drop-unknown": f"{PLAIN} -du -t",
    "mark-unknown": f"{PLAIN} -mu -unknown-word-suffix _ -output-unknowns {{file}}",
    "punctuation": f"{PLAIN} -mp -t -weight-overwrite 'Distortion0= -0.03'",
    "mbr": f"{PLAIN} -mbr",
    "mbr-scaled": f"{PLAIN} -mbr -mbr-size 30 -mbr-scale 0.2 -t",
    "links": f"{PLAIN} -print-alignment-info -alignment-output-file {{file}}",
    "sorted-links": f"{PLAIN} -print-alignment-info true -sort-word-alignment 1",
    "n-best-links": f"{PLAIN} -n-best-list {{file}} 2 -print-alignment-info-in-n-best "
    "-include-segmentation-in-n-best",
    "n-best-unlabeled": f"{PLAIN} -n-best-list - 1 -labeled-n-best-list false -t",
    "xml-exclusive": f"{XML} exclusive -t -output-hypo-score",
    "xml-inclusive": f"{XML} inclusive -t -output-hypo-score",
    "xml-constraint": f"{XML} constraint -t -output-hypo-score",
    "xml-ignore": f"{XML} ignore -t",
    "overwrite": f"{PLAIN} -feature-overwrite 'TranslationModel0 table-limit=1' "
    "-weight-overwrite 'TranslationModel0= x 0.3 x 0' -max-phrase-length 2 -output-hypo-score",
    "old-format": "-f old.ini -i input -n-best-list - 1",
    "old-flags": "-f old.ini -i input -lm 0.3 -weight-w -0.5 -d 0.2 -output-hypo-score",
    "several-tables-and-models": "-f several.ini -i input -n-best-list - 1",
    "backoff": "-f several.ini -i input -decoding-graph-backoff 0 2 -n-best-list - 1",
    "output-factors": "-f factors.ini -i input.factors -n-best-list {file} 1 -output-factors 0 1",
    "all-factors": "-f factors.ini -i input.factors -report-all-factors",
    "two-translation-steps": "-f steps.ini -i input.factors -n-best-list - 1",
    "generation": "-f generation.ini -i input.factors -n-best-list - 1",
}


def run_case(case, run, directory):
    """The lines of stdout and of the case's file. `run` takes the words and returns stdout."""
    file = Path(directory, "file")
    words = shlex.split(CASES[case].format(file=shlex.quote(str(file))))
    stdout = run([*words, "-v", "0", "-threads", "1"])
    return [stdout.splitlines(), file.read_text("utf-8").splitlines() if file.exists() else []]


def load_recorded_outputs():
    return json.loads(lzma.decompress(RECORDED.read_bytes()))


def record(moses, cases):
    def run(words):
        return subprocess.check_output([moses, *words], cwd=FIXTURES, encoding="utf-8")

    outputs = load_recorded_outputs() if cases else {}
    for case in cases or CASES:
        with tempfile.TemporaryDirectory() as directory:
            outputs[case] = run_case(case, run, directory)
    RECORDED.write_bytes(lzma.compress(json.dumps(outputs).encode()))


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute(), sys.argv[2:])
