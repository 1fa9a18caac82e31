import numpy as np
import pytest

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.moses.domains import Domains
from mosesplugin.formats.moses.instance_weights import read_instance_weights
from mosesplugin.phrases.counting import sum_sequentially
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.phrases.tables import iter_phrase_pairs
from mosesplugin.runtime.errors import InputError
from tests.pipeline.builders import write_tables

PAIRS = 40


@pytest.fixture(scope="module")
def aligned(sample):
    source, target = (side[:PAIRS] for side in sample)
    sizes = (min(len(a), len(b)) for a, b in zip(source, target, strict=True))
    links = Links.from_pairs([(k, k) for k in range(size) if k % 4 != 3] for size in sizes)
    return Bitext.from_sentences(source, target), links


@pytest.mark.parametrize("method", ["consistent", "examples", "weighted"])
def test_integer_weight_equals_repeating_pair(aligned, tmp_path, method):
    settings = TableSettings(
        method=method, link_share=1, smoothing="kneser-ney", reordering="hier-mslr-bidirectional-fe"
    )

    def write_texts(bitext, links, weights=None):
        paths = tmp_path / "table", tmp_path / "reordering"
        write_tables(bitext, links, settings, paths[0], paths[1:], 1, weights=weights)
        return [path.read_text() for path in paths]

    weights = np.arange(PAIRS) % 4
    copies = np.repeat(np.arange(PAIRS), weights)
    assert write_texts(*aligned, weights) == write_texts(*(part.take(copies) for part in aligned))
    assert write_texts(*aligned, weights) != write_texts(*aligned)


def test_merged_phrases_keep_sentence_domain(aligned):
    domains = Domains((10, PAIRS), ("first", "rest"))
    settings = TableSettings(method="entropy-merge", domains=domains)
    parts = [list(aligned[0].source.part(*span)) for span in ((0, 10), (10, PAIRS))]
    words = [{word for sentence in part for word in sentence} for part in parts]
    pairs = list(iter_phrase_pairs(*aligned, settings))
    for domain in 0, 1:
        in_domain = [pair for pair in pairs if pair.scores[4 + domain] > 1]
        assert in_domain and all(set(pair.source) <= words[domain] for pair in in_domain)


def test_sequential_sum_does_not_saturate():
    values = np.array([2**24, *[0.5] * 100_000], np.float32)
    assert sum_sequentially(np.zeros(len(values), np.int64), values).tolist() == [2**24 + 50_000]


def test_domains_must_end_with_corpus(aligned, tmp_path):
    with pytest.raises(InputError, match=f"the domains end at line 9, but the corpus at {PAIRS}"):
        write_tables(*aligned, TableSettings(domains=Domains((9,), ("a",))), tmp_path / "table")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("5 a\nnews 9\n", "line 2: expected a domain's last line number"),
        ("5 a\n4 b\n", "line 2: the line numbers must rise"),
        ("\n", "names no domain"),
        ("".join(f"{n} d{n}\n" for n in range(1, 8)), "at most 6 domains"),
    ],
)
def test_malformed_domain_file_is_rejected(write, content, message):
    with pytest.raises(InputError, match=message):
        TableSettings(domains=write("domains", content), domain_feature="subset")


@pytest.mark.parametrize("line", ["", "1 2", "-1", "nan", "inf", "0,5"])
def test_malformed_weight_file_is_rejected(write, line):
    with pytest.raises(InputError, match="line 2: expected a weight"):
        read_instance_weights(write("weights", f"1\n{line}\n1\n"), 3)


def test_weight_file_accepts_bom_and_crlf(write):
    weights = read_instance_weights(write("weights", "\ufeff 1.50\r\n2e-1\r\n\r\n"), 2)
    assert weights.values.tolist() == [1.5, 0.2]
    assert list(weights.text) == [["1.50"], ["2e-1"]]


def test_kneser_ney_probabilities_are_positive_when_weights_skew_counts(tmp_path):
    pairs = [("a", "b"), *(("a", f"t{n}") for n in range(15)), *((f"s{n}", "b") for n in range(15))]
    bitext = Bitext.from_sentences(
        *([[word] for word in side] for side in zip(*pairs, strict=True))
    )
    links, weights = Links.from_pairs([[(0, 0)]] * 31), [2] + [1] * 10 + [3] * 20
    settings, path = TableSettings(smoothing="kneser-ney"), tmp_path / "table"
    write_tables(bitext, links, settings, path, [], 1, weights=weights)
    scores = [line.split(" ||| ")[2].split() for line in path.read_text().splitlines()]
    assert len(scores) == 31 and np.array(scores, float).min() > 0
