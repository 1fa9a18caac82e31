"""The CPU time that each refiner and derived aligner adds to the default aligner's, and its AER.

It runs on one thread and 50,582 Kyoto pairs, and scores gold lines 101 to 582. Each time includes
the induced annotation and chunks. Reading and matching EDICT is left to the benchmark `resources`,
since an aligner with a dictionary has done that already. The benchmark `combiner` times the learned
refiner.
"""

import time

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.methods import DEFAULT_ALIGNER, DERIVED_ALIGNERS, REFINERS
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings
from tools.common import EDICT_PATH, add_names_argument, create_parser
from tools.corpora import load_gold_set

EDICT = (EDICT_PATH,)
CASES: list[tuple[str, tuple[str, ...]]] = [
    *((name, ()) for name in DERIVED_ALIGNERS),
    *((name, ()) for name in ("pos-tendency", "pos-posterior", "dictionary", "rule-based")),
    *((name, EDICT) for name in ("rule-based", "rule-posterior")),
]


def measure_method(
    bitext: Bitext, name: str, dictionaries: tuple[str, ...] = (), base: Alignment | None = None
) -> tuple[Alignment, float]:
    settings = AlignSettings(refine=(name,)) if name in REFINERS else AlignSettings(aligner=name)
    resources = Resources(bitext, ResourceSettings(dictionaries=dictionaries))
    started = time.process_time()
    if dictionaries:
        _ = resources.source, resources.target
        paused = time.process_time()
        _ = resources.user_dictionary and resources.user_dictionary.links
        started += time.process_time() - paused
    alignment = align(bitext, settings, base, threads=1, resources=resources).alignment
    return alignment, time.process_time() - started


def main() -> None:
    parser = create_parser(__doc__)
    add_names_argument(parser, "METHOD", dict(CASES))
    names = parser.parse_args().names
    ResourceSettings(dictionaries=EDICT).check()
    data, cases = load_gold_set("kyoto"), [case for case in CASES if case[0] in names]
    for name, _ in cases:  # Load the kernels.
        measure_method(data.bitext.take(np.arange(100)), name)
    # The first run loads the kernels that only a large corpus needs.
    runs = [measure_method(data.bitext, DEFAULT_ALIGNER) for _ in range(2)]
    base, base_seconds = min(runs, key=lambda run: run[1])
    print(f"{'':22} CPU s  ratio   AER")

    def print_row(label: str, alignment: Alignment, seconds: float) -> None:
        rate = data.test.compute_aer(alignment.links())
        print(f"{label:22} {seconds:5.1f} {seconds / base_seconds:6.2f} {rate:5.1f}", flush=True)

    print_row("default", base, base_seconds)
    for name, dictionaries in cases:
        label = name + ", EDICT" * bool(dictionaries)
        print_row(label, *measure_method(data.bitext, name, dictionaries, base))
