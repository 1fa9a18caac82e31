"""Sentence scores on corpora with added noise, and the eflomal package beside the real eflomal.

noise:       docs/corpus-filtering.md. The area under the ROC curve for each type of noise, and what
             the calibrated threshold drops. With --eflomal, also the real one's worse direction.
short-pairs: docs/corpus-filtering.md. True pairs are phrases of held-out sentences, extracted by
             their dev gold links, or on Multi30k by mgiza's intersection. False pairs join the
             sides of different phrases.
scale:       docs/from-fast-align.md. Our package's scores beside eflomal's. It needs --eflomal.
speed:       docs/from-fast-align.md. Both on Kyoto: 50,000 pairs, and 1,000 others with our priors
             from those. It needs --eflomal, and takes about five minutes.
"""

import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.cli.shims.launchers import install_launchers
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text, concatenate_bitexts
from mosesplugin.formats.text import write_text
from mosesplugin.runtime.arrays import Float64s, Int64s
from tools.common import Measurement, add_names_argument, create_parser, measure_process
from tools.corpora import load_gold_set, read_corpus, read_mgiza_directions

Pair = tuple[list[str], list[str]]
_LENGTHS, _MAX_PAIRS = (1, 2, 3), 10_000

NOISE_TYPES = "misaligned", "truncated", "shuffled", "copied", "wrong language"
_TRUE_PAIRS, _PAIRS_PER_TYPE = 3000, 100
CORPORA = {
    "bible": ("bible/train", "es", "en", ".gz"),
    "hebrew": ("hbo-fi/train", "hbo", "fi", ".gz"),
    "tanaka": ("tanaka/train", "en", "ja", ".gz"),
    "aymara": ("americas/aym/train", "es", "aym", ".gz"),
    "wixarika": ("americas/hch/train", "es", "hch", ".gz"),
    "multi30k": ("multi30k/train", "fr", "en", ".gz"),
    "kyoto": ("kyoto/train50k", "ja", "en", ".gz"),
    "bribri": ("americas/bzd/train", "es", "bzd", ".gz"),
    "ashaninka": ("americas/cni/train", "es", "cni", ".gz"),
    "hansards": ("hansards/train", "en", "fr", ".gz"),
}


