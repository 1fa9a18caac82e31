"""A whole run of Moses' experiment.perl, with shims for the programs that train and decode."""

import re
import shutil
import subprocess
from pathlib import Path

import mosesplugin

DOMAINS = ("cooking", "travel")
CONFIGURATION = """
[GENERAL]
working-dir = {root}/work
input-extension = es
output-extension = en
pair-extension = es-en
moses-src-dir = {moses}
moses-bin-dir = $moses-src-dir/bin
moses-script-dir = $moses-src-dir/scripts
external-bin-dir = {shims}
decoder = {shims}/moses

[CORPUS]
max-sentence-length = 80
[CORPUS:cooking]
lowercased-stem = {root}/cooking
[CORPUS:travel]
lowercased-stem = {root}/travel

[LM]
lm-training = "$moses-script-dir/ems/support/lmplz-wrapper.perl -bin {shims}/lmplz"
settings = "--discount_fallback -T $working-dir/lm -S 20%"
order = 3
lm-binarizer = {shims}/build_binary
type = 8
[LM:cooking]
lowercased-corpus = {root}/cooking.en

[TRAINING]
script = {shims}/train-model.perl
training-options = "-mgiza -mgiza-cpus 2 -cores 1"
parallel = yes
alignment-symmetrization-method = grow-diag-final-and
lexicalized-reordering = msd-bidirectional-fe
max-phrase-length = 5
score-settings = "--GoodTuring --MinScore 2:0.0001"
domain-features = "indicator"

[TUNING]
tuning-script = $moses-script-dir/training/mert-moses.pl
tuning-settings = "-mertdir {root}/mert --maximum-iterations 1"
input = {root}/dev.es
reference = {root}/dev.en
nbest = 20
decoder-settings = "-threads 1"

[EVALUATION]
decoder-settings = "-search-algorithm 1 -cube-pruning-pop-limit 200 -s 200 -threads 1"
multi-bleu = "$moses-script-dir/generic/multi-bleu.perl -lc"
[EVALUATION:test]
raw-input = {root}/test.es
raw-reference = {root}/test.en

[REPORTING]
"""


def write_corpora():
    parts = [(domain, domain, slice(200)) for domain in DOMAINS]
    parts += [("dev", "cooking", slice(200, 230)), ("test", "cooking", slice(230, None))]
    for name, domain, lines in parts:
        sample = Path(mosesplugin.__file__).parent / f"sample/{domain}.tsv"
        pairs = [line.split("\t") for line in sample.read_text("utf-8").splitlines()[lines]]
        for language, side in zip(("es", "en"), zip(*pairs, strict=True), strict=True):
            Path(f"{name}.{language}").write_text("".join(f"{line}\n" for line in side), "utf-8")


def install_tuning_programs(moses_tree):
    """mert-moses.pl requires all of them, but it runs only the first two."""
    Path("mert").mkdir()
    for name in "mert", "extractor", "pro", "kbmira", "evaluator":
        program = moses_tree / "bin" / name
        Path("mert", name).symlink_to(program if program.exists() else shutil.which("false"))


def test_ems_run_ends_with_a_score(moses_tree, shims, write, tmp_path):
    write_corpora()
    install_tuning_programs(moses_tree)
    Path("work").mkdir()
    config = write("config", CONFIGURATION.format(root=tmp_path, moses=moses_tree, shims=shims))
    script = moses_tree / "scripts/ems/experiment.perl"
    command = ["perl", script, "-config", config, "-exec", "-no-graph", "-sleep", "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    crashes = {path.name: path.read_text() for path in Path("work/steps/1").glob("*.digest")}
    assert not any(crashes.values()), done.stdout
    score = re.search(r"test: ([0-9.]+) .*BLEU", Path("work/evaluation/report.1").read_text())
    assert float(score[1]) > 15
    assert "num-features=6 path=" in Path("work/model/moses.ini.1").read_text()
    assert "step 4, lexicons" in Path("work/steps/1/TRAINING_build-lex-trans.1.STDERR").read_text()
