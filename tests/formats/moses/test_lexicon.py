import numpy as np

from mosesplugin.corpus.text import Vocabulary
from mosesplugin.formats.moses.lexicon import Lexicon, round_as_written, write_lexicon


def test_lexicon_rounding_matches_printf(tmp_path):
    rng = np.random.default_rng(0)
    ties = (rng.integers(0, 10**7, 3000) + 0.5) / 10**7
    values = np.concatenate([[0, 1, 1 / 256, 3 / 256, 0.99999995, 4e-8], ties, rng.random(3000)])
    words, ids = Vocabulary(["é", "long" * 20]), np.arange(len(values), dtype=np.int32) % 2
    write_lexicon(tmp_path / "lex", Lexicon(words, ids, 1 - ids, values))
    assert (tmp_path / "lex").read_text("utf-8").splitlines() == [
        f"{words[n % 2]} {words[1 - n % 2]} {value:.7f}" for n, value in enumerate(values.tolist())
    ]
    assert round_as_written(values).tolist() == [float(f"{value:.7f}") for value in values.tolist()]
