"""The one path from a corpus to its links, behind every command, shim and public function.

An `AlignmentRun` validates the input and makes the `Task`. It then takes the first alignment from
an aligner, a saved model or link files, and applies the refiners. `collect` returns the complete
result. If no step needs all links at once, `stream` yields them block by block instead.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.align import methods, sentence_scores
from mosesplugin.align.agreement import aligner as agreement
from mosesplugin.align.agreement.aligner import BlockResult, TrainingStream
from mosesplugin.align.agreement.checkpoint import Checkpoint
from mosesplugin.align.agreement.model import AgreementModel
from mosesplugin.align.alignment import Alignment, LengthFilter, Posteriors, Task, mask_pairs
from mosesplugin.align.encoder.selection import EncoderChoice, apply_chosen_encoder, choose_encoder
from mosesplugin.align.projection import SubwordBitext, join_compounds
from mosesplugin.align.saved_model import is_bitext_swapped
from mosesplugin.align.settings import AlignSettings, LinkFiles
from mosesplugin.corpus.links import MAX_POSITION, Directions, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.text import check_segmented
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.tokenization.segmentation import Segmentation
from mosesplugin.runtime.arrays import Float64s
from mosesplugin.runtime.errors import FormatError, Setting, SettingsError
from mosesplugin.runtime.progress import log, show_progress
from mosesplugin.runtime.registry import Registry


class AlignmentResult(NamedTuple):
    """`alignment` is the result for `bitext`, and `unrefined` is the input of the refiners.

    `model` is set if the default aligner ran. `internal` is the aligner's own corpus and result, if
    it saw subwords, compounds or swapped sides. `words` is set if `bitext` consists of subwords.
    """

    bitext: Bitext
    task: Task
    alignment: Alignment
    unrefined: Alignment
    model: AgreementModel | None = None
    internal: tuple[Bitext, Alignment] | None = None
    words: Bitext | None = None

    def select_links(self, symmetrization: str | None = None) -> Links:
        return self.alignment.links(symmetrization)

    def score_pairs(self) -> Float64s | None:
        """Return each pair's translation score, or None if the links have no probabilities."""
        if (inputs := self._get_scoring_inputs()) is None:
            return None
        penalties = sentence_scores.compute_copy_penalties(self.words or self.task.resources.bitext)
        return sentence_scores.score_sentence_pairs(*inputs, self.task.threads) * penalties

    def calibrate_threshold(self, scores: Float64s) -> float:
        """Return the lowest score to keep. `scores` is the result of `score_pairs`."""
        inputs = self._get_scoring_inputs()
        assert inputs is not None
        return sentence_scores.calibrate_threshold(inputs[0], scores, inputs[2], self.task.threads)

    def _get_scoring_inputs(self) -> tuple[Bitext, Posteriors, AgreementModel] | None:
        bitext, alignment = self.internal or (self.task.bitext, self.alignment)
        if (posteriors := alignment.posteriors or self.unrefined.posteriors) is None:
            return None
        model = self.model or sentence_scores.estimate_model_from_posteriors(bitext, posteriors)
        return bitext, posteriors, model


def align(
    bitext: Bitext,
    settings: AlignSettings | None = None,
    input_alignment: Alignment | None = None,
    **options: Any,
) -> AlignmentResult:
    """Train on `bitext`, align it and refine the links. The arguments are `AlignmentRun`'s."""
    return AlignmentRun(bitext, settings or AlignSettings(), input_alignment, **options).collect()


