"""Word alignment: of a corpus in one call, or with a trained model."""

from collections.abc import Iterable, Sequence
from os import PathLike, fspath
from typing import Any

from mosesplugin.align import methods as names
from mosesplugin.align.agreement.aligner import predict_pair
from mosesplugin.align.agreement.model import AgreementModel
from mosesplugin.align.aligner import AlignmentResult, align, check_word_spacing
from mosesplugin.align.alignment import Alignment, LengthFilter, Posteriors
from mosesplugin.align.methods import DEFAULT_ALIGNER, LINK_THRESHOLD, MAX_TOKENS
from mosesplugin.align.saved_model import (
    are_sides_swapped,
    read_segmented_model,
    write_segmented_model,
)
from mosesplugin.align.settings import AlignSettings
from mosesplugin.align.symmetrization import check_heuristic
from mosesplugin.api import inputs
from mosesplugin.api.inputs import FilePath, Link, LinksInput, TextInput
from mosesplugin.corpus.text import Bitext, Text, are_tokens
from mosesplugin.formats.factors import BAR
from mosesplugin.io.reading import split_tokens
from mosesplugin.linguistics.tokenization.segmentation import Segmentation
from mosesplugin.runtime.errors import SettingsError

Sentence = Sequence[str] | str
_NO_SEGMENTATION = Segmentation(), Segmentation()


class Aligner:
    """The default aligner's model, from `train` or `load`. Threads may share one.

    Text is prepared as the model's training text was. A list of tokens is lowercased, escaped and
    split into subwords as needed, and link positions count the tokens as given. A string or a file
    is raw text: it is tokenized too, or else split at spaces, and positions count the tokens that
    `tokenize` returns.

    A pair with an empty side, or more than `max_tokens` on one, gets no links.

    Example:
        >>> aligner = Aligner.train("corpus.fr", "corpus.en")
        >>> links = aligner.align(["le", "chat"], ["the", "cat"])
    """

    def __init__(
        self,
        model: AgreementModel,
        settings: AlignSettings,
        threads: int | None,
        sides: Sequence[Segmentation] | None = None,
    ) -> None:
        self._model, self._threads, self._sides = model, threads, tuple(sides or _NO_SEGMENTATION)
        self._settings = settings
        has_options = self._settings.get_overrides().keys() - {"max_tokens"}
        self._has_fast_path = (
            self._sides == _NO_SEGMENTATION and not has_options and not model.encoder
        )

    @classmethod
    def train(
        cls,
        source: TextInput,
        target: TextInput,
        *,
        start: "Aligner | None" = None,
        threads: int | None = None,
        settings: AlignSettings | None = None,
        **keywords: Any,
    ) -> "Aligner":
        """Learn from a corpus.

        Args:
            source: The source sentences, as a file or as lists of tokens.
            target: The target sentences.
            start: An aligner whose counts are added to. It is not changed.
            threads: The number of threads. The default is one for each processor.
            settings: Further settings, such as dictionaries to learn from or an encoder.
            **keywords: Any of `AlignSettings`, such as `max_tokens`. They override `settings`.
        """
        settings = _merge_settings(settings or (start._settings if start else None), keywords)
        sides = start._sides if start else _NO_SEGMENTATION
        aligned = align(
            _prepare_bitext(source, target, sides),
            settings.unrefined(),
            threads=threads,
            model=start._model if start else None,
            continue_training=True,
            sides=sides,
        )
        assert aligned.model is not None
        # The model now holds the encoder's calibration, which other text must not renew.
        settings = settings.changed(encoder=None, encoder_budget=None, encoder_layer=None)
        return cls(aligned.model, settings, threads, sides)

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        threads: int | None = None,
        settings: AlignSettings | None = None,
        **keywords: Any,
    ) -> "Aligner":
        """Open a file from `save` or from `mosesplugin align --save-model`.

        Args:
            path: The model's file.
            threads: The number of threads. The default is one for each processor.
            settings: Further settings, such as refiners to apply to the model's links.
            **keywords: Any of `AlignSettings`, such as `max_tokens`. They override `settings`.
        """
        model, sides = read_segmented_model(fspath(path))
        return cls(model, _merge_settings(settings, keywords), threads, sides)

    def save(self, path: FilePath) -> None:
        """Write the model to `path`, together with the way its text was prepared."""
        write_segmented_model(fspath(path), self._model, self._sides)

    def tokenize(self, source: str, target: str) -> tuple[list[str], list[str]]:
        """Return the model's tokens for a raw `source` line and a raw `target` line."""
        bitext = self._prepare_pair(source, target)
        return bitext.source.words(0), bitext.target.words(0)

    def align(self, source: Sentence, target: Sentence) -> list[Link]:
        """Return the links between one `source` sentence and one `target` sentence."""
        if posteriors := self._try_fast_path(source, target):
            return posteriors.select_links(LINK_THRESHOLD).pairs(0)
        return self._align_bitext(self._prepare_pair(source, target)).select_links().pairs(0)

    def align_corpus(self, source: TextInput, target: TextInput) -> list[list[Link]]:
        """Return the links of many `source` and `target` sentences, faster than one at a time."""
        return list(self._align_bitext(_prepare_bitext(source, target, self._sides)).select_links())

    def probabilities(self, source: Sentence, target: Sentence) -> dict[Link, float]:
        """Return the probability of each plausible link between `source` and `target`."""
        posteriors = self._try_fast_path(source, target)
        if posteriors is None:
            aligned = self._align_bitext(self._prepare_pair(source, target))
            posteriors = aligned.alignment.posteriors or aligned.unrefined.posteriors
        assert posteriors is not None
        return dict(zip(posteriors.links.pairs(0), posteriors.probabilities.tolist(), strict=True))

    def score_pairs(self, source: TextInput, target: TextInput) -> list[float]:
        """Return how well each `source` sentence and its `target` match, from 0 to 1."""
        scores = self._align_bitext(
            _prepare_bitext(source, target, self._sides), for_scores=True
        ).score_pairs()
        assert scores is not None
        return scores.tolist()

    def calibrate_threshold(self, source: TextInput, target: TextInput) -> float:
        """Return the lowest `score_pairs` to keep in the corpus `source` and `target`."""
        aligned = self._align_bitext(_prepare_bitext(source, target, self._sides), for_scores=True)
        scores = aligned.score_pairs()
        assert scores is not None
        return aligned.calibrate_threshold(scores)

    def _try_fast_path(self, source: Sentence, target: Sentence) -> Posteriors | None:
        """Return the posteriors of a pair that needs no preparation, or else None."""
        limit = min(self._settings.max_tokens, MAX_TOKENS)
        is_within_limit = all(
            are_tokens(side) and 0 < len(side) <= limit for side in (source, target)
        )
        if not (is_within_limit and self._has_fast_path) or BAR in source[0] + target[0]:
            return None
        if are_sides_swapped(self._model, source, target):
            return predict_pair(self._model, target, source).swap_sides()
        return predict_pair(self._model, source, target)

    def _prepare_pair(self, *sentences: Sentence) -> Bitext:
        return Bitext(*map(_prepare_text, ([sentence] for sentence in sentences), self._sides))

    def _align_bitext(self, bitext: Bitext, for_scores: bool = False) -> AlignmentResult:
        if not for_scores and any(side.subword_model for side in self._sides):
            check_word_spacing(bitext)  # Links count words, even where the model sees subwords.
        length_filter = LengthFilter(self._settings.max_tokens)
        aligned = align(
            bitext,
            self._settings,
            threads=self._threads,
            model=self._model,
            sides=self._sides,
            length_filter=length_filter,
            needs_directions=False,
        )
        length_filter.log_skipped_pairs()
        return aligned


