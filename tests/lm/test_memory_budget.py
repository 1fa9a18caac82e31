"""Under a memory budget the model is estimated in chunks, on disk, and must be identical."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest

from mosesplugin.cli.commands.language_model import parse_lmplz_budget
from mosesplugin.corpus.text import Text
from mosesplugin.lm.estimation import estimate_model
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.runtime import out_of_core
from mosesplugin.runtime.memory import MemoryBudget, apply_memory_budget


@pytest.mark.parametrize("as_lmplz", [False, True])
@pytest.mark.parametrize(
    "keywords",
    [{}, {"order": 1}, {"order": 14}, {"prune": (0, 1, 2)}, {"interpolate_unigrams": False}],
)
def test_model_does_not_depend_on_chunk_size(keywords, as_lmplz, monkeypatch, tmp_path):
    rng = np.random.default_rng(3)
    sentences = [(rng.zipf(1.4, n) % 90).astype(str).tolist() for n in rng.integers(0, 9, 200)]
    text, settings = Text.from_sentences(sentences), LanguageModelSettings(**keywords)
    in_memory = estimate_model(text, settings, as_lmplz)
    monkeypatch.setattr(out_of_core, "_MIN_CHUNK_SIZE", 17)
    with apply_memory_budget(MemoryBudget(4000, tmp_path)):
        chunked = estimate_model(text, settings, as_lmplz)
        assert out_of_core.get_chunk_size() == 17
    assert chunked.vocabulary.words == in_memory.vocabulary.words
    for actual, expected in zip(chunked.orders, in_memory.orders, strict=True):
        assert all(map(np.array_equal, actual, expected))


def test_budget_flags_match_lmplz(tmp_path):
    def parse_budget(memory=None, prefix=None):
        return parse_lmplz_budget(Namespace(memory=memory, temp_prefix=prefix))

    half = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    sizes = {"3": 3 << 10, "3b": 3, "1.5G": 3 << 29, "2g": 2 << 30, "50%": pytest.approx(half)}
    assert {size: parse_budget(size).max_bytes for size in sizes} == sizes
    assert (
        parse_budget(prefix=str(tmp_path)).temp_directory
        == parse_budget(prefix=f"{tmp_path}/lm").temp_directory
        == tmp_path
    )
    assert parse_budget(prefix="new/").temp_directory == Path("new")
    assert parse_budget() == MemoryBudget()


def test_lm_command_uses_temp_directory(cli, write):
    text = write("text", "a b c\n" * 500)
    outcome = cli("lm", text, "--memory", "1K", "--temp-dir", f"{text}/directory/")
    assert outcome.status == 1
    assert "cannot keep temporary data in" in outcome.err
