import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from mosesplugin.runtime.errors import InputError
from mosesplugin.runtime.memory import MemoryBudget, apply_memory_budget
from mosesplugin.runtime.out_of_core import concatenate_chunks, iter_array_chunks
from mosesplugin.runtime.parallel.futures import LocalFuture
from mosesplugin.runtime.parallel.shard_store import create_shard_store

STATUS = Path("/proc/self/status")


@pytest.mark.parametrize("memory", [None, 1, 200_000])
@pytest.mark.parametrize("size", [0, 1, 1000])
def test_concatenate_chunks_keeps_values_and_leaves_no_file(memory, size, tmp_path):
    with apply_memory_budget(MemoryBudget(memory, tmp_path)):
        values = concatenate_chunks(iter_array_chunks(np.arange(size), 70), np.int32)
    values += 1
    assert values.tolist() == list(range(1, size + 1))
    assert not list(tmp_path.iterdir())


class ListAccumulator(list):
    def add(self, result, threads):
        self.append(result)

    def finalize(self, threads):
        return self


@pytest.mark.parametrize("memory", [None, 1, 40_000])
def test_shard_store_pairs_each_shard_with_its_state(memory, tmp_path):
    def plan(block):
        return [partial(np.full, (10, 10), number, np.int32) for number in block]

    def run_step(shard, state):
        summed = shard.ravel() + (state[0] if state else 0)
        return [summed], int(summed[-1])

    done = []
    with apply_memory_budget(MemoryBudget(memory, tmp_path)):
        store = create_shard_store(
            [(4, LocalFuture(range(4))), (5, LocalFuture(range(4, 9)))],
            LocalFuture(plan),
            3,
            2,
            prefetch=True,
        )
        for passes in 1, 2, 3:
            sums = store.fold(
                LocalFuture(run_step), LocalFuture(ListAccumulator()), done.append
            ).get()
            assert sums == [number * passes for number in range(9)]
        assert list(store.finish(LocalFuture(np.trace), sum, done.append)) == [60, 300]
    assert done == [4, 5] * 4


@pytest.mark.skipif(not STATUS.exists(), reason="the system does not report resident pages")
def test_monitor_releases_mapped_pages_and_reports_overrun(tmp_path, caplog):
    def get_mapped_kilobytes():
        lines = STATUS.read_text().splitlines()
        return sum(int(line.split()[1]) for line in lines if line.startswith(("RssFile", "RssShm")))

    with apply_memory_budget(MemoryBudget(1, tmp_path)):
        ones = concatenate_chunks(iter_array_chunks(np.ones(1 << 26, np.uint8)), np.uint8)
    before = get_mapped_kilobytes()
    assert ones.min() == 1
    assert get_mapped_kilobytes() > before + 60_000
    with apply_memory_budget(MemoryBudget(1, tmp_path)):
        for _ in range(3000):
            if get_mapped_kilobytes() < before + 30_000:
                break
            time.sleep(0.01)
    assert get_mapped_kilobytes() < before + 30_000
    assert ones.min() == 1
    assert "above --memory" in caplog.text


def test_unusable_temp_directory_error_names_the_setting(write):
    with (
        apply_memory_budget(MemoryBudget(1, write("file", "") / "x")),
        pytest.raises(InputError, match="temp_dir"),
    ):
        concatenate_chunks([np.ones(9)], np.int32)