def align_corpus(
    source: TextInput,
    target: TextInput | None,
    *,
    method: str | None = None,
    heuristic: str | None = None,
    threads: int | None = None,
    settings: AlignSettings | None = None,
    links: LinksInput | None = None,
    encoding: str | None = None,
    languages: Sequence[str] | None = None,
    **keywords: Any,
) -> list[list[Link]]:
    """Train on a corpus and align it, as `mosesplugin align` does.

    Args:
        source: The source sentences, as a file or as lists of tokens.
        target: The target sentences, or None if `source` is a file that holds both sides.
        method: Another name for the keyword `aligner`.
        heuristic: Another name for the keyword `symmetrization`.
        threads: The number of threads. The default is one for each processor.
        settings: Any of the alignment's settings.
        links: Another aligner's links, to be refined instead of training.
        encoding: The files' encoding, if it is not UTF-8.
        languages: The two sides to take from a file that has named languages or columns.
        **keywords: Any of `AlignSettings`, such as `refine`, which overrides `settings`; and one
            of `symmetrization`, `direction` and `threshold`, which choose the links.

    Returns:
        Each pair's links, sorted.

    Example:
        >>> links = align_corpus("corpus.fr", "corpus.en", aligner="hmm")
    """
    from mosesplugin.pipeline.align import select_links
    from mosesplugin.pipeline.settings import LinkOutputs

    if heuristic not in (None, names.POSTERIOR):
        check_heuristic(heuristic)
    if method is not None:
        names.ALIGNERS.load(method)
    inputs.add_aliases(keywords, aligner=method, symmetrization=heuristic)
    output_keys = "symmetrization", "direction", "threshold"
    outputs = LinkOutputs(**{key: keywords.pop(key, None) for key in output_keys})
    if len(outputs.get_overrides()) > 1:
        raise SettingsError(f"{' and '.join(outputs.get_overrides())} are mutually exclusive")
    settings = (settings or AlignSettings()).changed(**keywords)
    settings.check()
    bitext = inputs.as_bitext(source, target, encoding, languages, threads)
    input_links = None if links is None else Alignment.from_links(inputs.as_links(links, bitext))
    aligned = align(
        bitext, settings, input_links, threads=threads, needs_directions=outputs.needs_directions
    )
    return list(select_links(aligned.alignment, outputs.direction, outputs).sorted())


def _merge_settings(settings: AlignSettings | None, keywords: dict[str, Any]) -> AlignSettings:
    settings = (settings or AlignSettings()).changed(**keywords)
    if settings.first_aligner != DEFAULT_ALIGNER:
        raise SettingsError(
            f"the aligner {settings.aligner} has no model to save; use align_corpus"
        )
    return settings


def _prepare_bitext(source: TextInput, target: TextInput, sides: Sequence[Segmentation]) -> Bitext:
    if isinstance(source, str | PathLike) and isinstance(target, str | PathLike | None):
        raw = inputs.as_bitext(source, target)
        return Bitext(sides[0].split_words(raw.source), sides[1].split_words(raw.target))
    return Bitext(_prepare_text(source, sides[0]), _prepare_text(target, sides[1]))


def _prepare_text(text: FilePath | Iterable[Sentence], side: Segmentation) -> Text:
    if isinstance(text, str | PathLike):
        return side.split_words(inputs.as_text(text))
    rows = list(text)
    if rows and all(isinstance(row, str) for row in rows):
        return side.split_words(
            Text.from_sentences(split_tokens(str(row).strip("\r\n")) for row in rows)
        )
    return side._replace(language=None).split_words(Text.from_sentences(rows))
