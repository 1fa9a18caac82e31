"""Precompilation. Each run is a new process, on a package with a few small kernels."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import mosesplugin
from mosesplugin.corpus.links import Directions
from mosesplugin.runtime.jit.decorators import kernel
from mosesplugin.runtime.jit.precompile import KernelEntry, read_kernel_list
from tools.release.list_kernels import serialize_type

ROOT = Path(mosesplugin.__file__).parents[1]
COUNT = 7
KERNELS = "from mosesplugin.runtime.jit.decorators import kernel\n" + "".join(
    f"@kernel\ndef add{n}(x):\n    return x + {n}\n" for n in range(COUNT + 1)
)
SETUP = """
import logging
logging.basicConfig(level="INFO", format="%(message)s")
from mosesplugin import sums
from mosesplugin.runtime.jit.precompile import compile_kernels, precompile_kernels
"""
JOB = f"""
with precompile_kernels(THREADS, "sums"):
    kernels = [getattr(sums, f"add{{n}}") for n in range({COUNT})]
    print(sum(add(1) for add in kernels), sum(bool(add.stats.cache_hits) for add in kernels))
"""
TOTAL = sum(1 + n for n in range(COUNT))


@pytest.fixture
def run(tmp_path):
    package = tmp_path / "mosesplugin"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "mosesplugin/runtime", package / "runtime", ignore=ignored)
    (package / "__init__.py").touch()
    (package / "sums.py").write_text(KERNELS)
    rows = [["sums" if n < COUNT else "other", f"sums.add{n}", ["int64"]] for n in range(COUNT + 1)]
    (package / "runtime/jit/kernels.jsonl").write_text(
        "".join(json.dumps(row) + "\n" for row in rows)
    )

    def run(program, cache=tmp_path / "cache"):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": ""}
        command = [sys.executable, "-c", SETUP + program]
        return subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)

    return run


def test_precompile_compiles_only_the_jobs_kernels_in_workers(run, tmp_path):
    done = run(JOB.replace("THREADS", "2"))
    assert done.stdout == f"{TOTAL} {COUNT}\n"
    assert f"compiled {COUNT} of {COUNT} kernels" in done.stderr
    assert len(list(tmp_path.glob("cache/*/*.kernel"))) == COUNT
    assert run("print(compile_kernels(1), compile_kernels(1))").stdout == "1 0\n"


@pytest.mark.parametrize(
    ("threads", "before"),
    [
        ("1", ""),
        ("2", "import sys; sys.executable = 'false'"),
        ("2", "import sys; sys.executable = '/'"),
    ],
    ids=["one thread", "workers die", "workers cannot start"],
)
def test_precompile_without_workers_compiles_in_process(run, threads, before):
    assert run(before + JOB.replace("THREADS", threads)).stdout == f"{TOTAL} 0\n"


def test_unwritable_cache_is_an_error_only_for_compile(run, tmp_path):
    done = run(JOB.replace("THREADS", "2") + "compile_kernels()", tmp_path / "mosesplugin/sums.py")
    assert done.stdout == f"{TOTAL} 0\n"
    assert "set NUMBA_CACHE_DIR to a writable directory" in done.stderr


def test_compile_fails_if_workers_fail(run):
    done = run("import sys; sys.executable = 'false'; compile_kernels()")
    assert f"{COUNT + 1} kernels were not saved" in done.stderr


def test_numba_types_survive_serialization():
    padded = np.dtype([("key", np.int64), ("count", np.float32)], align=True)
    values = np.zeros((2, 3), np.float32).T, np.frombuffer(b"abcd", np.uint8), np.zeros(1, padded)
    values += 1, 0.5, True, None, (1, 2), (1, 0.5), Directions(1, 0.5)
    numba_types = tuple(map(numba.typeof, values))
    serialized = json.loads(json.dumps(list(map(serialize_type, numba_types))))
    assert KernelEntry("job", "name", serialized).get_signature() == numba_types


def test_kernel_list_entries_match_their_kernels():
    for entry in read_kernel_list():
        assert entry.load_kernel().py_func.__code__.co_argcount == len(entry.get_signature()), (
            entry.name
        )


def test_kernel_list_covers_align_and_train():
    command = [sys.executable, "-m", "tools.release.list_kernels", "--check", "align", "train"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


class Span(NamedTuple):
    start: int
    stop: int


@kernel
def _get_length(span):
    if span.stop < span.start:
        raise ValueError("the span is backwards")
    return span.stop - span.start


@kernel
def _get_double_length(span):
    return 2 * _get_length(span)


def test_kernel_is_callable_from_kernels_and_python():
    assert _get_double_length(Span(2, 5)) == 6
    assert _get_length(Span(2, 5)) == 3
    with pytest.raises(ValueError, match="backwards"):
        _get_double_length(Span(5, 2))
