"""Registering methods from outside the package, and loading files that do so."""

from collections.abc import Callable, Iterable
from functools import partial

from mosesplugin.align.alignment import Alignment, Task
from mosesplugin.align.methods import ALIGNERS, POSTERIOR, REFINERS, SYMMETRIZATIONS
from mosesplugin.api.inputs import Link, LinkLists
from mosesplugin.linguistics.tokenization.settings import TRANSFORMS
from mosesplugin.phrases.dense_scores import PhraseScore
from mosesplugin.phrases.occurrences import PhraseMethod
from mosesplugin.phrases.settings import PHRASE_METHODS, PHRASE_SCORES
from mosesplugin.runtime.errors import SettingsError


def register_symmetrization(
    name: str, symmetrization: Callable[[set[Link], set[Link]], Iterable[Link]]
) -> None:
    """Register a symmetrization by name. Its entry points are `mosesplugin.symmetrizations`.

    Args:
        name: Its value for `symmetrization=` and `--symmetrization`.
        symmetrization: Takes the forward and the reverse links of one sentence pair, as sets of
            `(source, target)` positions, and returns the pair's links.

    Example:
        >>> def near_union(forward, reverse):
        ...     return {(i, j) for i, j in forward | reverse if abs(i - j) < 5}
        >>> register_symmetrization("near-union", near_union)
    """
    if name == POSTERIOR:
        raise SettingsError(f"the symmetrization {name!r} is built in; choose another name")
    SYMMETRIZATIONS.register(name, symmetrization)


def register_aligner(name: str, aligner: Callable[[Task], Alignment | LinkLists]) -> None:
    """Register an aligner by name, in this process, for every job and experiment file.

    An installed package does the same for every process, commands included, with an entry point in
    the group `mosesplugin.aligners`.

    Args:
        name: Its value for `aligner=` and `--aligner`.
        aligner: Takes a `Task`, and returns an `Alignment`, or a list of links for each pair.

    Example:
        >>> def first_words(task):
        ...     return [[(0, 0)] if usable else [] for usable in task.usable]
        >>> register_aligner("first-words", first_words)
    """
    ALIGNERS.register(name, aligner)


def register_refiner(
    name: str, refiner: Callable[[Alignment, Task], Alignment | LinkLists]
) -> None:
    """Register a refiner by name. Its entry points are `mosesplugin.refiners`.

    Args:
        name: Its value for `refine=` and `--refine`.
        refiner: Takes the `Alignment` so far and the `Task`, and returns what an aligner does.

    Example:
        >>> def near_links(alignment, task):
        ...     return [[(i, j) for i, j in row if abs(i - j) < 5] for row in alignment.links()]
        >>> register_refiner("near-links", near_links)
    """
    REFINERS.register(name, refiner)


def register_phrase_method(name: str, method: PhraseMethod) -> None:
    """Register a phrase method by name. Its entry points are `mosesplugin.phrase_methods`.

    Args:
        name: Its value for `method=` and `--phrase-method`.
        method: Takes the aligned corpus and the `TableSettings`. It returns a function of
            `(start, stop)`, which gives the phrase occurrences in those sentence pairs.

    Example:
        >>> from mosesplugin import consistent_phrases
        >>> def short_phrases(corpus, settings):
        ...     return consistent_phrases(corpus, settings.changed(max_phrase_length=2))
        >>> register_phrase_method("short", short_phrases)
    """
    PHRASE_METHODS.register(name, method)


def register_phrase_score(name: str, score: PhraseScore) -> None:
    """Register a further phrase table score. Its entry points are `mosesplugin.phrase_scores`.

    Args:
        name: Its item in `TableSettings.scores` and `--phrase-scores`.
        score: Takes the aligned corpus. It returns a function of a `PhraseBatch`, which gives one
            positive number for each phrase pair. The decoder takes its logarithm.

    Example:
        >>> def length_match(corpus):
        ...     return lambda pairs: 0.5 ** abs(pairs.source.lengths - pairs.target.lengths)
        >>> register_phrase_score("length-match", length_match)
    """
    PHRASE_SCORES.register(name, score)


def register_transform(
    name: str, transform: Callable[[str], str], inverse: Callable[[str], str] | None = None
) -> None:
    """Register a step of text preparation. Its entry points are `mosesplugin.transforms`.

    Args:
        name: Its value for `transform=` and `--transform`.
        transform: Takes a raw line, before it is tokenized, and returns a line.
        inverse: Takes a detokenized line of output, and returns a raw line. The default is the
            attribute `inverse` of `transform`, which is where an entry point has it, or no change.

    Example:
        >>> def reverse_words(line):
        ...     return " ".join(reversed(line.split()))
        >>> register_transform("reversed", reverse_words, inverse=reverse_words)
    """
    if inverse is not None and callable(transform):
        transform = partial(transform)
        vars(transform)["inverse"] = inverse
    TRANSFORMS.register(name, transform)
