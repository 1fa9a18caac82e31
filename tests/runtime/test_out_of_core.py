from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.runtime.out_of_core import count_keys, sum_key_counts


@given(st.lists(st.lists(st.integers(-3, 30), max_size=40), max_size=12))
def test_sum_key_counts_matches_counter(chunks):
    keys, counts = sum_key_counts(count_keys(np.array(chunk, np.int64)) for chunk in chunks)
    expected = Counter(key for chunk in chunks for key in chunk)
    assert list(zip(keys, counts, strict=True)) == sorted(expected.items())