@dataclass(eq=False)
class AlignmentRun:
    """The alignment of one corpus, validated on construction.

    Attributes:
        input_alignment: Links to refine, instead of training.
        resources: Those of `settings`, if the caller already has them.
        model: A saved model to apply, or with `continue_training` to train further.
        sides: If a side has a subword model, the aligner sees subwords, but links index words.
        links_on_subwords: Make the links index the subwords, which then replace `bitext`.
        length_filter: Shared by the batches of an input stream. The caller logs its warnings.
        checkpoint: Where a long training run saves each pass. The caller removes it.
        needs_directions: False if the caller reads no direction, and so uses no heuristic.
    """

    bitext: Bitext
    settings: AlignSettings
    input_alignment: Alignment | None = None
    _: KW_ONLY
    threads: int | None = None
    resources: Resources | None = None
    model: AgreementModel | None = None
    continue_training: bool = False
    sides: Sequence[Segmentation] = ()
    links_on_subwords: bool = False
    length_filter: LengthFilter | None = None
    checkpoint: Checkpoint | None = None
    needs_directions: bool = True
    task: Task = field(init=False)

    def __post_init__(self) -> None:
        settings, length_filter = self.settings, self.length_filter
        resources = self.resources or Resources(self.bitext, settings.resources())
        self._is_training = self.model is None or self.continue_training
        self._line_offset = length_filter.pair_count if length_filter else 0
        self._words = resources.bitext if self.links_on_subwords else None
        if not self._line_offset:
            check_word_spacing(resources.bitext, [not side.subword_model for side in self.sides])
        if self._words is not None:
            subwords = SubwordBitext.from_words(self._words, self.sides)
            self.bitext, resources = subwords.bitext, subwords.make_resources(settings.resources())
        # Input links keep their long pairs, unless the user has lowered the limit.
        is_unlimited = self.input_alignment and settings.max_tokens >= methods.MAX_TOKENS
        limit = MAX_POSITION if is_unlimited else settings.max_tokens
        self.task = make_task(
            self.bitext, self.threads, limit, resources, settings.align_on, settings, length_filter
        )
        self._projects_subwords = self._words is None and any(s.subword_model for s in self.sides)
        has_model = self.model or self.continue_training
        if any(settings.compounds) and (has_model or self._projects_subwords):
            raise SettingsError(Setting("compounds"), " is incompatible with subwords and models")
        self._is_swapped = self._check_model()

    @property
    def can_stream(self) -> bool:
        """Whether the run trains the default aligner, and no later step needs all its links."""
        settings = self.settings
        has_later_step = settings.refiners or any(settings.compounds) or self._projects_subwords
        is_trained = self._is_training and self.input_alignment is None
        is_default = settings.aligner == methods.DEFAULT_ALIGNER
        return is_default and is_trained and not has_later_step and self._encoder is None

    def stream(
        self, convert_block: Callable[[Posteriors], BlockResult]
    ) -> AbstractContextManager[TrainingStream[BlockResult]]:
        """Train, and yield the model and each block's `convert_block(posteriors)`, which runs
        where the block is stored. No process holds all links. Requires `can_stream`."""
        return agreement.open_training(self.task, self.model, self.checkpoint, convert_block)

    def collect(self) -> AlignmentResult:
        """Run all steps, and return the links of the complete corpus."""
        if self.input_alignment is not None:
            return self._refine_input_alignment(self.input_alignment)
        task, internal = self.task, None
        if any(self.settings.compounds):
            return self._align_compounds(task)._replace(words=self._words)
        if self._is_swapped:
            swapped = task.bitext.swapped()
            model, first = self._run_first_aligner(task._replace(bitext=swapped))
            assert first.posteriors is not None
            internal = swapped, first
            first = Alignment.from_posteriors(first.posteriors.swap_sides(), task.threads)
        elif self._projects_subwords:
            subwords = SubwordBitext.from_words(task.resources.bitext, self.sides)
            model, first = self._run_first_aligner(subwords.convert_task(task, self._line_offset))
            internal, first = (subwords.bitext, first), subwords.project_to_words(first)
        else:
            model, first = self._run_first_aligner(task)
        if model is not None and model.encoder is not None and self.settings.encoder is None:
            # Later steps must know that the saved model has an encoder.
            task = task._replace(settings=self.settings.changed(encoder=model.encoder.name))
        refined = run_refiners(first, task, self.settings.refiners, self.needs_directions)
        return AlignmentResult(self.bitext, task, refined, first, model, internal, self._words)

    @cached_property
    def _encoder(self) -> EncoderChoice | None:
        return choose_encoder(self.settings, self.model, self._is_training)

    def _check_model(self) -> bool:
        """Return whether the model must be applied in reverse. Raise if it cannot be applied."""
        model, sides, name = self.model, self.sides, self.settings.first_aligner
        if model is None or self.input_alignment is not None:
            return False
        if name != methods.DEFAULT_ALIGNER:
            raise SettingsError(Setting("aligner", name), " is incompatible with a saved model")
        if not is_bitext_swapped(model, self._words or self.task.bitext, sides):
            return False
        is_asymmetric = any(side.subword_model or side != sides[0] for side in sides)
        if self.continue_training or model.encoder or is_asymmetric:
            raise FormatError("the source and the target are swapped relative to the model")
        if not self._line_offset:
            log.info("the source and the target are swapped, so the model is applied in reverse")
        return True

    def _run_first_aligner(self, task: Task) -> tuple[AgreementModel | None, Alignment]:
        if self._is_training and not task.usable.any():
            cause = "nothing to align: every pair has too many subwords; raise "
            raise FormatError(cause, Setting("max_tokens"))
        encoder, model, name = self._encoder, self.model, self.settings.first_aligner
        if name != methods.DEFAULT_ALIGNER:
            result = methods.ALIGNERS.load(name)(task)
            return None, _validate_result(methods.ALIGNERS, name, result, task)
        if model is not None and not self.continue_training:
            return apply_chosen_encoder(encoder, model, agreement.apply_model(model, task), task)
        model, alignment = agreement.train_and_align(task, model, self.checkpoint)
        return apply_chosen_encoder(encoder, model, alignment, task)

    def _refine_input_alignment(self, original: Alignment) -> AlignmentResult:
        """Refine the pairs within `max_tokens`. Longer usable pairs keep their `original` links."""
        bitext, settings = self.bitext, self.settings
        lengths = np.maximum(bitext.source.lengths, bitext.target.lengths)
        is_refining = bool(settings.refiners) or any(settings.compounds)
        too_long = self.task.usable & (lengths > settings.max_tokens) & is_refining
        task = self.task._replace(usable=self.task.usable & ~too_long)
        if not task.usable.any():
            raise FormatError("nothing to refine: every pair exceeds ", Setting("max_tokens"))
        if any(settings.compounds):
            result = self._align_compounds(task)
        else:
            refined = run_refiners(original, task, settings.refiners, self.needs_directions)
            result = AlignmentResult(bitext, task, refined, original)
        if not too_long.any():
            return result
        log.warning(
            "pairs with more than %d tokens on a side (see --max-tokens) keep their links "
            "unrefined: %d, the first on line %d",
            *(settings.max_tokens, too_long.sum(), too_long.argmax() + 1),
        )
        refined, kept = result.alignment, mask_pairs(original, too_long)
        directions = Directions(*map(Links.union, refined.directions, kept.directions))
        links = refined.links().union(kept.links())
        return result._replace(alignment=replace(refined, directions=directions, decided=links))

    def _align_compounds(self, task: Task) -> AlignmentResult:
        """Align and refine with each compound as one token, and project the links to words."""
        settings, original = self.settings, self.input_alignment

        def compute_word_links() -> Links:
            return (original or self._run_first_aligner(task)[1]).links()

        joined = join_compounds(task.resources, settings.compounds, compute_word_links)
        bitext = _select_token_form(joined, settings.align_on)
        inner = task._replace(bitext=bitext, resources=joined)
        if original:
            first = joined.project_to_compounds(original)
        else:
            first = self._run_first_aligner(inner)[1]
        refined = run_refiners(first, inner, settings.refiners)
        internal = bitext, refined if refined.posteriors else first
        refined, first = map(joined.project_to_words, (refined, first))
        return AlignmentResult(self.bitext, task, refined, first, None, internal)


