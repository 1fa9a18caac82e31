"""Corrupt every type of file at random, and run the commands that read and use it.

The kernels are compiled with bounds checks, into a cache of their own. A command may use or reject
the file. An exception, a numerical warning, a crash, a hang or running out of memory is a failure,
and the file that caused it is kept.
"""

import argparse
import faulthandler
import io
import os
import random
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import traceback
import warnings
import zipfile
from collections import Counter
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np

from mosesplugin.runtime.jit.decorators import lean_kernel
from tools.common import ROOT, create_parser
from tools.release.fuzz_samples import TARGETS, make_samples, run_quietly

_NUMBERS = [0, 1, 2, -1, 255, 65535, 65536, 2**31 - 1, 2**31, 2**63, 10**30]
_TOKENS = [
    *(str(number).encode() for number in _NUMBERS),
    *b"nan inf -inf 1e999 1e-999 1e38 -1e38 0.0 - . e ||| | ({ }) NULL <s> </s> <unk>".split(),
    *rb'# [ ] = " \ \end\ \data\ < > & &#0; ${'.split(),
    *rb'null NaN { } , ; : "" \ud800 \u0000 <ph/> <seg> </seg> <source> <cp/>'.split(),
    *b"2. Note: ( //".split(),
    *(b"", b" ", b"\t", b"\n", b"\r", b"\0", b"\xff", "²٣\ufeff".encode(), b"9" * 5000),
]


def corrupt_text(data: bytes, rng: random.Random) -> bytes:
    """Return `data` with a few lines, fields, numbers or bytes changed, dropped, repeated or
    moved."""
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        unit = rng.choice([rb".*\n", rb"\S+|\s", rb"\S+", rb"\d+", rb"\d+", rb"\w+", rb"(?s:.)"])
        matches = list(re.finditer(unit, data)) or list(re.finditer(rb"\A", data))
        match = rng.choice(matches)
        before, original, after = data[: match.start()], match[0], data[match.end() :]
        similar = (
            b"%d" % abs(int(original[:9]) + rng.randint(-3, 3))
            if original.isdigit()
            else original[::-1]
        )
        new = [
            *rng.choices(_TOKENS, k=3),
            rng.choice(matches)[0],
            similar,
            similar,
            b"",
            original * 2,
        ]
        data = before + rng.choice(new) + after * (rng.random() > 0.03)
    return data


def corrupt_bytes(data: bytes, rng: random.Random) -> bytes:
    """Return binary `data` with a few bytes overwritten, and sometimes truncated."""
    corrupted = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        position = rng.randrange(rng.choice([len(data), len(data), min(len(data), 200)]))
        corrupted[position] = rng.choice([0, 1, 0x7F, 0xFF, rng.randrange(256)])
    return bytes(corrupted[: rng.randrange(len(data))] if rng.random() < 0.05 else corrupted)


def corrupt_archive(data: bytes, rng: random.Random) -> bytes:
    """Return an .npz archive in which, mostly, one array's values or shape differ but the checksums
    hold."""
    if rng.random() < 0.15:
        position = rng.choice([rng.randrange(len(data)), len(data) - rng.randint(1, 300)])
        return data[:position] + rng.randbytes(1) + data[position + 1 :]
    original, result = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    chosen = rng.choice(original.namelist())
    with zipfile.ZipFile(result, "w") as corrupted:
        for name in original.namelist():
            member = original.read(name)
            corrupted.writestr(name, _corrupt_array(member, rng) if name == chosen else member)
    return result.getvalue()


def _corrupt_array(member: bytes, rng: random.Random) -> bytes:
    array, result, draw = np.load(io.BytesIO(member)), io.BytesIO(), rng.random()
    if draw < 0.15 or not array.size:
        return corrupt_text(member[:128], rng) + member[128:]
    if draw < 0.3:
        array = rng.choice([array[1:], array[:0], array[::-1], array[None], array * 1.0])
    else:
        values = [0, 1, -1, array.max(), array.max() + 1.0, 1e-44, 2**31 - 1, 9e14, np.nan]
        indexes = rng.choice([rng.randrange(array.size), -1, slice(None)])
        with np.errstate(all="ignore"):
            array.flat[indexes] = np.array(rng.choice(values)).astype(array.dtype)
    np.save(result, array)
    return result.getvalue()


