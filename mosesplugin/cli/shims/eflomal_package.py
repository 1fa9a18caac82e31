"""eflomal's Python interface, on mosesplugin's aligner.

`mosesplugin shims DIR` copies this file to DIR/python/eflomal/__init__.py. Like eflomal, it runs
the program DIR/eflomal in a subprocess. So it works in any environment that has NumPy, from Python
3.8 on, and must import nothing from mosesplugin. Names and parameters are eflomal's.
"""

from __future__ import annotations

import hashlib
import subprocess
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

# The words of each live result of `read_text`, by the id of its first sentence.
_vocabularies: dict[int, list[str]] = {}


@dataclass(eq=False)
class Aligner:
    """`model` and `score_model` select the scale of the scores. The other fields have no effect."""

    model: int = 3
    score_model: int = 0
    n_iterations: Sequence[int] | None = None
    n_samplers: int = 3
    rel_iterations: float = 1.0
    null_prior: float = 0.2
    source_prefix_len: int = 0
    source_suffix_len: int = 0
    target_prefix_len: int = 0
    target_suffix_len: int = 0

    def align(
        self,
        src_input: Iterable[str],
        trg_input: Iterable[str],
        links_filename_fwd: str | None = None,
        links_filename_rev: str | None = None,
        scores_filename_fwd: str | None = None,
        scores_filename_rev: str | None = None,
        priors_input: Iterable[str] | None = None,
        quiet: bool = True,
        use_gdb: bool = False,
    ) -> None:
        """Align the lines of `src_input` and `trg_input`, and write the files that are named."""
        with TemporaryDirectory() as directory:
            source, target, priors = (f"{directory}/{name}" for name in ("s", "t", "priors"))
            line_counts = []
            for lines, path in (src_input, source), (trg_input, target):
                sentences, index = read_text(lines, True, 0, 0)
                line_counts.append(len(sentences))
                with Path(path).open("wb") as file:
                    write_text(file, sentences, len(index))
            if line_counts[0] != line_counts[1]:
                raise ValueError("Mismatched file sizes: {} and {} lines".format(*line_counts))
            with Path(priors).open("w", encoding="utf-8") as priors_file:
                priors_file.writelines(line.rstrip("\n") + "\n" for line in priors_input or ())
            links = links_filename_fwd, links_filename_rev
            files = *links, None, scores_filename_fwd, scores_filename_rev, priors
            align(source, target, *files, self.model, self.score_model, quiet=quiet)


def align(
    source_filename: str,
    target_filename: str,
    links_filename_fwd: str | None = None,
    links_filename_rev: str | None = None,
    statistics_filename: str | None = None,
    scores_filename_fwd: str | None = None,
    scores_filename_rev: str | None = None,
    priors_filename: str | None = None,
    model: int = 3,
    score_model: int = 0,
    *sampler_arguments: Any,
    quiet: bool = True,
    **sampler_keywords: Any,
) -> None:
    """Run the program `eflomal` on two files from `write_text`."""
    values: list[object] = [source_filename, target_filename, links_filename_fwd]
    values += links_filename_rev, statistics_filename, scores_filename_fwd, scores_filename_rev
    values += priors_filename, model, score_model
    flags = [f"-{flag}={value}" for flag, value in zip("stfrSFRpmM", values) if value]  # noqa: B905
    program = Path(__file__).resolve().parents[2] / "eflomal"
    subprocess.run([str(program), *flags, *["-q"] * quiet], check=True)


def read_text(
    pyfile: Iterable[str], lowercase: bool, prefix_len: int, suffix_len: int
) -> tuple[list[Any], dict[str, int]]:
    """Return an array of word ids for each line of `pyfile`, and the id of each word. A nonzero
    `prefix_len`, or else `suffix_len`, truncates the words."""
    index: dict[str, int] = {}
    sentences = []
    for line in pyfile:
        words = (line.lower() if lowercase else line).split()
        if prefix_len or suffix_len:
            words = [word[:prefix_len] if prefix_len else word[-suffix_len:] for word in words]
        sentences.append(np.array([index.setdefault(w, len(index)) for w in words], np.uint32))
    if sentences:
        _vocabularies[id(sentences[0])] = list(index)
        weakref.finalize(sentences[0], _vocabularies.pop, id(sentences[0]))
    return sentences, index


