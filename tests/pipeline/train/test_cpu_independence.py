"""NumPy picks its routines by the processor. None that differ may reach a model's files."""

import os
import subprocess
import sys
from pathlib import Path

from numpy._core._multiarray_umath import __cpu_dispatch__


def test_model_is_identical_without_simd_extensions(sample, write, train):
    for language, side in zip(("fr", "en"), sample, strict=True):
        write(f"c.{language}", "".join(" ".join(words) + "\n" for words in side[:300]))
    flags = "-corpus c --recommended -last-step 7"
    train(f"{flags} -root-dir native")
    command = [sys.executable, "-m", "mosesplugin", "train", "-f", "fr", "-e", "en", *flags.split()]
    plain = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__)}
    subprocess.run([*command, "-root-dir", "plain"], env=plain, check=True, capture_output=True)
    files = [path for path in Path("native").glob("*/*") if path.is_file()]
    assert len(files) == 14
    for path in files:
        assert path.read_bytes() == Path("plain", *path.parts[1:]).read_bytes(), path
