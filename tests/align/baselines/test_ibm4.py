import pytest

from mosesplugin.align.aligner import make_task
from mosesplugin.align.baselines import ibm4
from mosesplugin.align.baselines.ibm4 import align
from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.formats.links.reading import read_directions, read_gold
from mosesplugin.formats.parallel import read_bitext


def test_aer_matches_mgiza(shared):
    directory = shared / "data" / "xlwa" / "es"
    bitext = read_bitext(directory / "train.en", directory / "train.es")
    files = (shared / "data" / "mgiza" / f"xlwa-es.{name}.gz" for name in ("forward", "reverse"))
    gold, first = read_gold(directory / "dev.align"), len(read_gold(directory / "gold.align").sure)
    aer, mgiza_aer = (
        score_alignment(gold, symmetrize(both, "grow-diag").part(first, len(bitext))).aer
        for both in (align(make_task(bitext)).directions, read_directions(*files))
    )
    assert abs(aer - mgiza_aer) < 0.015


def test_translation_tables_are_indexed_by_token():
    source = [[], ["La", "casa"], ["la", "flor"], ["una", "flor"], ["una", "casa"]]
    target = [["so"], ["the", "house"], ["the", "flower"], ["a", "flower"], ["a", "house"]]
    forward, reverse = align(make_task(Bitext.from_sentences(source, target))).tables
    assert forward.lookup_tokens([0, 1, 1, 0], [1, 2, 4, 0]) == pytest.approx(
        [1, 1, 0, 0], abs=0.01
    )
    assert reverse.lookup_tokens([2, 2], [1, 0]) == pytest.approx([1, 0], abs=0.01)


def test_infeasible_pairs_do_not_depend_on_threads(sample, monkeypatch):
    monkeypatch.setattr(ibm4, "_CELLS_PER_SHARD", 5000)
    source, target = (side[:300] for side in sample)
    long = ([word for words in side[:20] for word in words] for side in (source, target))
    source, target = [*source, ["el"], next(long)], [*target, ["the"] * 40, next(long)]
    one, three = (align(make_task(Bitext.from_sentences(source, target), n)) for n in (1, 3))
    assert list(one.links()) == list(three.links())
    assert one.posteriors.probabilities.tolist() == three.posteriors.probabilities.tolist()
    assert len(source[-1]) > 100 < len(one.links().pairs(301))
