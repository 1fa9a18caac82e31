import numpy as np
import pytest

from mosesplugin.runtime.memory import MemoryBudget, apply_memory_budget
from mosesplugin.runtime.parallel import shuffle
from mosesplugin.runtime.parallel.shuffle import PartitionedRecords

RECORD = np.dtype([("value", np.int64), ("tag", np.uint8)])


def partition_values(values, partitions):
    records = np.zeros(len(values), RECORD)
    records["value"] = values
    return PartitionedRecords.from_records(records, records["value"] % partitions, partitions), len(
        values
    )


@pytest.mark.parametrize("memory", [None, 1, 200_000])
@pytest.mark.parametrize("threads", [1, 3])
def test_shuffle_preserves_shard_order(tmp_path, monkeypatch, memory, threads):
    monkeypatch.setattr(shuffle, "_BATCH_BYTES", 3000)
    rng, summaries = np.random.default_rng(0), []
    shards = [2 * rng.integers(0, 10**9, size) for size in (0, 900, 1, 0, 400, 700)]
    with apply_memory_budget(MemoryBudget(memory, tmp_path)):
        first = shuffle.shuffle(
            lambda shard: partition_values(shard, 50), shards, summaries.append, threads
        )
        second = first.reshuffle(
            lambda records: partition_values(records["value"], 7), summaries.append
        )
        actual = [list(second.map(lambda records: records["value"].tolist())) for _ in range(2)]
    values = sorted(np.concatenate(shards).tolist(), key=lambda value: value % 50)
    assert actual == [[[value for value in values if value % 7 == n] for n in range(7)]] * 2
    assert summaries[:6] == list(map(len, shards))
    assert summaries[6:] == [sum(value % 50 == n for value in values) for n in range(0, 50, 2)]
