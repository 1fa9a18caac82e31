import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mosesplugin.cli.shims.shared_alignment import compute_shared_result

pytestmark = pytest.mark.usefixtures("shims")


class Work:
    runs = 0

    def __call__(self):
        self.runs += 1
        time.sleep(0.02)
        return {"x": np.zeros(100)}, {"x": np.ones(100)}

    def is_correct(self, side, key="key"):
        return compute_shared_result(key, side, self)["x"].tolist() == [side] * 100


def test_concurrent_calls_compute_once_and_leave_no_files(left_over):
    work = Work()
    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(work.is_correct, [1, 0]))
    assert (work.runs, left_over()) == (1, [])


def test_many_concurrent_calls_get_correct_results():
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(Work().is_correct, [0, 1] * 4))


@pytest.mark.parametrize("damage", ["cut", "changed", "empty"])
def test_damaged_result_is_recomputed(left_over, damage):
    work = Work()
    assert work.is_correct(0)
    [path] = [path for path in left_over() if path.suffix == ".npz"]
    data = path.read_bytes()
    changed = data[:400] + b"\x07" + data[401:]
    path.write_bytes({"cut": data[:300], "changed": changed, "empty": b""}[damage])
    assert work.is_correct(1)
    assert work.runs == 2


def test_expired_results_are_removed(left_over):
    Work().is_correct(0, "forgotten")
    os.utime(left_over()[0].parent, (0, 0))
    assert Work().is_correct(0)
    assert Work().is_correct(1)
    assert left_over() == []


def test_killed_call_does_not_block(left_over):
    code = (
        "import os; from mosesplugin.cli.shims.shared_alignment import compute_shared_result;"
        "compute_shared_result('key', 0, lambda: os._exit(9))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 9
    assert Work().is_correct(1)
    assert Work().is_correct(0)
    assert left_over() == []


def test_calls_compute_separately_without_temporary_directory(monkeypatch, write):
    monkeypatch.setenv("TMPDIR", str(write("a-file", "")))
    work = Work()
    assert work.is_correct(0)
    assert work.is_correct(1)
    assert work.runs == 2


def test_world_writable_directory_is_not_used(tmp_path, left_over):
    directory = tmp_path / f"tmp/mosesplugin-shims-{os.getuid()}"
    directory.mkdir()
    directory.chmod(0o777)
    assert Work().is_correct(0)
    assert left_over() == []
