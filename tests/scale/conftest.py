from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pytest

from mosesplugin.align.agreement import batched, checkpoint, constants
from mosesplugin.align.hmm import batches
from mosesplugin.align.statistics import pair_counts
from mosesplugin.corpus import links, text
from mosesplugin.phrases import counting, extraction


@pytest.fixture
def small_parts(monkeypatch):
    reduce_chunk_sizes(monkeypatch)


def reduce_chunk_sizes(monkeypatch):
    """Split the sample corpus into as many chunks as a large one."""
    for module, name, size in (
        (batched, "_BLOCK_CELLS", 20_000),
        (batches, "_MIN_SHARD_CELLS", 8000),
        (constants, "SAMPLE_CELLS", 20_000),
        (pair_counts, "_MIN_PENDING_PAIRS", 2000),
        (pair_counts, "_PRUNING_THRESHOLD", 2000),
        (text, "_BLOCK_TOKENS", 3000),
        (links, "_BLOCK_LINKS", 2000),
        (extraction, "_TOKENS_PER_SHARD", 2000),
        (counting, "_MIN_TOKENS_PER_PARTITION", 200),
        (counting, "_OCCURRENCES_PER_BLOCK", 2000),
    ):
        monkeypatch.setattr(module, name, size)


@pytest.fixture
def trained(cli, sample, write, tmp_path):
    """Run steps 1 to 8 on the sample, and return the files' bytes."""
    for language, sentences in zip(("es", "en"), sample, strict=True):
        write(f"c.{language}", "".join(" ".join(words) + "\n" for words in sentences))

    def train(name, *flags):
        root = tmp_path / name
        outcome = cli(
            *("train", "-corpus", tmp_path / "c", "-f", "es", "-e", "en", "-root-dir", root),
            *("-reordering", "msd-bidirectional-fe", "-last-step", "8", *flags),
        )
        assert outcome.status == 0, outcome.err
        files = [path for path in root.glob("*/[!.]*") if path.is_file()]
        assert Path(root, "model/phrase-table.gz") in files
        return {path.relative_to(root): path.read_bytes() for path in files}

    return train


@pytest.fixture
def corpus(sample, write):
    """The sample's two files, with some pairs that cannot be aligned."""
    sides = [[" ".join(words) + "\n" for words in sentences] for sentences in sample]
    sides[0][0] = sides[1][100] = sides[1][-1] = "\n"
    return [write(name, "".join(lines)) for name, lines in zip("fe", sides, strict=True)]


@pytest.fixture
def cut_short(cli, monkeypatch):
    """Run a command that checkpoints every pass, and interrupt it after `passes`."""
    monkeypatch.setattr(checkpoint, "_MIN_CELLS", 0)
    open_writer = checkpoint.PassFile.open_writer

    def run(passes, *words):
        @contextmanager
        def interrupt_after(saved, number):
            with open_writer(saved, number) as state_log:
                yield state_log
            if number == passes:
                raise KeyboardInterrupt

        with patch.object(checkpoint.PassFile, "open_writer", interrupt_after):
            assert "interrupted" in cli(*words).err

    return run
