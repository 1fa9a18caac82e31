"""Entropy merging on the 13,000 Kyoto history pairs: its phrase pairs and time
(docs/entropy-merge.md).

It has EDICT, real tags and mgiza's links. Moses' phrase method runs on the same corpus, as a peer.
Each row is a whole `phrases` command, from reading the corpus to writing the table.
"""

import tempfile
from pathlib import Path

from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.factors import escape_for_moses, select_factors
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.parallel import read_bitext
from tools.common import (
    EDICT_PATH,
    MOSESPLUGIN,
    ROOT,
    create_parser,
    get_data_directory,
    measure_process,
)
from tools.corpora import read_mgiza_directions

RULES = ROOT / "config/ushioda-rules"
ROWS = {
    "as published": (),
    **{f"cost {cost}": ("--merge-cost", cost) for cost in ("0.25", "0.5", "1")},
    "constraint": ("--source-merge-rules", str(RULES / "japanese-constraint.toml")),
    "preference": ("--target-merge-rules", str(RULES / "english-preference.toml")),
    **{f"beam {beam}": ("--merge-beam", beam) for beam in ("1", "1000")},
}


def write_links(corpus: str, heuristic: str, directory: Path) -> str:
    path = directory / f"{corpus}.{heuristic}"
    write_pharaoh(path, symmetrize(read_mgiza_directions(corpus), heuristic))
    return str(path)


def format_pairs(bitext: Bitext) -> list[tuple[str, str]]:
    """Return the sentence pairs as a phrase table has them: escaped, without lemmas and tags."""
    source, target = (
        map(" ".join, escape_for_moses(select_factors(side, [0], "the text")))
        for side in (bitext.source, bitext.target)
    )
    return list(zip(source, target, strict=True))


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--threads", default="1")
    parser.add_argument("--edict", default=EDICT_PATH)
    arguments, data, sides = parser.parse_args(), get_data_directory(), ("ja", "en")
    corpus = [str(data / f"kyoto/factored/domains/train-HST.{side}.gz") for side in sides]
    sentences = format_pairs(read_bitext(corpus[0], corpus[1]))
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        phrases = [*MOSESPLUGIN, "phrases", *corpus]
        output = "-o", str(directory / "table.gz"), "--threads", arguments.threads
        plain = [*phrases, write_links("kyoto-train-HST", "grow-diag-final-and", directory)]
        merging = [
            *(*phrases, write_links("kyoto-train-HST", "intersect", directory), *output),
            *("--phrase-method", "entropy-merge", "--dictionary", arguments.edict),
            *("--statistics-corpus", *(str(data / f"kyoto/train50k.{side}.gz") for side in sides)),
            *("--statistics-links", write_links("kyoto-train50k", "intersect", directory)),
            *("--write-merged", str(directory / "pairs")),
        ]
        measure_process([*merging, "--merge-beam", "1"])  # Fills the compile cache.
        peer = measure_process([*plain, *output])
        print(f"{'consistent':12} {peer}")
        for label, options in ROWS.items():
            measurement = measure_process([*merging, *options])
            pairs = set(format_pairs(read_bitext(directory / "pairs")))
            fraction = sum(pair in pairs for pair in sentences) / len(sentences)
            print(
                f"{label:12} {measurement} {measurement.cpu_seconds / peer.cpu_seconds:4.1f} x "
                f"{len(pairs):6} distinct pairs, {fraction:5.1%} of the sentences whole",
                flush=True,
            )
