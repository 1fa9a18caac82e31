import numpy as np
import pytest

from mosesplugin.runtime.memory import MemoryBudget, apply_memory_budget
from mosesplugin.runtime.out_of_core import spill_arrays
from mosesplugin.runtime.parallel.spill import SpillStore, pack_arrays, unpack_arrays

EDGES = [0, 63, -1, 63, 127, 8318, 126, 8319, 2**31 - 1, -(2**31), 2**31 - 1, 0]


def test_packed_arrays_round_trip():
    random = np.random.default_rng(0)
    arrays = [np.int32(EDGES), np.int32([]), random.integers(0, 1 << 20, 999, np.int32)]
    arrays += [(random.random(50) * 300).astype(dtype) for dtype in ("f4", "f8", "i8", "u2", "?")]
    for before, after in zip(arrays, unpack_arrays(pack_arrays(arrays)), strict=True):
        assert (after.dtype, after.tolist()) == (before.dtype, before.tolist())
        assert after.flags.writeable


@pytest.mark.parametrize(
    "spill", [lambda x: SpillStore(1).put(x)(), lambda x: spill_arrays([x])[0]]
)
def test_spilled_values_keep_dtype_shape_and_content(spill, tmp_path):
    matrix = np.int32(EDGES).reshape(3, 4)
    records = np.array([(1, 0.5)], [("key", np.int64), ("score", np.float32)])
    arrays = [matrix, matrix.T, matrix[:, ::2], matrix[:0], np.int8([1, 2, 3]), records]
    with apply_memory_budget(MemoryBudget(1, tmp_path)):
        loaded = spill({"arrays": arrays})["arrays"]
    for before, after in zip(arrays, loaded, strict=True):
        assert (after.dtype, after.shape, after.tolist()) == (
            before.dtype,
            before.shape,
            before.tolist(),
        )
        assert after.flags.writeable and not np.shares_memory(before, after)


def test_unpack_rejects_truncated_bytes():
    packed = pack_arrays([np.int32(EDGES), np.float32(EDGES)])
    for size in range(len(packed)):
        with pytest.raises(ValueError):
            unpack_arrays(packed[:size])
