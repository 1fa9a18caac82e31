"""The `view` job: from a corpus and its link files to one HTML page with no external resource.

Users' text reaches the page only as JSON. If there are too many pairs, those with gold are kept
first, and then the least certain ones or a seeded sample.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
from jinja2 import Environment, StrictUndefined

from mosesplugin import __version__
from mosesplugin.align.aligner import align
from mosesplugin.corpus.links import GoldLinks, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.links.pharaoh import (
    CORRECTIONS_VERSION,
    compute_corpus_digest,
    convert_gold_to_text,
    format_pharaoh,
)
from mosesplugin.formats.links.reading import get_read_options, read_link_files
from mosesplugin.formats.links.validation import reconcile_files, resolve_gold, resolve_links
from mosesplugin.formats.text import format_text
from mosesplugin.io.paths import get_short_names
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import write_blocks
from mosesplugin.linguistics.resources import Resources
from mosesplugin.report.viewer_settings import ViewSettings, parse_ranges
from mosesplugin.runtime.arrays import (
    Bools,
    Float32s,
    Float64s,
    Int64s,
    get_value_indices,
    to_offsets,
    to_row_indices,
)
from mosesplugin.runtime.errors import Setting, SettingsError, format_excerpt
from mosesplugin.runtime.progress import log

_PAIRS_PER_CERTAINTY_BLOCK = 20_000

_STYLES = ("templates/report.css", "viewer_assets/layout.css", "viewer_assets/diagrams.css")
# The scripts share one scope, and each uses only those before it.
_SCRIPTS = (
    *("elements", "links", "corpus", "corrections", "comparison", "search", "list"),
    *("matrix", "lines", "workspace", "commands", "main"),
)
# A browser limits the length of a string, so the pairs are split over several JSON blocks.
_PAIRS_PER_BLOCK = 5000


class System(NamedTuple):
    name: str
    links: Links
    probabilities: Float32s | None

    def select(self, pairs: Int64s) -> "System":
        """Return the system restricted to `pairs`, with sorted and distinct links."""
        keys, first = np.unique(self.links.take(pairs).keys(), return_index=True)
        indexes = get_value_indices(self.links.offsets, pairs)[0][first]
        probabilities = None if self.probabilities is None else self.probabilities[indexes]
        return System(self.name, Links.from_keys(keys, len(pairs)), probabilities)


def compute_certainties(bitext: Bitext, systems: Sequence[System]) -> Float64s:
    """Return for each pair the mean, over its tokens, of the confidence of the token's best link.

    A link's confidence is its mean probability over `systems`: 0 where it is absent, and 1 where
    a system has no probabilities. A pair with an empty side gets 1.
    """
    blocks = _split_blocks(np.arange(len(bitext)), _PAIRS_PER_CERTAINTY_BLOCK)
    return np.concatenate([_compute_certainties(bitext, systems, pairs) for pairs in blocks])


def _split_blocks(pairs: Int64s, size: int) -> list[Int64s]:
    return np.split(pairs, range(size, len(pairs), size))


def _compute_certainties(corpus: Bitext, systems: Sequence[System], pairs: Int64s) -> Float64s:
    bitext, systems = corpus.take(pairs), [system.select(pairs) for system in systems]
    keys = np.concatenate([system.links.keys() for system in systems])
    weights = [np.ones(len(links.source)) if p is None else p for _, links, p in systems]
    union, inverse = np.unique(keys, return_inverse=True)
    confidences = np.bincount(inverse, np.concatenate(weights)) / len(systems)
    links, totals = Links.from_keys(union, len(pairs)), np.zeros(len(pairs))
    sentences = links.sentence_numbers()
    for text, positions in (bitext.source, links.source), (bitext.target, links.target):
        best = np.zeros(len(text.tokens))
        np.maximum.at(best, text.offsets[sentences] + positions, confidences)
        totals += np.bincount(to_row_indices(text.offsets), best, len(text))
    source, target = bitext.source.lengths, bitext.target.lengths
    return np.where(source * target > 0, totals / np.maximum(source + target, 1), 1)


def _render_page(
    title: str,
    bitext: Bitext,
    systems: Sequence[System],
    gold: GoldLinks | None,
    pairs: Int64s,
    certainty: Float64s,
) -> Iterator[bytes]:
    """Yield the page for `pairs`. It embeds all of `gold`, so that an export loses none of it."""
    metadata = {
        "version": CORRECTIONS_VERSION,
        "digest": compute_corpus_digest(bitext),
        "size": len(bitext),
        "systems": [
            {"name": system.name, "weighted": system.probabilities is not None}
            for system in systems
        ],
        "gold": _build_gold_rows(gold) if gold else [],
    }
    words = Resources(bitext).bitext
    blocks = _split_blocks(pairs, _PAIRS_PER_BLOCK)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    parts = environment.from_string(_read_asset("viewer_assets/viewer.html")).generate(
        title=title,
        version=__version__,
        style="\n".join(map(_read_asset, _STYLES)),
        script="\n".join(_read_asset(f"viewer_assets/{name}.js") for name in _SCRIPTS),
        facts=_to_json(metadata),
        blocks=(_to_json(_build_pair_rows(words, systems, block, certainty)) for block in blocks),
    )
    # A file's name need not be valid UTF-8.
    return (part.encode(errors="replace") for part in parts)


def _build_pair_rows(
    bitext: Bitext, systems: Sequence[System], pairs: Int64s, certainty: Float64s
) -> list[tuple[object, ...]]:
    """Return for each of `pairs` its line, certainty, source, target, and each system's links."""
    selected = (system.select(pairs) for system in systems)
    columns = [
        (pairs + 1).tolist(),
        certainty[pairs].round(3).tolist(),
        *(_decode_lines(format_text(text.take(pairs))) for text in (bitext.source, bitext.target)),
        *(_decode_lines(format_pharaoh(system.links, system.probabilities)) for system in selected),
    ]
    return list(zip(*columns, strict=True))


