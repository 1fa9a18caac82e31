"""Aligning tokens other than words: compounds, which join words, and subwords, which split them.

Each class converts the corpus for the aligner, and projects the resulting links back to words.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mosesplugin.align.alignment import Alignment, Posteriors, Task, select_best_links
from mosesplugin.align.methods import AUTO_COMPOUNDS, DATE_COMPOUNDS
from mosesplugin.corpus.links import MAX_POSITION, Directions, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.text import parse_text
from mosesplugin.io.reading import read_resource
from mosesplugin.linguistics import compounds
from mosesplugin.linguistics.annotation import Annotation
from mosesplugin.linguistics.compounds import Compounds
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.linguistics.tokenization import overlaps
from mosesplugin.linguistics.tokenization.overlaps import Overlaps, project_links
from mosesplugin.linguistics.tokenization.segmentation import Segmentation, strip_word_marks
from mosesplugin.runtime.progress import log

# `max_tokens` counts words, but one word can be a whole unsegmented page.
_MAX_SUBWORDS_PER_TOKEN = 4


class CompoundResources(Resources):
    """The resources of a corpus whose compounds are single tokens. Taggers still see the words."""

    def __init__(self, words: Resources, sides: Sequence[Compounds]) -> None:
        self._words, self._compounds = words, sides
        texts = words.bitext.source, words.bitext.target
        settings = words.settings.changed(source_annotation=None, target_annotation=None)
        super().__init__(Bitext(*map(Compounds.join_text, sides, texts)), settings)

    @cached_property
    def source(self) -> Annotation:
        return self._compounds[0].join_annotation(self._words.source)

    @cached_property
    def target(self) -> Annotation:
        return self._compounds[1].join_annotation(self._words.target)

    def project_to_compounds(self, alignment: Alignment) -> Alignment:
        return _project_alignment(alignment, *map(Compounds.get_join_overlaps, self._compounds))

    def project_to_words(self, alignment: Alignment) -> Alignment:
        """Turn each link between compounds of N and M words into N × M links."""
        return _project_alignment(alignment, *map(Compounds.get_split_overlaps, self._compounds))


def join_compounds(
    resources: Resources, modes: Sequence[str | None], compute_links: Callable[[], Links]
) -> CompoundResources:
    """Return `resources` with each side's compounds joined. `modes` is the setting `compounds`,
    and `compute_links` is called only if compounds are learned from word links."""
    links = compute_links() if AUTO_COMPOUNDS in modes else None
    sides = []
    for name, mode in zip(("source", "target"), modes, strict=True):
        words = getattr(resources.bitext, name)
        continues = compounds.mark_dates_and_hyphens(words) & (mode is not None)
        if links is not None and mode == AUTO_COMPOUNDS:
            side_links = links if name == "source" else links.swapped()
            continues |= compounds.mark_learned_compounds(words, side_links)
        elif mode not in (None, DATE_COMPOUNDS):
            lines = parse_text(read_resource(str(mode), resources.settings.resource_encoding))
            units = [" ".join(line) for line in lines if line]
            continues |= compounds.mark_listed_compounds(units, getattr(resources, name))
        sides.append(Compounds.from_marks(words, continues))
        log.info("joined %d compounds in the %s text", (np.diff(sides[-1].bounds) > 1).sum(), name)
    return CompoundResources(resources, sides)


class SubwordBitext(NamedTuple):
    """A corpus of subwords, and for each side the word that each subword belongs to."""

    bitext: Bitext
    word_overlaps: tuple[Overlaps, Overlaps]

    @classmethod
    def from_words(cls, words: Bitext, sides: Sequence[Segmentation]) -> "SubwordBitext":
        source, source_overlaps = sides[0].split_subwords(words.source)
        target, target_overlaps = sides[1].split_subwords(words.target)
        return cls(Bitext(source, target), (source_overlaps, target_overlaps))

    def make_resources(self, settings: ResourceSettings) -> Resources:
        texts = self.bitext.source, self.bitext.target
        return Resources(Bitext(*map(strip_word_marks, texts)), settings)

    def convert_task(self, task: Task, line_offset: int) -> Task:
        """Return the word-level `task` for the subwords. Of its resources, only dictionaries apply
        to them. `line_offset` is added to the line number in a warning."""
        limit = min(_MAX_SUBWORDS_PER_TOKEN * task.settings.max_tokens, MAX_POSITION)
        fits = np.maximum(self.bitext.source.lengths, self.bitext.target.lengths) <= limit
        if len(lines := np.flatnonzero(task.usable & ~fits) + line_offset + 1):
            log.warning(
                "no links for pairs with more than %d pieces on a side (see --max-tokens): "
                "%d, the first on line %d",
                *(limit, len(lines), lines[0]),
            )
        settings = task.resources.settings
        kept = {name: getattr(settings, name) for name in ("dictionaries", "resource_encoding")}
        resources = self.make_resources(ResourceSettings(**kept))
        return task._replace(bitext=self.bitext, usable=task.usable & fits, resources=resources)

    def project_to_words(self, alignment: Alignment) -> Alignment:
        """Link words whose subwords are linked. In each direction, a word keeps the most probable
        of its subwords' links."""
        sides, threads = self.word_overlaps, alignment.threads
        if alignment.posteriors is None:
            return Alignment.from_links(project_links(alignment.links(), *sides), threads=threads)
        posteriors = _project_posteriors(alignment.posteriors, *sides)
        forward, reverse = (project_links(links, *sides).sorted() for links in alignment.directions)
        forward = select_best_links(forward, posteriors.lookup_probabilities(forward), -1)
        reverse = select_best_links(reverse.swapped(), posteriors.lookup_probabilities(reverse), -1)
        return Alignment(Directions(forward, reverse.swapped()), posteriors, threads)


def _project_alignment(alignment: Alignment, source: Overlaps, target: Overlaps) -> Alignment:
    """Project all links of `alignment`. In each direction, a token keeps only its first link."""

    def project(links: Links) -> Links:
        return project_links(links, source, target).sorted()

    def select_first_links(links: Links) -> Links:
        return select_best_links(links, np.ones(len(links.source), np.float32), 0)

    forward, reverse = map(project, alignment.directions)
    forward, reverse = select_first_links(forward), select_first_links(reverse.swapped()).swapped()
    posteriors = alignment.posteriors and _project_posteriors(alignment.posteriors, source, target)
    decided = alignment.decided and project(alignment.decided)
    return Alignment(Directions(forward, reverse), posteriors, alignment.threads, decided)


def _project_posteriors(posteriors: Posteriors, source: Overlaps, target: Overlaps) -> Posteriors:
    """Project the candidate links. Links that merge into one keep their maximum of each value."""
    links, *columns = posteriors
    keys = project_links(links, source, target).keys()
    counts, order = overlaps.count_projected_links(links, source, target), np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    maxima = (np.maximum.reduceat(values.repeat(counts)[order], starts) for values in columns)
    return Posteriors(Links.from_keys(keys[order[starts]], len(links)), *maxima)
