import numpy as np

from mosesplugin.io.columns import build_number_column, join_columns


def test_number_column_matches_printf():
    rng = np.random.default_rng(0)
    ties = (rng.integers(100_000, 1_000_000, 3000) + 0.5) * 10.0 ** rng.integers(-12, 6, 3000)
    values = np.concatenate(
        [
            [0, 1, -2.5, 0.0001, 0.00009999995, 999999.5, 1e6, 1234565, 0.5**10, 1e-45, 1e100],
            10 ** rng.uniform(-45, 12, 10_000),
            rng.random(10_000, np.float32),
            ties,
        ]
    )
    formatted = bytes(join_columns([build_number_column(values[None, :])])).decode().splitlines()
    assert formatted == [f"{value:g}" for value in values.tolist()]