def _build_gold_rows(gold: GoldLinks) -> list[tuple[int, str]]:
    text = convert_gold_to_text(gold)
    return [(pair + 1, " ".join(text.words(pair))) for pair in gold.get_pair_indices().tolist()]


def _decode_lines(blocks: Iterable[memoryview]) -> list[str]:
    return b"".join(blocks).decode().split("\n")[:-1]


def _to_json(value: object) -> str:
    """Return `value` as JSON without `<`, so that it cannot end its script element."""
    return json.dumps(value, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")


def _read_asset(name: str) -> str:
    return files("mosesplugin.report").joinpath(name).read_text("utf-8")


def _find_matching_pairs(
    bitext: Bitext, ranges: Sequence[range] | None, word: str | None
) -> Int64s:
    """Return the pairs that lie in one of `ranges` and contain `word`. None is no restriction."""
    chosen = np.full(len(bitext), ranges is None)
    for lines in ranges or ():
        if lines.start >= len(bitext):
            raise SettingsError(f"there is no line {lines.start + 1} in a corpus of {len(bitext)}")
        chosen[lines.start : lines.stop] = True
    if word is not None:
        words = Resources(bitext).bitext
        chosen &= _contains_word(words.source, word) | _contains_word(words.target, word)
        if not chosen.any():
            subject = "no pair of these" if ranges else "no pair"
            raise SettingsError(f"{subject} has the token {format_excerpt(word)}")
    return np.flatnonzero(chosen)


def _select_pairs(
    pairs: Int64s, max_pairs: int, gold: GoldLinks | None, certainty: Float64s | None
) -> Int64s:
    """Return up to `max_pairs` of `pairs`, in order. Without `certainty`, they are sampled."""
    ranks = np.random.RandomState(0).rand(len(pairs)) if certainty is None else certainty[pairs]
    lacks_gold = ~np.isin(pairs, gold.get_pair_indices() if gold else [])
    return np.sort(pairs[np.lexsort((ranks, lacks_gold))[:max_pairs]])


def _contains_word(text: Text, word: str) -> Bools:
    folded = [normalize("NFD", token).casefold() for token in (word, *text.vocabulary.words)]
    is_match = np.array([token == folded[0] for token in folded[1:]], np.bool_)
    return np.diff(to_offsets(is_match[text.tokens])[text.offsets]) > 0


def write_viewer(
    output: FilePath,
    title: str,
    bitext: Bitext,
    links: Sequence[FilePath],
    gold: FilePath | None,
    settings: ViewSettings,
) -> None:
    """Write the page for the files `links` and `gold`. Without `links`, `bitext` is aligned."""
    if len(links) > 2:
        raise SettingsError(Setting("links"), " takes one or two files")
    if (settings.one_based or settings.swap_links) and not (links or gold):
        options = Setting("one_based"), " and ", Setting("swap_links")
        raise SettingsError(*options, " need ", Setting("links"), " or ", Setting("gold"))
    systems, reference = _read_systems(bitext, links, gold, settings)
    ranges = parse_ranges(settings.lines) if settings.lines else None
    matching = _find_matching_pairs(bitext, ranges, settings.containing)
    systems = systems or [_align(bitext, settings.threads)]
    certainty = compute_certainties(bitext, systems)
    ranking = certainty if settings.choose == "uncertain" else None
    pairs = _select_pairs(matching, settings.max_pairs, reference, ranking)
    if len(pairs) < len(matching):
        log.warning(
            "the page holds %d of %d pairs; see --max-pairs, --choose, --lines and --containing",
            *(len(pairs), len(matching)),
        )
    write_blocks(output, _render_page(title, bitext, systems, reference, pairs, certainty))


def _read_systems(
    bitext: Bitext, links: Sequence[FilePath], gold: FilePath | None, settings: ViewSettings
) -> tuple[list[System], GoldLinks | None]:
    paths, options = [*links, gold] if gold else links, get_read_options(settings)
    files = read_link_files(paths, [bitext] * len(paths), settings)
    files = reconcile_files(files, bitext, settings.swap_links)
    reference = resolve_gold(files[-1], bitext, options) if gold else None
    systems = [
        System(name, resolve_links(file, bitext, options), file.probabilities)
        for name, file in zip(get_short_names(links), files, strict=False)
    ]
    return systems, reference


def _align(bitext: Bitext, threads: int | None) -> System:
    alignment = align(bitext, threads=threads).alignment
    links, posteriors = alignment.links(), alignment.posteriors
    return System(
        "mosesplugin", links, posteriors.lookup_probabilities(links) if posteriors else None
    )
