import gzip

import pytest

from mosesplugin.runtime.parallel.spill import SpillFile


@pytest.mark.parametrize("flags", [(), ("--best",), ("--significance", "a-e")])
def test_train_under_a_budget_writes_the_same_bytes(trained, small_parts, monkeypatch, flags):
    written, write = [], SpillFile.write
    monkeypatch.setattr(
        SpillFile, "write", lambda spill, data: written.append(1) or write(spill, data)
    )
    expected = trained("free", "-cores", "1", *flags)
    assert not written
    assert trained("tight", "-cores", "3", "--memory", "1K", *flags) == expected
    assert trained("half", "-cores", "2", "--memory", "2M", *flags) == expected
    assert written


def test_small_chunks_give_the_tables_of_moses(cli, reference, small_parts, tmp_path):
    outcome = cli(
        *("train", "-corpus", reference / "corpus", "-f", "fr", "-e", "en", "-root-dir", tmp_path),
        *("-alignment-file", reference / "model/aligned", "-alignment", "grow-diag-final-and"),
        *("-first-step", "4", "-last-step", "6", "--memory", "1M"),
    )
    assert outcome.status == 0, outcome.err
    actual, expected = (root / "model/phrase-table.gz" for root in (tmp_path, reference))
    assert gzip.decompress(actual.read_bytes()) == gzip.decompress(expected.read_bytes())


def test_model_trained_in_blocks_reproduces_its_links(cli, sample, write, small_parts):
    lines = [f"{' '.join(one)} ||| {' '.join(other)}\n" for one, other in zip(*sample, strict=True)]
    corpus = write("corpus", "".join(["alone |||\n", *lines, "||| alone\n"]))
    model = corpus.with_name("model")
    trained = cli("align", corpus, "--save-model", model, "--memory", "1K").out
    assert trained.count("-") > 5 * len(lines)
    assert cli("align", corpus, "--model", model).out == trained