def make_noisy_corpus(
    name: str, seed: int = 0, foreign: Text | None = None
) -> tuple[Bitext, Int64s]:
    """Return a sample of corpus `name` with noise in some targets, and each pair's index in
    `NOISE_TYPES`, or -1 for a true pair. No sentence is used twice."""
    bitext, rng = read_corpus(*CORPORA[name]), np.random.default_rng(seed)
    foreign = foreign or read_corpus("xlwa/it/train", "en", "it", suffix="").target
    usable = np.flatnonzero((bitext.source.lengths > 0) & (bitext.target.lengths > 0))
    indices = iter(rng.permutation(usable).tolist())
    labels = np.repeat(np.arange(-1, 5), [_TRUE_PAIRS, *[_PAIRS_PER_TYPE] * 5])
    labels, sources, targets = rng.permutation(labels), [], []
    for label in labels.tolist():
        # A target of one word cannot be truncated or shuffled.
        index = next(n for n in indices if label < 0 or bitext.target.lengths[n] > 1)
        source, target = bitext.source.words(index), bitext.target.words(index)
        match NOISE_TYPES[label] if label >= 0 else None:
            case "misaligned":
                target = bitext.target.words(next(indices))
            case "truncated":
                target = target[: len(target) // 2]
            case "shuffled":
                target = rng.permutation(target).tolist()
            case "copied":
                target = source
            case "wrong language":
                target = foreign.words(int(rng.integers(len(foreign))))
        sources.append(source)
        targets.append(target)
    return Bitext.from_sentences(sources, targets), labels


def _iter_short_pair_corpora() -> Iterator[tuple[str, Bitext, Int64s, Links]]:
    """Yield each corpus' name, its text, the pairs to hold out, and their links."""
    for corpus in map(load_gold_set, ("es", "et", "kyoto", "hansards")):
        yield corpus.name, corpus.bitext, corpus.dev.pairs, corpus.dev.gold.sure
    links = symmetrize(read_mgiza_directions("multi30k"), "intersect").part(0, 200)
    yield "multi30k", read_corpus("multi30k/train", "fr"), np.arange(200), links


def _iter_phrase_pairs(bitext: Bitext, links: Links) -> Iterator[Pair]:
    """Yield consistent phrase pairs that do not overlap, with letters, and a link at every word."""
    for index, (source, target, row) in enumerate(
        zip(bitext.source, bitext.target, links, strict=True)
    ):
        size = _LENGTHS[index % len(_LENGTHS)]
        for start in range(0, len(source) - size + 1, size):
            inside = [(i, j) for i, j in row if start <= i < start + size]
            ends = sorted({j for _, j in inside})
            if len({i for i, _ in inside}) < size or len(ends) != ends[-1] - ends[0] + 1:
                continue
            pair = source[start : start + size], target[ends[0] : ends[-1] + 1]
            is_consistent = sum(j in ends for _, j in row) == len(inside)
            if (
                is_consistent
                and len(ends) <= max(_LENGTHS)
                and all(any(map(str.isalpha, "".join(side))) for side in pair)
            ):
                yield pair


def make_short_pairs(bitext: Bitext, links: Links) -> tuple[list[Pair], list[Pair]]:
    """Return true pairs, and false pairs that join the sides of different phrases of one length."""
    distinct = list(
        {" ".join(pair[0]).lower(): pair for pair in _iter_phrase_pairs(bitext, links)}.values()
    )
    shuffled = [distinct[n] for n in np.random.default_rng(0).permutation(len(distinct))]
    false: list[Pair] = []
    for size in _LENGTHS:
        same_length = [pair for pair in shuffled[1::2] if len(pair[0]) == size]
        false += (
            (a[0], b[1])
            for a, b in zip(same_length, same_length[1:] + same_length[:1], strict=True)
        )
    return shuffled[::2], false


# The calls of OpusFilter and mozilla/translations, with the files in the directory sys.argv[1].
_ALIGN = """
import os, sys
os.chdir(sys.argv[1])
sys.path[:0] = map(os.path.abspath, sys.argv[2:])
import eflomal
priors = open("priors") if os.path.exists("priors") else None
outputs = "forward", "reverse", "forward-scores", "reverse-scores"
texts = open("source"), open("target")
eflomal.Aligner().align(*texts, *outputs[:{output_count}], priors_input=priors)
"""


class Packages:
    """Runs our package, and the real one of the interpreter `python`, in `directory`."""

    def __init__(self, directory: Path, python: str | None) -> None:
        self.directory, self.python = directory, python
        install_launchers(directory / "shims")
        self.compute_scores = cache(self._compute_scores)

    def align(self, bitext: Bitext, is_real: bool, with_scores: bool = True) -> Measurement:
        if is_real and not self.python:
            sys.exit("this part needs --eflomal PYTHON")
        write_text(self.directory / "source", bitext.source)
        write_text(self.directory / "target", bitext.target)
        script = _ALIGN.format(output_count=4 if with_scores else 2)
        command = [str(self.python) if is_real else sys.executable, "-c", script]
        return measure_process([*command, str(self.directory), *["shims/python"] * (not is_real)])

    def _compute_scores(self, name: str, is_real: bool) -> Float64s:
        """Return both directions' scores for the noisy corpus `name`."""
        self.align(make_noisy_corpus(name)[0], is_real)
        paths = (self.directory / f"{side}-scores" for side in ("forward", "reverse"))
        return np.array([np.loadtxt(path) for path in paths])


def _format_areas(scores: Float64s, labels: Int64s) -> str:
    """Return the area under the ROC curve for each noise type. Ties count half."""
    true = scores[labels < 0, None]
    signs = (np.sign(true - scores[labels == label]) for label in range(len(NOISE_TYPES)))
    return " ".join(f"{(sign.mean() + 1) / 2:.3f}" for sign in signs)


def print_noise(names: list[str], packages: Packages) -> None:
    print("columns:", ", ".join(NOISE_TYPES))
    for name in names:
        bitext, labels = make_noisy_corpus(name)
        result = align(bitext)
        scores = result.score_pairs()
        assert scores is not None
        scores, threshold = scores.round(4), result.calibrate_threshold(scores)
        dropped = (np.mean(scores[labels == n] < threshold) for n in range(-1, len(NOISE_TYPES)))
        print(f"{name:10} ours    {_format_areas(scores, labels)}", end="; ")
        print(
            f"{threshold} drops {next(dropped):.1%} of true pairs, and",
            *map("{:.0%}".format, dropped),
        )
        if packages.python:
            costs = packages.compute_scores(name, True).max(axis=0)
            print(f"{name:10} eflomal {_format_areas(-costs, labels)}", flush=True)


def print_scale(names: list[str], packages: Packages) -> None:
    for name in names:
        labels = make_noisy_corpus(name)[1]
        both = [packages.compute_scores(name, is_real) for is_real in (False, True)]
        for label, costs in zip(("package", "eflomal"), both, strict=True):
            quantiles = np.quantile(costs[:, labels < 0], [0.1, 0.5, 0.9]).round(1)
            areas = _format_areas(-costs.max(axis=0), labels)
            print(f"{name:10} {label} true pairs at 10, 50 and 90%: {quantiles}; areas {areas}")
        correlation = np.corrcoef(*(costs[:, labels < 0].ravel() for costs in both))[0, 1]
        print(f"{name:10} correlation {correlation:.2f}", flush=True)


def print_speed(_: list[str], packages: Packages) -> None:
    corpus, directory = read_corpus("kyoto/train50k", "ja").part(0, 50_000), packages.directory
    chunk = read_corpus("kyoto/domains/train-HST", "ja").part(0, 1000)
    packages.align(chunk, is_real=False)  # Compiles or loads the kernels.
    for label, bitext in ("50,000 pairs, links", corpus), ("1,000 with priors, scores too", chunk):
        real, shim = (packages.align(bitext, is_real, bitext is chunk) for is_real in (True, False))
        ratios = f"{real.seconds / shim.seconds:.1f}, CPU {real.cpu_seconds / shim.cpu_seconds:.1f}"
        print(f"{label}: ours {shim}; eflomal {real}; ratio {ratios}", flush=True)
        files = zip("stfrp", ("source", "target", "forward", "reverse", "priors"), strict=True)
        flags = (f"-{flag}={directory / name}" for flag, name in files)
        measure_process([str(directory / "shims/eflomal-makepriors"), *flags])
    (directory / "priors").unlink()


def print_short_pairs(*_: object) -> None:
    for name, bitext, excluded, links in _iter_short_pair_corpora():
        true, false = make_short_pairs(bitext.take(excluded), links)
        corpus = bitext.take(np.setdiff1d(np.arange(len(bitext)), excluded)[:_MAX_PAIRS])
        short = Bitext.from_sentences(*zip(*true, *false, strict=True))
        result = align(concatenate_bitexts([corpus, short]))
        scores = result.score_pairs()
        assert scores is not None
        is_kept = scores[len(corpus) :] >= result.calibrate_threshold(scores)
        kept_true, kept_false = (part.mean() for part in np.split(is_kept, [len(true)]))
        print(f"{name:10} keeps {kept_true:.0%} of true and {kept_false:.0%} of false short pairs")


def main() -> None:
    parts: dict[str, Callable[[list[str], Packages], None]] = {
        "noise": print_noise,
        "short-pairs": print_short_pairs,
        "scale": print_scale,
        "speed": print_speed,
    }
    parser = create_parser(__doc__)
    add_names_argument(parser, "PART", parts)
    parser.add_argument("--eflomal", metavar="PYTHON", help="an interpreter that has eflomal")
    parser.add_argument("--corpora", nargs="+", choices=CORPORA, default=list(CORPORA))
    arguments = parser.parse_args()
    with TemporaryDirectory() as directory:
        packages = Packages(Path(directory), arguments.eflomal)
        for name in arguments.names:
            parts[name](arguments.corpora, packages)
