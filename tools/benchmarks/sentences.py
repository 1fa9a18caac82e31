"""Strict F1 of the sentence aligner, as Vecalign's scorer counts it (docs/sentences.md).

The constants were chosen with --dev: Text+Berg's dev document, and documents in other languages
that are made from dev sets by joining and dropping sentences. --partial takes excerpts of the dev
documents, and gives the precision and recall of the pairs that the command would write.
"""

import json
from collections.abc import Iterator

import numpy as np

from mosesplugin import SentenceSettings, align_sentences
from mosesplugin.io.reading import read_lines
from tools.common import create_parser, get_data_directory

Group = tuple[tuple[int, ...], ...]  # The source's and the target's line indexes.
Case = tuple[list[str], list[str], list[Group]]

SYNTHETIC_SOURCES = {
    "news, de": ("cross-domain/de/dev-news.de", "cross-domain/de/dev-news.en"),
    "wiki, fr": ("cross-domain/fr/dev-wiki.fr", "cross-domain/fr/dev-wiki.en"),
    "Bible, es": ("cross-domain/es/dev-bible.es", "cross-domain/es/dev-bible.en"),
    "Kyoto, ja": ("kyoto/domains/dev-HST.ja", "kyoto/domains/dev-HST.en"),
    "Tanaka, ja": ("tanaka/dev.ja", "tanaka/dev.en"),
    "captions, fr": ("multi30k/dev.fr", "multi30k/dev.en"),
    "Aymara": ("americas/aym/dev.aym", "americas/aym/dev.es"),
    "Wixarika": ("americas/hch/dev.hch", "americas/hch/dev.es"),
}
# The tenths of the gold groups that the source and the target keep.
EXCERPTS = {
    "complete": ("0123456789", "0123456789"),
    "first fifth": ("0123456789", "01"),
    "second half": ("56789", "0123456789"),
    "middle fifth": ("0123456789", "45"),
    "middle missing": ("0189", "0123456789"),
    "overlap": ("012345", "3456789"),
    "middle differs": ("0123489", "0156789"),
    "unrelated": ("01234", "56789"),
}


def read_text_berg(name: str) -> Case:
    directory = get_data_directory() / "textberg"
    source, target, gold = (
        list(read_lines(directory / f"{name}.{end}")) for end in ("de", "fr", "defr")
    )
    groups = [[tuple(json.loads(side)) for side in line.split(":")[:2]] for line in gold]
    return source, target, list(map(tuple, groups))


def make_synthetic_case(paths: tuple[str, str], seed: int = 0) -> Case:
    """Return a document of 300 pairs. On each side, a tenth of the steps join two or three
    sentences, and a few drop one."""
    pairs = list(zip(*(read_lines(get_data_directory() / p) for p in paths), strict=True))[:300]
    sides: tuple[list[str], list[str]] = [], []
    rng, groups = np.random.default_rng(seed), []
    while pairs:
        size, side = rng.choice([0, 1, 2, 3], p=[0.05, 0.75, 0.16, 0.04]), rng.integers(2)
        taken, pairs = pairs[: max(size, 1)], pairs[max(size, 1) :]
        lines = [[pair[n] for pair in taken] for n in (0, 1)]
        lines[side] = [" ".join(lines[side])] * bool(size)
        groups.append(
            tuple(
                tuple(range(len(s), len(s) + len(new))) for s, new in zip(sides, lines, strict=True)
            )
        )
        for document, new in zip(sides, lines, strict=True):
            document += new
    return *sides, groups


def compute_strict_f1(cases: list[Case], encoder: str | None) -> float:
    """Return F1 from the precision over all groups and the recall over two-sided gold groups."""
    correct_count = predicted_count = recalled_count = gold_count = 0
    for source, target, gold in cases:
        predicted = {group[:2] for group in align_sentences(source, target, encoder=encoder)}
        two_sided = set(filter(all, gold))
        correct_count, predicted_count = (
            correct_count + len(predicted & set(gold)),
            predicted_count + len(predicted),
        )
        recalled_count, gold_count = (
            recalled_count + len(predicted & two_sided),
            gold_count + len(two_sided),
        )
    return 2 / (predicted_count / correct_count + gold_count / recalled_count)


def extract_excerpts(case: Case, tenths: tuple[str, str]) -> Case:
    """Return only these `tenths` of each side, with the gold groups that both sides keep."""
    sides: tuple[list[str], list[str]] = [], []
    groups: list[Group] = []
    for index, group in enumerate(case[2]):
        tenth, new_group = str(10 * index // len(case[2])), []
        for lines, side, indexes, kept in zip(case[:2], sides, group, tenths, strict=True):
            start = len(side)
            side.extend(lines[line] for line in indexes if tenth in kept)
            new_group.append(tuple(range(start, len(side))))
        groups.append(tuple(new_group))
    return *sides, list(filter(all, groups))


def count_pairs(case: Case, encoder: str | None) -> tuple[int, int, int]:
    """Return the counts of correct, written and gold pairs."""
    groups = align_sentences(*case[:2], encoder=encoder)
    threshold = SentenceSettings().min_probability
    pairs = {group[:2] for group in groups if all(group[:2]) and group.probability >= threshold}
    return len(pairs & set(case[2])), len(pairs), len(case[2])


def print_partial_scores(encoder: str | None) -> None:
    cases = [case for _, cases in iter_dev_sets() for case in cases]
    for name, tenths in EXCERPTS.items():
        counts = [count_pairs(extract_excerpts(case, tenths), encoder) for case in cases]
        correct, written, gold = np.sum(counts, axis=0)
        scores = f"precision {correct / max(written, 1):.2f}, recall {correct / max(gold, 1):.2f}"
        print(f"{name}: {written} pairs written, {scores}")


def iter_dev_sets() -> Iterator[tuple[str, list[Case]]]:
    yield "Text+Berg, dev", [read_text_berg("dev")]
    yield from ((name, [make_synthetic_case(paths)]) for name, paths in SYNTHETIC_SOURCES.items())


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--dev", action="store_true")
    parser.add_argument("--partial", action="store_true")
    parser.add_argument("--encoder")
    arguments = parser.parse_args()
    if arguments.partial:
        return print_partial_scores(arguments.encoder)
    test = [("Text+Berg, test", [read_text_berg(f"test{number}") for number in range(7)])]
    for name, cases in iter_dev_sets() if arguments.dev else test:
        print(f"{name}: {compute_strict_f1(cases, arguments.encoder):.3f}")
