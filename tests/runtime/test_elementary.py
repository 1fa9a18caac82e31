import math

import numpy as np
import pytest

from mosesplugin.runtime import elementary


@pytest.mark.parametrize("name", ["exp", "log", "log2", "log10"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_match_libm_bitwise(name, dtype):
    values = np.random.default_rng(1).uniform(0.001, 30, (50, 20)).astype(dtype).T
    expected = [[getattr(math, name)(value) for value in row] for row in values.tolist()]
    actual = getattr(elementary, name)(values)
    assert actual.dtype == dtype
    assert actual.tolist() == np.array(expected, dtype).tolist()
