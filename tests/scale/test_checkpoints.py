"""A long run goes on from its last finished pass, and from no other run's."""

import numpy as np
import pytest

from mosesplugin.align.agreement import batched, checkpoint
from mosesplugin.runtime.parallel.spill import pack_arrays, unpack_arrays


@pytest.fixture
def command(corpus, small_parts, tmp_path):
    return "align", *corpus, "-o", tmp_path / "links"


@pytest.fixture
def shards_counted(monkeypatch):
    calls, count = [], batched.ShardCounter.__call__
    monkeypatch.setattr(batched.ShardCounter, "__call__", lambda *of: calls.append(1) or count(*of))
    return calls


@pytest.mark.parametrize("passes", [1, 2, 3])
@pytest.mark.parametrize("flags", [(), ("--memory", "1K", "--threads", "3"), ("--format", "a3")])
def test_align_resumes(cli, command, cut_short, shards_counted, tmp_path, passes, flags):
    expected, call_count = cli(*command[:-2], *flags).out, len(shards_counted)
    cut_short(passes, *command)
    assert f"resuming after pass {passes}" in cli(*command, *flags).err
    assert (tmp_path / "links").read_text() == expected
    assert len(shards_counted) == 2 * call_count
    assert {path.name for path in tmp_path.iterdir()} == {"f", "e", "links"}


def test_train_resumes_in_step_2(trained, small_parts, cut_short, shards_counted, tmp_path):
    expected, call_count = trained("call_count", "--recommended"), len(shards_counted)
    files = "-corpus", tmp_path / "c", "-f", "es", "-e", "en", "-root-dir", tmp_path / "cut"
    cut_short(2, "train", *files, "-last-step", "8", "--recommended")
    assert trained("cut", "--recommended") == expected
    assert len(shards_counted) == 2 * call_count


def test_short_run_writes_no_checkpoint(cli, command, monkeypatch):
    monkeypatch.setattr(checkpoint.PassFile, "open_writer", None)
    assert cli(*command).status == 0


@pytest.mark.parametrize("change", ["corpus", "limit", "cut", "flipped"])
def test_stale_or_damaged_checkpoint_is_ignored(cli, command, cut_short, tmp_path, change):
    cut_short(1, *command)
    saved, source = tmp_path / "links.checkpoint", command[1]
    data, flags = bytearray(saved.read_bytes()), ("--max-tokens", "8") * (change == "limit")
    if change == "corpus":
        source.write_bytes(source.read_bytes().replace(b" el ", b" la ", 1))
    elif change == "cut":
        saved.write_bytes(data[:-100])
    elif change == "flipped":
        data[data.index(b"state.3.npy") + 200] ^= 1
        saved.write_bytes(data)
    assert "starting anew" in cli(*command, *flags).err
    assert (tmp_path / "links").read_text() == cli(*command[:-2], *flags).out


def test_checkpoint_with_out_of_range_state_is_rejected(cli, command, cut_short, tmp_path):
    cut_short(1, *command)
    with np.load(saved := tmp_path / "links.checkpoint") as archive:
        arrays = {name: archive[name] for name in archive if name != "header"}
    state = unpack_arrays(arrays["state.0"].tobytes())
    state[1][0] = 1 << 30
    checkpoint.FORMAT.write(
        saved, arrays | {"state.0": np.frombuffer(pack_arrays(state), np.uint8)}
    )
    outcome = cli(*command)
    assert outcome.status == 1
    assert "does not fit the corpus" in outcome.err