def write_text(pyfile: IO[Any], sents: Sequence[Any], voc_size: int) -> None:
    """Write `sents` in the format of the program `eflomal`. If `pyfile` is in a private directory,
    such as a temporary one, write the words to NAME.words too, since spelling improves links."""
    rows: Iterator[list[int]] = (s.tolist() if len(s) < 1024 else [] for s in sents)
    lines = (" ".join(map(str, [len(row), *row])) + "\n" for row in rows)
    data = f"{len(sents)} {voc_size}\n{''.join(lines)}".encode()
    pyfile.flush()
    with open(pyfile.fileno(), "wb", closefd=False) as stream:
        stream.write(data)
    words = _vocabularies.get(id(sents[0]), []) if len(sents) else []
    path = Path(f"{pyfile.name}.words")
    is_named = isinstance(pyfile.name, (str, Path)) and Path(pyfile.name).is_file()
    if is_named and words and len(words) == voc_size and not path.parent.stat().st_mode & 0o077:
        header = f"eflomal-words 1 {hashlib.sha256(data).hexdigest()}"
        path.write_bytes("\n".join([header, *words, ""]).encode(errors="replace"))


def sentences_from_joint_file(joint_file: Iterable[str], index: int | None = None) -> Iterator[Any]:
    """Yield both sides of each `source ||| target` line, or only the side `index`."""
    for number, line in enumerate(joint_file, 1):
        sides = tuple(line.strip().split(" ||| "))
        if len(sides) != 2:
            raise ValueError(f"line {number}: expected 'source ||| target'")
        yield sides if index is None else sides[index]


def calculate_priors(
    src_sentences: Iterable[str],
    trg_sentences: Iterable[str],
    fwd_alignments: Iterable[str],
    rev_alignments: Iterable[str],
) -> tuple[Counter[Any], ...]:
    """Return the counts of linked words, and each direction's jumps and then fertilities."""
    pairs: Counter[Any] = Counter()
    jumps: list[Counter[Any]] = [Counter(), Counter()]
    fertilities: list[Counter[Any]] = [Counter(), Counter()]
    rows = zip(src_sentences, trg_sentences, fwd_alignments, rev_alignments)  # noqa: B905
    for number, row in enumerate(rows, 1):
        for side in 0, 1:
            words, others = row[side].split(), row[1 - side].split()
            ends = (link.split("-") for link in row[2 + side].split())
            links = [(int(end[side]), int(end[1 - side])) for end in ends]
            if any(i >= len(words) or j >= len(others) for i, j in links):
                raise ValueError(f"line {number}: a link is outside its sentence pair")
            pairs.update((words[i], others[j]) for i, j in links if side == 0)
            fertilities[side].update((words[i], n) for i, n in Counter(i for i, _ in links).items())
            previous = -1, -1
            for link in [*sorted(links, key=lambda link: link[1]), (len(words), len(others))]:
                if link[1] != previous[1]:
                    jumps[side][link[0] - previous[0]] += 1
                previous = link
    return (pairs, *jumps, *fertilities)


def write_priors(
    priorsf: IO[str],
    priors_list: Mapping[Any, float],
    hmmf_priors: Mapping[Any, float],
    hmmr_priors: Mapping[Any, float],
    ferf_priors: Mapping[Any, float],
    ferr_priors: Mapping[Any, float],
) -> None:
    """Write the result of `calculate_priors` to `priorsf`."""
    priorsf.writelines(
        format_priors(priors_list, ferf_priors, ferr_priors, hmmf_priors, hmmr_priors)
    )


def format_priors(*tables: Mapping[Any, float]) -> Iterator[str]:
    """Yield the lines for `tables`: word pairs, then two of fertilities and two of jumps."""
    for label, table in zip(("LEX", "FERF", "FERR", "HMMF", "HMMR"), tables):  # noqa: B905
        for key, count in sorted(table.items()):
            fields = key if label.startswith("HMM") else f"{key[0]}\t{key[1]}"
            yield f"{label}\t{fields}\t{count:g}\n"


def read_priors(priors_file: Iterable[str]) -> tuple[Any, ...]:
    """Return a list of (source, target, count), each direction's counts by jump, and each
    direction's list of (word, fertility, count)."""
    tables: dict[str, Any] = {"LEX": [], "HMMF": {}, "HMMR": {}, "FERF": [], "FERR": []}
    for number, line in enumerate(priors_file, 1):
        label, *fields = line.rstrip("\r\n").split("\t")
        try:
            if label in ("HMMF", "HMMR"):
                jump, count = fields
                tables[label][int(jump)] = float(count)
            elif line.strip():
                word, other, count = fields
                tables[label].append((word, other if label == "LEX" else int(other), float(count)))
        except (KeyError, ValueError):
            raise ValueError(f"line {number} is not a line of eflomal's priors") from None
    return tuple(tables.values())
