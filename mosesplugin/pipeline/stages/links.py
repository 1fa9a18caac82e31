"""The links stage: from a corpus to its word links and what phrase methods need besides them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment, Posteriors, TranslationTable
from mosesplugin.align.methods import POSTERIOR
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.io.writing import open_atomic
from mosesplugin.linguistics.resources import Resources
from mosesplugin.pipeline.cache_keys import StageCache, compute_alignment_key
from mosesplugin.runtime.arrays import Int64s

_LINKS, _TABLES = "links.npz", "tables.npz"


class LinkedCorpus(NamedTuple):
    """The output of the stage. `corpus` has all factors, and `settings` are the aligner's."""

    corpus: Bitext
    resources: Resources
    settings: AlignSettings
    links: Links
    posteriors: Posteriors | None

    def select(self, pairs: Int64s) -> "LinkedCorpus":
        """Return the sentence pairs with the indexes `pairs`."""
        subset = self.corpus.take(pairs)
        corpus = Bitext(subset.source.prune_vocabulary(), subset.target.prune_vocabulary())
        resources = Resources(corpus, self.resources.settings)
        posteriors = self.posteriors and self.posteriors.take(pairs)
        return LinkedCorpus(corpus, resources, self.settings, self.links.take(pairs), posteriors)


def select_links(alignment: Alignment, heuristic: str | None) -> Links:
    """Return the links by `heuristic`. POSTERIOR and None leave the choice to the aligner."""
    return alignment.links(None if heuristic == POSTERIOR else heuristic)


def align_corpus(
    cache: StageCache,
    corpus: Bitext,
    resources: Resources,
    settings: AlignSettings,
    heuristic: str | None,
    input_links: Directions | Links | None = None,
    threads: int | None = None,
    label: str = "links",
) -> tuple[LinkedCorpus, list[float]]:
    """Return the linked `corpus`, and the seconds of each stage that was run or reused.

    `input_links` replace the aligner. Aligning and refining are separate stages, so that systems
    with different refiners share the first.
    """
    seconds = []

    def run_stage(action: str, settings: AlignSettings, start: Alignment | None) -> Alignment:
        def make(directory: Path) -> None:
            result = align(corpus, settings, start, threads=threads, resources=resources)
            _write_alignment(directory, result.alignment)

        inputs = [corpus, compute_alignment_key(settings), start and replace(start, threads=None)]
        stage = cache.run("align", inputs, make, f"{label}: {action}")
        seconds.append(stage.seconds)
        return _read_alignment(stage.directory, threads)

    if isinstance(input_links, Links):
        if not settings.refiners:
            return LinkedCorpus(corpus, resources, settings, input_links, None), []
        alignment = Alignment.from_links(input_links, threads=threads)
    elif input_links is not None:
        alignment = Alignment(input_links, threads=threads)
    else:
        unrefined = settings.unrefined()
        alignment = run_stage(f"aligning with {unrefined.aligner}", unrefined, None)
    if settings.refiners:
        alignment = run_stage("refining", settings, alignment)
    links = select_links(alignment, heuristic)
    return LinkedCorpus(corpus, resources, settings, links, alignment.posteriors), seconds


def write_link_sets(path: Path, link_sets: Mapping[str, tuple[Any, ...] | None]) -> None:
    """Write each tuple (links, values, …) in blocks, so that it can be read in a memory budget."""
    arrays: dict[str, Any] = {}
    for name, (links, *values) in ((name, each) for name, each in link_sets.items() if each):
        blocks = links.blocks()
        arrays[name] = np.array([len(blocks), len(values)])
        for index, bounds in enumerate(blocks):
            block, span = links.part(*bounds), links.span(*bounds)
            columns = block.source, block.target, block.offsets, *(each[span] for each in values)
            arrays |= {f"{name}.{index}.{n}": column for n, column in enumerate(columns)}
    with open_atomic(path) as stream:
        np.savez(stream, **arrays)


def _read_link_set(path: Path, name: str) -> tuple[Any, ...]:
    """Return the tuple that `write_link_sets` wrote under `name`, or () if there is none."""
    with np.load(path) as arrays:
        if name not in arrays:
            return ()
        block_count, value_count = arrays[name].tolist()

        def read_block(index: int) -> tuple[Any, ...]:
            columns = [arrays[f"{name}.{index}.{n}"] for n in range(3 + value_count)]
            return Links(*columns[:3]), *columns[3:]

        blocks = map(read_block, range(block_count))
        links, values = Links.concatenate_with_values(blocks, value_count)
        return links, *values


def read_posteriors(path: Path) -> Posteriors | None:
    return Posteriors(*fields) if (fields := _read_link_set(path, "posteriors")) else None


def _write_alignment(directory: Path, alignment: Alignment) -> None:
    named = alignment.directions._asdict() | {"decided": alignment.decided}
    link_sets = {name: (links,) for name, links in named.items() if links is not None}
    write_link_sets(directory / _LINKS, {**link_sets, "posteriors": alignment.posteriors})
    with open_atomic(directory / _TABLES) as stream:
        np.savez(stream, *(array for table in alignment.tables or () for array in table))


def _read_alignment(directory: Path, threads: int | None) -> Alignment:
    path = directory / _LINKS
    directions = Directions(*(_read_link_set(path, name)[0] for name in Directions._fields))
    decided = next(iter(_read_link_set(path, "decided")), None)
    with np.load(directory / _TABLES) as archive:
        arrays, tables = list(archive.values()), None
    if half := len(arrays) // 2:
        tables = TranslationTable(*arrays[:half]), TranslationTable(*arrays[half:])
    return Alignment(directions, read_posteriors(path), threads, decided, tables)