def make_task(
    bitext: Bitext,
    threads: int | None = None,
    max_tokens: int = methods.MAX_TOKENS,
    resources: Resources | None = None,
    align_on: str = "words",
    settings: AlignSettings | None = None,
    length_filter: LengthFilter | None = None,
) -> Task:
    """Return the task of aligning `bitext`. Of word|lemma|tag tokens, the words are aligned.

    With a `length_filter`, the caller logs the skipped pairs, and no pair needs to be usable.
    """
    settings = settings or AlignSettings(max_tokens=max_tokens, align_on=align_on)
    pair_filter = length_filter or LengthFilter(max_tokens)
    usable = pair_filter.find_usable_pairs(bitext)
    if length_filter is None:
        pair_filter.log_skipped_pairs()
        if not usable.any():
            raise FormatError(f"nothing to align: no pair has 1 to {max_tokens} tokens a side")
    defaults = Resources(bitext)
    resources = resources or defaults
    tokens = _select_token_form(defaults if align_on == "words" else resources, align_on)
    return Task(tokens, usable, resources, threads, settings)


def run_refiners(
    alignment: Alignment, task: Task, refiners: Sequence[str], needs_directions: bool = True
) -> Alignment:
    """Apply the named `refiners` in order. See `AlignmentRun` for `needs_directions`."""
    if not task.usable.all():
        alignment = mask_pairs(alignment, task.usable)
    for count, name in enumerate(refiners, 1):
        is_last = count == len(refiners)
        with show_progress(name):
            alignment = _run_refiner(alignment, task, name, needs_directions or not is_last)
    return alignment


