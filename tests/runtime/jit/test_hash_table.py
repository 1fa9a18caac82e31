import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.hash_table import create_hash_table, find_slot, pack_pair, unpack_pair

RECORD = np.dtype([("key", np.int64), ("count", np.int32)])
KEYS = (st.integers(-3, 40) | st.integers(-(2**63), 2**63 - 1)).filter(bool)
WORD_IDS = st.integers(0, 2**31 - 2)


@lean_kernel
def count_keys(table, keys, queries, counts):
    for key in keys:
        slot = find_slot(table, key)
        slot.key = key
        slot["count"] += 1
    for index, key in enumerate(queries):
        counts[index] = find_slot(table, key)["count"]


@given(st.lists(KEYS), st.lists(KEYS))
def test_hash_table_counts_match_list_counts(keys, others):
    queries, table = keys + others, create_hash_table(RECORD, len(set(keys)))
    counts = np.empty(len(queries), np.int32)
    count_keys(table, np.array(keys, np.int64), np.array(queries, np.int64), counts)
    assert counts.tolist() == [keys.count(key) for key in queries]
    assert 3 * np.count_nonzero(table["key"]) < 2 * len(table)


@given(WORD_IDS, WORD_IDS)
def test_packed_pair_is_nonzero_and_round_trips(first, second):
    key = pack_pair(first, second)
    assert key != 0
    assert unpack_pair(key) == (first, second)
