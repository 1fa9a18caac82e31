"""Install as a user would, in fresh environments outside the checkout, and run the tutorial.

Each PYTHON gets the wheel, built from the working tree. The first also gets the last commit, by its
git URL. Each install must print what the tutorial shows, and then runs the demo. It compiles the
kernels anew, which takes some minutes.
"""

import argparse
import gzip
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path

from tools.common import ROOT, create_parser, get_data_directory, measure_process
from tools.docs.transcripts import compare_transcripts, run_in_shell

CORPORA = [("kyoto/train50k", "ja", "en"), ("multi30k/train", "fr", "en")]


def build_wheel(directory: Path) -> Path:
    """Build the wheel in `directory`. Exit unless it has every file of the package that git
    tracks."""
    measure_process(
        [sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", str(directory), str(ROOT)]
    )
    (wheel,) = directory.glob("*.whl")
    tracked = subprocess.check_output(["git", "ls-files", "mosesplugin"], cwd=ROOT, text=True)
    with zipfile.ZipFile(wheel) as archive:
        if missing := set(tracked.splitlines()) - set(archive.namelist()):
            sys.exit(f"the wheel lacks {', '.join(sorted(missing))}")
    return wheel


def install(python: str, requirement: str, directory: Path) -> str:
    """Install `requirement` in a new environment, and return the path of its `mosesplugin`."""
    measure_process([python, "-m", "venv", str(directory)])
    measure_process([str(directory / "bin" / "pip"), "install", "--no-compile", requirement])
    return str(directory / "bin" / "mosesplugin")


def run_tutorial(program: str, directory: Path) -> str:
    directory.mkdir()
    run = partial(run_in_shell, directory=directory, bin_directory=Path(program).parent)
    if diff := compare_transcripts(ROOT / "docs" / "tutorial.md", run):
        sys.exit(f"the tutorial's commands print something else:\n{diff}")
    return describe_model(directory / "ours" / "model", "hier-mslr")


def run_demo(program: str, directory: Path) -> str:
    cost = measure_process([program, "demo", "--out", str(directory)])
    (corpus,) = json.loads((directory / "experiment" / "results.json").read_bytes())["corpora"]
    page = (directory / "report.html").read_text("utf-8")
    if not all(system["name"] in page for system in corpus["systems"]):
        sys.exit("the demo's report lacks a system")
    return f"{cost}  {describe_model(directory / 'moses' / 'model')}"


def run_train(program: str, directory: Path, corpus: str, source: str, target: str) -> str:
    stem, lm = get_data_directory() / corpus, f"{directory}.arpa"
    measure_process([program, "lm", f"{stem}.{target}.gz", "--order", "3", "-o", lm])
    flags = ["-corpus", str(stem), "-f", source, "-e", target, "-root-dir", str(directory)]
    flags += ["-first-step", "1", "-last-step", "9", "-lm", f"0:3:{lm}"]
    flags += ["-alignment", "grow-diag-final-and", "-reordering", "msd-bidirectional-fe"]
    return f"{measure_process([program, 'train', *flags])}  {describe_model(directory / 'model')}"


def describe_model(directory: Path, orientations: str = "wbe-msd") -> str:
    """Return the phrase table's size and digest, by which installs can be compared."""
    tables = "phrase-table.gz", f"reordering-table.{orientations}-bidirectional-fe.gz"
    phrases, reordering = (gzip.decompress((directory / name).read_bytes()) for name in tables)
    pairs, ini = phrases.count(b"\n"), (directory / "moses.ini").read_text("utf-8")
    if not pairs or pairs != reordering.count(b"\n") or not all(name in ini for name in tables):
        sys.exit(f"the model in {directory} is incomplete")
    return f"{pairs:>9,} phrase pairs  {hashlib.sha256(phrases).hexdigest()[:8]}"


def check_install(python: str, requirement: str, train: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        program = install(python, requirement, directory / "environment")
        print(f"  {'tutorial':15}{run_tutorial(program, directory / 'tutorial')}", flush=True)
        print(f"  {'demo':15}{run_demo(program, directory / 'demo')}", flush=True)
        for corpus, *languages in CORPORA if train else ():
            model = run_train(program, directory / Path(corpus).name, corpus, *languages)
            print(f"  {corpus:15}{model}", flush=True)


def resolve_program(name: str) -> str:
    if path := shutil.which(name):
        return str(Path(path).absolute())
    raise argparse.ArgumentTypeError(f"{name} is not an executable program")


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("pythons", nargs="+", type=resolve_program, metavar="PYTHON")
    parser.add_argument(
        "--train", action="store_true", help="on the first Python, also train on two real corpora"
    )
    arguments = parser.parse_args()
    if arguments.train:
        os.environ["MOSESPLUGIN_SHARED"] = str(get_data_directory().parent)
    for name in "PYTHONPATH", "NUMBA_CACHE_DIR":
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        wheel, first = str(build_wheel(Path(directory))), arguments.pythons[0]
        installs = [(python, "wheel", wheel) for python in arguments.pythons]
        for python, origin, requirement in *installs, (first, "git URL", f"git+{ROOT.as_uri()}"):
            version = subprocess.check_output([python, "--version"], text=True).strip()
            print(f"{version}, {origin}", flush=True)
            check_install(python, requirement, arguments.train and python == first)


if __name__ == "__main__":
    main()