def read_input_alignment(
    files: LinkFiles, bitext: Bitext, encoding: str | None = None, threads: int | None = None
) -> Alignment | None:
    """Return the links of `bitext` that `files` names, or None if it names no file."""
    if files.links is None:
        return None
    from mosesplugin.formats.links.reading import read_directions, read_links

    one_based, swap = files.one_based, files.swap_links
    if files.reverse_links is None:
        links = read_links(files.links, bitext, encoding, one_based=one_based, swap=swap)
        return Alignment.from_links(links, threads=threads)
    inputs = files.links, files.reverse_links, bitext, encoding, threads
    directions = read_directions(*inputs, one_based=one_based, swap_reverse=swap)
    return Alignment(directions, threads=threads)


def check_word_spacing(words: Bitext, is_checked: Sequence[bool] = ()) -> None:
    """Reject a side without spaces between its words. `is_checked` selects sides (default: all)."""
    hint = "split it with a word segmenter, or give align --pieces and --links-on pieces"
    for name, checked in zip(("source", "target"), is_checked or (True, True), strict=True):
        if checked:
            check_segmented(getattr(words, name), f"the {name} text", hint)


def _select_token_form(resources: Resources, align_on: str) -> Bitext:
    if align_on == "words":
        return resources.bitext
    attribute = methods.TOKEN_FORMS[align_on]
    return Bitext(getattr(resources.source, attribute), getattr(resources.target, attribute))


def _run_refiner(alignment: Alignment, task: Task, name: str, needs_directions: bool) -> Alignment:
    """Apply one refiner. If it returns bare links, it is also run on each direction alone, since
    heuristics read the directions, and symmetrized links do not determine them."""
    refiner = methods.REFINERS.load(name)

    def refine_direction(links: Links) -> Directions:
        result = refiner(replace(alignment, decided=links), task)
        return _validate_result(methods.REFINERS, name, result, task).directions

    result = refiner(alignment, task)
    refined = _validate_result(methods.REFINERS, name, result, task)
    if isinstance(result, Alignment):
        return refined
    if needs_directions:
        forward, reverse = map(refine_direction, alignment.directions)
        refined = replace(refined, directions=Directions(forward.forward, reverse.reverse))
    is_unchanged = np.array_equal(refined.links().keys(), alignment.links().sorted().keys())
    return replace(refined, posteriors=alignment.posteriors) if is_unchanged else refined


def _validate_result(registry: Registry, name: str, result: Any, task: Task) -> Alignment:
    """Return a method's `result` as an `Alignment`. A plugin may return bare links, and its
    positions are checked, since kernels have no bounds checks."""
    if registry.is_builtin(name):
        return result
    with registry.report_errors(name, "returned unusable links"):
        if not isinstance(result, Alignment):
            links = result if isinstance(result, Links) else Links.from_pairs(result)
            result = Alignment.from_links(links, threads=task.threads)
        candidates = result.posteriors and result.posteriors.links
        for links in (*result.directions, result.decided, candidates):
            if links is not None:
                _check_link_bounds(links, task.bitext)
    return mask_pairs(result, task.usable)


def _check_link_bounds(links: Links, bitext: Bitext) -> None:
    if len(links) != len(bitext):
        raise FormatError(f"{len(links)} rows for {len(bitext)} sentence pairs")
    pairs = links.sentence_numbers()
    for positions, text in (links.source, bitext.source), (links.target, bitext.target):
        outside = (positions < 0) | (positions >= text.lengths[pairs])
        if outside.any():
            raise FormatError(f"a link of pair {pairs[outside][0] + 1} is outside its sentence")
