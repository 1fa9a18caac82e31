"""Write both directions of links from fast_align and eflomal, for config/aligners.toml.

The outputs are STEM.fast_align.forward, STEM.eflomal.reverse and so on, as source-target Pharaoh
links of the lowercased text. It needs: pip install '.[peers]'. eflomal samples without a seed, so
its runs differ.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from mosesplugin.align.methods import find_program
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.links.reading import read_directions
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.io.reading import read_lines
from mosesplugin.io.writing import write_lines
from mosesplugin.runtime.errors import InputError
from tools.common import Measurement, create_parser, measure_process


def get_link_paths(source: Path) -> tuple[Path, Path]:
    """Return where `measure_eflomal` and `measure_fast_align` write their two directions."""
    return source.with_name("forward"), source.with_name("reverse")


def measure_eflomal(source: Path, target: Path) -> Measurement:
    if find_spec("eflomal") is None:
        sys.exit("no eflomal: pip install '.[peers]'")
    program = Path(sys.executable).with_name("eflomal-align")
    files = zip(("-s", "-t", "-f", "-r"), (source, target, *get_link_paths(source)), strict=True)
    return measure_process(
        [str(program), "--overwrite", *(str(word) for pair in files for word in pair)]
    )


def measure_fast_align(source: Path, target: Path) -> Measurement:
    """Measure the fast_align on PATH. It rejects an empty side, so that becomes a dash."""
    corpus, pairs = source.with_name("joined"), zip(*map(read_lines, (source, target)), strict=True)
    write_lines(corpus, (f"{first or '-'} ||| {second or '-'}".lower() for first, second in pairs))
    command = [str(find_program("fast_align")), "-i", str(corpus), "-d", "-o", "-v"]
    forward, reverse = get_link_paths(source)
    first, second = (
        measure_process(command, stdout=forward),
        measure_process([*command, "-r"], stdout=reverse),
    )
    return Measurement(
        first.seconds + second.seconds,
        first.cpu_seconds + second.cpu_seconds,
        max(first.peak_bytes, second.peak_bytes),
    )


# fast_align -d -o -v. It reports the tension that it learns only on stderr, hence a process.
FAST_ALIGN = """
import sys, systran_align
systran_align.generate_alignment_probabilities(
    *sys.argv[1:], verbose=True, favor_diagonal=True, optimize_tension=True, variational_bayes=True
)
"""
_TABLE_VERSION = 2
_NULL_WORD, _NULL_PROBABILITY, _UNSEEN = "<eps>", 0.08, 1e-9


def align_with_eflomal(bitext: Bitext) -> Directions:
    import eflomal

    bitext = _replace_words_by_ids(bitext)
    with tempfile.TemporaryDirectory() as directory:
        paths = [str(Path(directory, name)) for name in Directions._fields]
        sides = (map(" ".join, text) for text in (bitext.source, bitext.target))
        eflomal.Aligner().align(*sides, *paths)
        return read_directions(paths[0], paths[1], bitext)


def align_with_fast_align(bitext: Bitext) -> Directions:
    """systran-align, a packaged fast_align, trains both models but gives only symmetrized links. So
    each direction's Viterbi links are computed here from its tables, by fast_align's rule.
    """
    bitext = _replace_words_by_ids(bitext)
    with tempfile.TemporaryDirectory() as directory:
        corpus, forward, reverse = (
            Path(directory, name) for name in ("corpus", *Directions._fields)
        )
        pairs = zip(bitext.source, bitext.target, strict=True)
        write_lines(corpus, (" ".join([*a, "|||", *b]) for a, b in pairs if a and b))
        command = [sys.executable, "-c", FAST_ALIGN, *map(str, (corpus, forward, reverse))]
        process = subprocess.run(command, capture_output=True, text=True)
        if process.returncode:
            raise InputError(f"systran-align failed: {process.stderr[-500:]}")
        logs = process.stderr.split("conditional probabilities")[:2]
        tensions = [float(re.findall(r"final tension: (\S+)", log)[-1]) for log in logs]
        return Directions(
            _compute_viterbi_links(bitext, forward, tensions[0]),
            _compute_viterbi_links(bitext.swapped(), reverse, tensions[1]).swapped(),
        )


PEERS: dict[str, Callable[[Bitext], Directions]] = {
    "fast_align": align_with_fast_align,
    "eflomal": align_with_eflomal,
}


def _replace_words_by_ids(bitext: Bitext) -> Bitext:
    """Return `bitext` with an id for each lowercased word, so that no peer splits or reserves
    one."""

    def replace_words(text: Text, prefix: str) -> Text:
        lowered = text.map_words(str.lower)
        return lowered.map_words(lambda word: f"{prefix}{lowered.vocabulary.ids[word]}")

    return Bitext(replace_words(bitext.source, "s"), replace_words(bitext.target, "t"))


def _compute_viterbi_links(bitext: Bitext, table: Path, tension: float) -> Links:
    """Link each target word to the source word, or NULL, with the best prior × t(target |
    source)."""
    ids, keys, probabilities = _read_table(table)
    rows: list[list[tuple[int, int]]] = []
    for source, target in zip(bitext.source, bitext.target, strict=True):
        if not source or not target:
            rows.append([])
            continue
        source_ids = np.array([ids[word] for word in (_NULL_WORD, *source)])
        queries = source_ids[:, None] << 32 | np.array([ids[word] for word in target])
        indexes = np.minimum(np.searchsorted(keys, queries), len(keys) - 1)
        scores = np.where(keys[indexes] == queries, probabilities[indexes], _UNSEEN)
        positions = [np.arange(1, len(side) + 1) / len(side) for side in (source, target)]
        prior = np.exp(-tension * np.abs(np.subtract.outer(*positions)))
        scores[0] *= _NULL_PROBABILITY
        scores[1:] *= (1 - _NULL_PROBABILITY) * prior / prior.sum(axis=0)
        rows.append([(i - 1, j) for j, i in enumerate(scores.argmax(axis=0).tolist()) if i])
    return Links.from_pairs(rows)


def _read_table(path: Path) -> tuple[dict[str, int], np.ndarray, np.ndarray]:
    """Return the word ids, the sorted keys (source id << 32 | target id), and their probabilities.

    The file has 32-bit numbers: version, word count, NUL-terminated words, one number, and then for
    each source word its id, a count, and that many (id, probability).
    """
    data = path.read_bytes()
    version, count = np.frombuffer(data, "<i4", 2).tolist()
    if version != _TABLE_VERSION:
        raise InputError(f"systran-align wrote tables of version {version}; install release 3.5")
    *words, rest = data[8:].split(b"\0", count)
    numbers, position = np.frombuffer(rest, "<i4"), 1
    keys, probabilities = [], []
    while position < len(numbers):
        source_id, size = numbers[position : position + 2].tolist()
        entries = numbers[position + 2 : position + 2 + 2 * size]
        keys.append(source_id << 32 | entries[::2].astype(np.int64))
        probabilities.append(entries.view("<f4")[1::2].astype(np.float64))
        position += 2 + 2 * size
    order = np.argsort(np.concatenate(keys))
    ids = {word.decode(): number for number, word in enumerate(words, 1)}
    return ids, np.concatenate(keys)[order], np.concatenate(probabilities)[order]


def main() -> None:
    parser = create_parser(__doc__)
    for name in ("source", "target", "stem"):
        parser.add_argument(name, metavar=name.upper())
    arguments = parser.parse_args()
    try:
        bitext = read_bitext(arguments.source, arguments.target)
        for peer, align in PEERS.items():
            for direction, links in align(bitext)._asdict().items():
                write_pharaoh(f"{arguments.stem}.{peer}.{direction}", links)
    except (InputError, ImportError) as error:
        sys.exit(f"{error}; see --help")
