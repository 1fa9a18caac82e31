"""Command lines of train-model.perl, their inputs, and the digests of the files that they write.

`python -m tests.parity.train_model_cases MOSES_TREE` runs the real script and renews the digests.
"""

import gzip
import hashlib
import json
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import mosesplugin

HERE = Path(__file__).parent
DIGESTS = HERE / "train-model.json"
PAIRS_PER_DOMAIN = 80

_LINKS = "-first-step 3 -alignment grow-diag-final-and"
_PLAIN, _FACTORED = f"{_LINKS} -corpus plain", f"{_LINKS} -corpus factored"
_MSD, _IDS = "-reordering msd-bidirectional-fe", "-extract-options --IncludeSentenceId"
_WEIGHTS = "-instance-weights-file ROOT/weights"
_HEURISTICS = """intersect union srctotgt tgttosrc grow grow-diag grow-final grow-final-and
    grow-diag-final grow-diag-final-and my-grow.diag-1"""
_SCORE_OPTIONS = {
    "good-turing": "--GoodTuring --MinScore 2:0.05",
    "kneser-ney": "--KneserNey --MinScore 0:0.1,2:0.05",
    "no-lex": "--NoLex",
    "only-direct": "--OnlyDirect",
    "no-lex-only-direct": "--NoLex --OnlyDirect --GoodTuring",
    "count-bins": "--GoodTuring --CountBinFeature 1 2 3 4 6 10",
    "counts": "--PhraseCount --LowCountFeature --MinCount 2",
    "unaligned": "--UnalignedPenalty",
    "unaligned-no-lex": "--UnalignedPenalty --NoLex --CountBinFeature 1",
}
_DOMAIN_OPTIONS = {
    "indicator": "--DomainIndicator domains",
    "ratio": "--GoodTuring --DomainRatio domains --CountBinFeature 1 3",
    "subset": "--DomainSubset domains",
    "no-lex": "--NoLex --DomainRatio domains",
    "only-direct": "--OnlyDirect --NoLex --DomainIndicator domains",
}
CASES = {
    "prepare": "-corpus plain -last-step 1",
    **{name: f"-do-steps 3 -alignment {name}" for name in _HEURISTICS.split()},
    "baseline": f"{_PLAIN} {_MSD} -write-lexical-counts",
    "short": f"{_PLAIN} -max-phrase-length 3 -reordering monotonicity-fe -reordering-smooth 0.2",
    "hier": f"{_PLAIN} -reordering hier-mslr-bidirectional-fe",
    "phrase": f"{_PLAIN} -reordering phrase-msd-bidirectional-fe,hier-leftright-forward-fe",
    "wbe-mslr": f"{_PLAIN} -reordering mslr-bidirectional-fe-collapseff",
    "no-word-alignment": f"{_PLAIN} -no-word-alignment",
    **{name: f"{_PLAIN} -score-options '{options}'" for name, options in _SCORE_OPTIONS.items()},
    **{
        f"domain-{name}": f"{_PLAIN} {_IDS} -score-options '{options}'"
        for name, options in _DOMAIN_OPTIONS.items()
    },
    "weights": f"{_PLAIN} {_MSD} {_WEIGHTS} -write-lexical-counts",
    "weights-good-turing": f"{_PLAIN} {_WEIGHTS} -score-options --GoodTuring",
    "weights-kneser-ney": f"{_PLAIN} {_WEIGHTS} -score-options --KneserNey",
    "weights-domains": f"{_PLAIN} {_WEIGHTS} {_IDS} "
    "-score-options '--DomainRatio domains --LowCountFeature'",
    "factors": f"{_FACTORED} {_MSD} -translation-factors 0-0,2 -lm 2:3:ROOT/lm",
    "generation": f"{_FACTORED} -translation-factors 1-1+2-2 -generation-factors 1-2+2,1-0 "
    f"-generation-type single -decoding-steps t0,g0,t1,g1 {_MSD} -reordering-factors 1-1+0-0 "
    "-max-phrase-length 3,4",
    "backoff": f"{_FACTORED} -translation-factors 0-0+1-0 -decoding-steps t0:t1 "
    "-decoding-graph-backoff '0 1' -input-factor-max 2 -phrase-translation-table model/first "
    f"-generation-factors 0-2 -generation-table model/tags -generation-corpus factored.es {_IDS} "
    "-score-options '--DomainIndicator domains'",
    "ini": f"-first-step 9 {_MSD} -lexical-reordering-default-scores 0.8,0.1,0.1,0.5,0.25,0.25 "
    "-lmodel-oov-feature -lm 0:5:ROOT/lm:9 -distortion-limit 9 -num-lattice-features 2 "
    "-additional-ini '[stack]<br>50' -additional-ini '<BR>[threads]<br>2' "
    "-additional-ini-file more.ini:more.ini -config-add-feature-lines 'A a=1;B' "
    "-config-add-weight-lines 'A0= 1;B0= 2' -phrase-translation-table model/t:2:5",
    "transliteration": "-first-step 9 -transliteration-phrase-table ROOT/lm",
}


