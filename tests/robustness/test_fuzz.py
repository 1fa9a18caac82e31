import re
import subprocess
import sys
from pathlib import Path

from tools.release import fuzz_samples


def test_fuzzed_files_are_accepted_or_rejected_with_bounds_checks():
    done = subprocess.run(
        [sys.executable, "-m", "tools.release.fuzz", "--rounds", "12"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    counts = re.findall(r"(\d+) used, (\d+) rejected, 0 failures", done.stdout)
    assert len(counts) == len(fuzz_samples.TARGETS)
    assert all(sum(map(int, column)) > 100 for column in zip(*counts, strict=True))
