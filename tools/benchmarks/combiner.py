"""The learned combiner's AER, and the CPU time of applying it (docs/combiner.md).

It learns from the first 100 dev pairs (en-ru has 90) and is scored on the test pairs alone. The
time, on one thread, includes the induced annotation and chunks.
"""

import time

import numpy as np

from mosesplugin.align.aligner import make_task
from mosesplugin.align.combiner.features import FeatureExtractor
from mosesplugin.align.combiner.model import compute_default_posteriors
from mosesplugin.align.combiner.training import train_combiner
from mosesplugin.align.methods import LINK_THRESHOLD
from tools.common import add_names_argument, create_parser
from tools.corpora import GOLD_SETS, XLWA, GoldSet, load_gold_set, select_gold

GOLD_PAIRS = 100


def evaluate_combiner(data: GoldSet) -> tuple[list[float], list[float]]:
    """Return the AER of the default aligner, the combiner, and the combiner with mgiza's two
    directions; and the CPU seconds of each, without training."""
    pairs = data.dev.pairs[:GOLD_PAIRS]
    assert not np.isin(pairs, data.test.pairs).any()
    gold = select_gold(data.dev.gold, np.arange(len(pairs)))
    started = time.process_time()
    posteriors = compute_default_posteriors(make_task(data.bitext, 1))
    seconds = [time.process_time() - started]
    rates = [data.test.compute_aer(posteriors.select_links(LINK_THRESHOLD))]
    for files in [], list(data.read_mgiza_directions()):
        started = time.process_time()
        extractor = FeatureExtractor(make_task(data.bitext, 1), posteriors, files)
        extraction_seconds = time.process_time() - started
        combiner = train_combiner(extractor, pairs, gold)
        started = time.process_time()
        links = combiner.align(extractor).links()
        seconds.append(extraction_seconds + time.process_time() - started)
        rates.append(data.test.compute_aer(links))
    return rates, seconds


def main() -> None:
    parser = create_parser(__doc__)
    add_names_argument(parser, "GOLD_SET", GOLD_SETS)
    names = parser.parse_args().names
    print(f"{'':9} default learned  +mgiza   CPU s of the same, and ratios to the default")
    small = []
    for data in map(load_gold_set, names):
        rates, seconds = evaluate_combiner(data)
        line = f"{data.name:9}" + "".join(f"{rate:8.2f}" for rate in rates)
        if data.name in XLWA:  # These load the kernels, and are too small to time.
            small.append(rates)
        else:
            line += "".join(f"{one:7.1f} ({one / seconds[0]:.2f})" for one in seconds)
        print(line, flush=True)
    if len(small) == len(XLWA):
        print(f"{'XL-WA':9}" + "".join(f"{rate:8.2f}" for rate in np.mean(small, axis=0)))