def build_command_line(name, root):
    flags = f"-root-dir ROOT -f es -e en -cores 1 -lm 0:3:ROOT/lm:8 {CASES[name]}"
    return [word.replace("ROOT", str(root)) for word in shlex.split(flags)]


def sample_pairs():
    files = sorted((Path(mosesplugin.__file__).parent / "sample").glob("*.tsv"))
    lines = (path.read_text("utf-8").splitlines()[:PAIRS_PER_DOMAIN] for path in files)
    return [[side.split() for side in line.split("\t")] for part in lines for line in part]


def write_inputs(root):
    """The corpus with and without made-up factors, weights, domains and both directions' links."""
    pairs = sample_pairs()
    files = {
        "weights": [
            ["1.0", "0.3", "2", "0.731058", "0.05", "1e-1", "10"][n % 7] for n in range(240)
        ],
        "domains": ["80 cooking", "150 health", "160 cooking", "240 travel"],
        "more.ini": ["[mark-unknown]", "1"],
        "lm": [],
    }
    for side, language in enumerate(("es", "en")):
        files[f"plain.{language}"] = [" ".join(pair[side]) for pair in pairs]
        files[f"factored.{language}"] = [
            " ".join(f"{word}|{word[:4]}|L{len(word) % 4}" for word in pair[side]) for pair in pairs
        ]
    for name, lines in files.items():
        (root / name).write_text("".join(f"{line}\n" for line in lines), "utf-8")
    for name, direction, given in (("en-es", "forward", 0), ("es-en", "reverse", 1)):
        rows = (HERE / f"train-model.{direction}").read_text().splitlines()
        records = (
            _record(n, *row, given) for n, row in enumerate(zip(pairs, rows, strict=True), 1)
        )
        (root / f"giza.{name}").mkdir()
        (root / f"giza.{name}/{name}.A3.final.gz").write_bytes(
            gzip.compress("".join(records).encode())
        )


def _record(number, pair, row, given):
    """One sentence pair of an A3 file, whose third line is the side `given`."""
    links = [tuple(map(int, link.split("-"))) for link in row.split()]
    words = (
        f"{word} ({{ {''.join(f'{link[1 - given] + 1} ' for link in links if link[given] == n)}}})"
        for n, word in enumerate(pair[given])
    )
    sizes = f"source length {len(pair[given])} target length {len(pair[1 - given])}"
    head = f"# Sentence pair ({number}) {sizes} alignment score : 1"
    return f"{head}\n{' '.join(pair[1 - given])}\nNULL ({{ }}) {' '.join(words)}\n"


def normalize_content(path, root):
    """A file's bytes, less what Moses leaves to chance or to comments."""
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    lines = data.splitlines(keepends=True)
    if path.suffix == ".ini":
        kept = (line for line in lines if line.strip() and not line.startswith(b"#"))
        return b"".join(kept).replace(bytes(root), b"ROOT")
    in_hash_order = path.name.startswith(("lex.", "generation.", "tags."))
    return b"".join(sorted(lines)) if in_hash_order else data


def _compute_digest(data):
    return f"{len(data.splitlines())} lines, {hashlib.sha256(data).hexdigest()[:16]}"


def compute_digests(root):
    """Of the run's results. Word classes and Moses' copies of the corpus' factors are left out."""
    paths = sorted([*root.glob("model/*"), *root.glob("corpus/*")])
    return {
        str(path.relative_to(root)): _compute_digest(normalize_content(path, root))
        for path in paths
        if path.is_file() and path.suffix not in (".classes", ".es", ".en")
    }


def run_moses(tree, name, root):
    write_inputs(root)
    (root / "mkcls").symlink_to(shutil.which("true"))
    script = Path(tree, "scripts/training/train-model.perl")
    command = ["perl", script, "-external-bin-dir", root, *build_command_line(name, root)]
    subprocess.run(command, cwd=root, check=True, capture_output=True)
    return compute_digests(root)


if __name__ == "__main__":
    results = {}
    for case in CASES:
        with tempfile.TemporaryDirectory() as directory:
            results[case] = run_moses(Path(sys.argv[1]).resolve(), case, Path(directory).resolve())
    DIGESTS.write_text(json.dumps(results, indent=1) + "\n")
