"""Write kernels.jsonl, the list of the kernels that `compile` and a first run compile.

It runs each job on the sample, and records the kernels that are called from Python. A kernel
belongs to the first job that calls it. `--check` runs only the jobs named, writes nothing, and
fails if the list differs for them.
"""

import contextlib
import io
import json
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

from numba import types

from mosesplugin.cli.main import main as run_command
from mosesplugin.runtime.jit.cache import KernelCache
from mosesplugin.runtime.jit.precompile import KERNEL_LIST_PATH, read_kernel_list
from tools.common import create_parser

_CORPUS = "data/train.es data/train.en"
_TRAIN = "train -corpus data/train -f es -e en -lm 0:3:lm.arpa"
_RECOMMENDED = f"{_TRAIN} -root-dir best --recommended"
JOBS = {
    "align": [f"align {_CORPUS} -o links"],
    "train": [
        f"{_TRAIN} -root-dir plain -alignment grow-diag-final-and -reordering msd-bidirectional-fe"
    ],
    "decode": [
        "lm data/train.en --order 3 -o lm.arpa",
        "decode -f plain/model/moses.ini -i data/dev.es",
    ],
    "other": [
        _RECOMMENDED,
        f"{_RECOMMENDED} --memory 1M",
        f"align {_CORPUS} -o links --scores scores --save-model model.npz",
        f"align {_CORPUS} -o links --model model.npz",
        *(f"align {_CORPUS} -o other --aligner {name}" for name in ("ibm4", "hmm", "diagonal")),
        *(
            f"align {_CORPUS} -o other --refine {name}"
            for name in ("cowal-scored", "f-cowal", "pos-tendency", "pos-posterior", "rule-based")
        ),
        *(
            f"phrases {_CORPUS} links -o table.gz --phrase-method {name}"
            for name in ("entropy-merge", "examples")
        ),
        f"phrases {_CORPUS} links -o table.gz --significance a+e",
        f"lexicon {_CORPUS} -o lexicon.tsv",
        f"ebmt {_CORPUS} --links links -i data/dev.es",
        "sentences data/dev.es data/dev.en",
        f"select {_CORPUS} --domain data/dev.es data/dev.en -o weights",
        "filter filtered best/model/moses.ini data/travel.es --cover",
        "mix plain plain -o mixed --dev data/dev.es data/dev.en",
        f"{_TRAIN} -root-dir all --best",
        f"build {_CORPUS} --dev data/dev.es data/dev.en --metric chrf --best -o system",
        "translate system data/dev.es",
        "demo -o .",
    ],
}

Entry = tuple[str, str]  # A kernel's name, and its argument types as JSON.


def get_qualified_name(definition: Any) -> str:
    """Return the dotted name of a function or class, relative to the package."""
    return f"{definition.__module__.partition('.')[2]}.{definition.__name__}"


def serialize_type(numba_type: Any) -> Any:
    """Return `numba_type` as JSON data. Raise ValueError if it is not supported."""
    match numba_type:
        case types.Array(dtype=dtype, ndim=ndim, layout=layout, mutable=is_writable):
            return ["array", serialize_type(dtype), ndim, layout, not is_writable]
        case types.Record(dtype=dtype, aligned=is_aligned):
            return ["record", repr(dtype.descr), is_aligned]
        case types.BaseNamedTuple(instance_class=tuple_class, types=members):
            return [get_qualified_name(tuple_class), *map(serialize_type, members)]
        case types.BaseTuple(types=members):
            return ["tuple", *map(serialize_type, members)]
    if getattr(types, numba_type.name, None) == numba_type:
        return numba_type.name
    raise ValueError(f"cannot serialize an argument of type {numba_type}")


def trace_kernels(jobs: list[str]) -> tuple[dict[Entry, str], dict[Entry, int]]:
    """Run `jobs`, and return each kernel's job and the size of its code, from its cache lookup."""
    job_by_entry: dict[Entry, str] = {}
    lookups: dict[Entry, tuple[KernelCache, Any]] = {}
    load = KernelCache.load_overload

    def record_lookup(cache: KernelCache, signature: Any, context: Any) -> Any:
        with contextlib.suppress(ValueError):
            entry = (
                get_qualified_name(cache.kernel.py_func),
                json.dumps(list(map(serialize_type, signature))),
            )
            job_by_entry.setdefault(entry, job)
            lookups[entry] = cache, signature
        return load(cache, signature, context)

    with (
        patch.object(KernelCache, "load_overload", record_lookup),
        tempfile.TemporaryDirectory() as directory,
        contextlib.chdir(directory),
    ):
        job = "align"
        _run("demo -o . --files-only")
        Path("lm.arpa").touch()
        for job in jobs:
            for command in JOBS[job]:
                _run(command)
    sizes = {
        entry: sum(path.stat().st_size for path in cache.get_paths(signature) if path.exists())
        for entry, (cache, signature) in lookups.items()
    }
    return job_by_entry, sizes


def _run(command: str) -> None:
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")):
        if run_command([*shlex.split(command), "--quiet"]):
            sys.exit(f"failed: {command}")


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--check", nargs="+", choices=JOBS, metavar="JOB")
    checked = parser.parse_args().check
    jobs, sizes = trace_kernels(checked or list(JOBS))
    if checked:
        listed = {
            (kernel.name, json.dumps(kernel.arguments))
            for kernel in read_kernel_list()
            if kernel.job in checked
        }
        if differing := sorted({name for name, _ in listed ^ set(jobs)}):
            sys.exit(f"run python -m tools.release.list_kernels; changed: {', '.join(differing)}")
        return
    # Sizes count only by their magnitude, so that the order seldom changes.
    order = sorted(jobs, key=lambda entry: (-sizes[entry].bit_length(), entry))
    rows = ([jobs[entry], entry[0], json.loads(entry[1])] for entry in order)
    KERNEL_LIST_PATH.write_text(
        "".join(json.dumps(row, separators=(",", ":")) + "\n" for row in rows), "utf-8"
    )


if __name__ == "__main__":
    main()