_TIMEOUT_SECONDS = 600  # The first one compiles.
_MEMORY_LIMIT = 4 << 30
_VALID_OUTCOMES = "used", "rejected"


@lean_kernel
def _get_item(values: np.ndarray, index: int) -> int:
    return values[index]


def _require_bounds_checks() -> None:
    with suppress(IndexError):
        _get_item(np.zeros(2)[:1], 1)
        sys.exit("the kernels do not check their indexes")


def _fuzz_target(target: str, rounds: int, seed: int) -> Counter[str]:
    """Return the count of each outcome. Each failure is printed when it first occurs."""
    name, command = TARGETS[target]
    path, rng = Path(name), random.Random(f"{target} {seed}")
    original, outcomes = path.read_bytes(), Counter[str]()
    status, messages = run_quietly(command)
    assert status == 0, messages
    corrupt = {".npz": corrupt_archive, ".parquet": corrupt_bytes, ".binary": corrupt_bytes}.get(
        path.suffix, corrupt_text
    )
    for index in range(rounds):
        path.write_bytes(corrupt(original, rng))
        outcome = _run_case(command)
        if outcome not in (*_VALID_OUTCOMES, *outcomes):
            kept = shutil.copy(path, f"{name}.{target}.{index}")
            print(f"'{command}' with {kept}:\n{outcome}", flush=True)
        outcomes[outcome] += 1
    path.write_bytes(original)
    return outcomes


def _run_case(command: str) -> str:
    faulthandler.dump_traceback_later(_TIMEOUT_SECONDS, exit=True)
    try:
        status, messages = run_quietly(command)
    except Exception as error:
        return "".join(traceback.format_tb(error.__traceback__, -3)) + f"{error!r:.40}"
    return "out of memory" if "out of memory" in messages else _VALID_OUTCOMES[status]


def _fuzz_targets(arguments: argparse.Namespace) -> bool:
    """Fuzz the samples in the working directory, and return whether there was no failure."""
    faulthandler.enable()
    warnings.simplefilter("error", RuntimeWarning)
    resource.setrlimit(
        resource.RLIMIT_DATA, (_MEMORY_LIMIT, resource.getrlimit(resource.RLIMIT_DATA)[1])
    )
    _require_bounds_checks()
    failure_count = 0
    for target in arguments.only:
        outcomes = _fuzz_target(target, arguments.rounds, arguments.seed)
        used, rejected = (outcomes.pop(outcome, 0) for outcome in _VALID_OUTCOMES)
        print(
            f"{target}: {used} used, {rejected} rejected, {outcomes.total()} failures", flush=True
        )
        failure_count += outcomes.total()
    return not failure_count


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--rounds", type=int, default=1000, help="corrupt files for each target")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=TARGETS,
        default=list(TARGETS),
        metavar="TARGET",
        help=", ".join(TARGETS),
    )
    parser.add_argument(
        "--cache", type=Path, default=ROOT / "out/checked-kernels", help="for the kernels"
    )
    parser.add_argument("--samples", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.samples:
        with chdir(arguments.samples):
            sys.exit(not _fuzz_targets(arguments))
    directory = Path(tempfile.mkdtemp(prefix="fuzz-"))
    make_samples(directory)
    # Numba reads these on import, and its cache does not tell checked kernels from others.
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
    checked["NUMBA_CACHE_DIR"] = str(arguments.cache.absolute())
    command = [
        sys.executable,
        "-m",
        "tools.release.fuzz",
        *sys.argv[1:],
        "--samples",
        str(directory),
    ]
    if subprocess.run(command, env=os.environ | checked).returncode:
        sys.exit(f"there are failures; the files are in {directory}")
    shutil.rmtree(directory)


if __name__ == "__main__":
    main()
