"""The `align` job: read and segment corpus files, run the aligner, and write its outputs.

With a saved model, a single input file is aligned in batches as it arrives. When training, links
are written block by block if the outputs allow it.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import IO

from mosesplugin.align.aligner import (
    AlignmentResult,
    AlignmentRun,
    check_word_spacing,
    read_input_alignment,
)
from mosesplugin.align.alignment import Alignment, LengthFilter, Posteriors
from mosesplugin.align.encoder.selection import needs_calibration
from mosesplugin.align.methods import LINK_THRESHOLD
from mosesplugin.align.saved_model import read_segmented_model, write_segmented_model
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.links.a3 import format_a3
from mosesplugin.formats.links.pharaoh import format_pharaoh
from mosesplugin.formats.links.xces import write_word_links
from mosesplugin.formats.parallel import stream_bitexts
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.formats.text import format_text
from mosesplugin.io.paths import check_paths
from mosesplugin.io.transaction import get_transaction
from mosesplugin.io.writing import is_output_stream, open_output
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.tokenization import segmentation
from mosesplugin.linguistics.tokenization.segmentation import Segmentation
from mosesplugin.pipeline.cache_keys import create_checkpoint
from mosesplugin.pipeline.settings import AlignJob, LinkOutputs
from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.progress import log

_FORMATS_WITH_TEXT = "a3", "xces"
_SIDES = "source", "target"
_SCORE_OUTPUTS = "scores", "decisions"

# Each output's stream and content: a side, a direction, one of `_SCORE_OUTPUTS`, or None for
# symmetrized links.
_Streams = list[tuple[IO[bytes], str | None]]


def align_files(corpus: CorpusFiles, job: AlignJob, threads: int | None = None) -> None:
    """Align `corpus`, and write the outputs and the model that `job` names."""
    files, outputs, settings = job.models, job.outputs, job.align
    resources = *job.link_files.paths, *job.text.list_files(), *settings.files()
    check_paths([*corpus.paths, *map(str, resources)], [*outputs.paths, files.save_model])
    check_paths([files.model], outputs.paths)
    if files.save_model:  # It may be the same file as `files.model`.
        get_transaction().allow_update(files.save_model)
    model, saved = read_segmented_model(files.model) if files.model else (None, None)
    if model is None:
        sides = segmentation.create_segmentations(job.text, 2)
    else:
        name = f"the model {files.model}"
        sides = segmentation.resolve_model_segmentations(job.text, saved, name)
    _check_segmentation(sides, job)
    make_run = partial(
        AlignmentRun,
        settings=settings,
        threads=threads,
        model=model,
        continue_training=files.continue_training,
        links_on_subwords=outputs.links_on == "pieces",
        needs_directions=outputs.needs_directions,
    )
    needs_corpus = files.continue_training or settings.needs_corpus or corpus.target is not None
    needs_corpus = needs_corpus or outputs.format in _FORMATS_WITH_TEXT or bool(outputs.decisions)
    if not needs_calibration(settings, model) and model is not None and not needs_corpus:
        _write_results(_align_batches(corpus, job, sides, make_run), sides, outputs, flush=True)
        return
    raw = corpus.read(threads, _find_unsegmented_sides(sides, job))
    words, sides = segmentation.segment_texts([raw.source, raw.target], sides, job.text, threads)
    bitext = Bitext(*words)
    _check_linked_words(bitext, outputs)
    checkpoint = None if is_output_stream(outputs.output) else create_checkpoint(outputs.output)
    links = read_input_alignment(job.link_files, bitext, corpus.encoding, threads)
    run = make_run(bitext, input_alignment=links, sides=sides, checkpoint=checkpoint)
    if run.can_stream and _can_stream_outputs(outputs):
        directions = [direction for _, direction in _list_link_files(outputs)]
        with run.stream(partial(_format_block, outputs, directions)) as (trained, blocks):
            if files.save_model:
                write_segmented_model(files.save_model, trained.get(), saved or sides)
            _write_blocks(blocks, run.bitext, sides, outputs)
    else:
        result = run.collect()
        if files.save_model and result.model:
            write_segmented_model(files.save_model, result.model, saved or sides)
        _write_results([result], sides, outputs)
    if checkpoint:
        checkpoint.remove()


def select_links(alignment: Alignment, direction: str | None, outputs: LinkOutputs) -> Links:
    """Return the links of one `direction`, or if that is None, those that `outputs` selects."""
    if direction is not None:
        return getattr(alignment.directions, direction)
    if outputs.threshold is None:
        return alignment.links(outputs.symmetrization)
    if alignment.posteriors is None:
        raise _make_probabilities_error(Setting("threshold"))
    return alignment.posteriors.select_links(outputs.threshold)


def _align_batches(
    corpus: CorpusFiles,
    job: AlignJob,
    sides: Sequence[Segmentation],
    make_run: Callable[..., AlignmentRun],
) -> Iterator[AlignmentResult]:
    """Yield the result for each batch of lines of `corpus.source`, as soon as it is read."""
    length_filter = LengthFilter(job.align.max_tokens)
    is_unsegmented = _find_unsegmented_sides(sides, job)
    for raw in stream_bitexts(corpus.source, corpus.encoding, corpus.languages, is_unsegmented):
        bitext = Bitext(sides[0].split_words(raw.source), sides[1].split_words(raw.target))
        if not length_filter.pair_count:
            _check_linked_words(bitext, job.outputs)
        yield make_run(bitext, sides=sides, length_filter=length_filter).collect()
    length_filter.log_skipped_pairs()


def _find_unsegmented_sides(sides: Sequence[Segmentation], job: AlignJob) -> list[bool]:
    """Return for each side whether it is about to be tokenized or split into subwords."""
    flags = segmentation.get_subword_flags(sides, job.text)
    return [bool(side.language) or flag for side, flag in zip(sides, flags, strict=True)]


def _check_segmentation(sides: Sequence[Segmentation], job: AlignJob) -> None:
    outputs, has_subwords = job.outputs, any(segmentation.get_subword_flags(sides, job.text))
    segmentation.check_subword_outputs(outputs.save_pieces, sides, job.text)
    links_on_subwords = outputs.links_on == "pieces"
    if links_on_subwords and not has_subwords:
        raise SettingsError(Setting("links_on", "pieces"), " needs ", Setting("pieces"))
    if has_subwords and (job.link_files.links or job.align.align_on != "words"):
        other = Setting("links" if job.link_files.links else "align_on")
        raise SettingsError("subwords are incompatible with ", other)
    changes_tokens = links_on_subwords or any(side.language for side in sides)
    if changes_tokens and not outputs.tokens and outputs.format not in _FORMATS_WITH_TEXT:
        log.warning("the links count other tokens than the input's; --tokens writes them")


def _check_linked_words(bitext: Bitext, outputs: LinkOutputs) -> None:
    """Links that index words need spaced text, even on a side that is aligned as subwords."""
    if outputs.links_on == "words":
        check_word_spacing(Resources(bitext).bitext)


def _can_stream_outputs(outputs: LinkOutputs) -> bool:
    # On a terminal, the links would be interleaved with the progress bar.
    is_terminal = "-" in outputs.paths and sys.stdout and sys.stdout.isatty()
    has_scores = outputs.scores or outputs.decisions
    return not (has_scores or outputs.format in _FORMATS_WITH_TEXT or is_terminal)


def _list_link_files(outputs: LinkOutputs) -> list[tuple[str, str | None]]:
    """Return the path and direction of each output that has a line of links for each pair."""
    main = None if outputs.format == "xces" else outputs.output
    files = (main, outputs.direction), (outputs.forward, "forward"), (outputs.reverse, "reverse")
    return [(path, direction) for path, direction in files if path]


def _open_outputs(
    outputs: LinkOutputs, sides: Sequence[Segmentation], stack: ExitStack
) -> _Streams:
    """Save the subword models, and open the files of tokens, links and scores, in this order."""
    segmentation.save_subword_models(outputs.save_pieces, sides, stack)
    files = [*zip(outputs.tokens, _SIDES, strict=False), *_list_link_files(outputs)]
    files += [(getattr(outputs, name), name) for name in _SCORE_OUTPUTS]
    return [(stack.enter_context(open_output(path)), content) for path, content in files if path]


def _write_results(
    results: Iterable[AlignmentResult],
    sides: Sequence[Segmentation],
    outputs: LinkOutputs,
    flush: bool = False,
) -> None:
    """Write consecutive `results`. With `flush`, each is flushed before the next is computed."""
    with ExitStack() as stack:
        streams = _open_outputs(outputs, sides, stack)
        for result in results:
            if outputs.format == "xces":  # There is only one result then.
                links = select_links(result.alignment, outputs.direction, outputs)
                write_word_links(outputs.output, result.bitext, links, stack)
            has_scores = outputs.scores or outputs.decisions
            score_lines = _format_scores(result, is_batch=flush) if has_scores else {}
            for stream, content in streams:
                stream.writelines(
                    score_lines.get(content) or _format_result(result, content, outputs)
                )
                if flush:
                    stream.flush()


def _write_blocks(
    blocks: Iterable[list[bytes]],
    bitext: Bitext,
    sides: Sequence[Segmentation],
    outputs: LinkOutputs,
) -> None:
    """Write the tokens of `bitext`, and then the `blocks` that `_format_block` returned."""
    with ExitStack() as stack:
        link_streams = []
        for stream, content in _open_outputs(outputs, sides, stack):
            if content in _SIDES:
                stream.writelines(format_text(getattr(bitext, content)))
            else:
                link_streams.append(stream)
        for block in blocks:
            for stream, lines in zip(link_streams, block, strict=True):
                stream.write(lines)


def _format_scores(result: AlignmentResult, is_batch: bool) -> dict[str | None, list[bytes]]:
    """Return the lines of the `_SCORE_OUTPUTS`. A batch of a stream has no threshold."""
    if (scores := result.score_pairs()) is None:
        raise _make_probabilities_error(Setting("scores"))
    lines = {"scores": "".join(f"{score:.4f}\n" for score in scores.tolist())}
    if not is_batch:
        threshold = result.calibrate_threshold(scores)
        is_kept = scores.round(4) >= threshold
        message = "the calibrated threshold is %.4f: %d of %d pairs score lower"
        log.info(message, threshold, (~is_kept).sum(), len(scores))
        lines["decisions"] = "".join("1\n" if kept else "0\n" for kept in is_kept.tolist())
    return {content: [text.encode()] for content, text in lines.items()}


def _format_result(
    result: AlignmentResult, content: str | None, outputs: LinkOutputs
) -> Iterable[bytes | memoryview]:
    """Return the lines of the output with this `content`."""
    bitext = result.bitext
    if content in _SIDES:
        return format_text(getattr(bitext, content))
    links = select_links(result.alignment, content, outputs)
    if outputs.format != "a3":
        return _format_links(links, result.alignment.posteriors, outputs)
    if content == "reverse":
        return format_a3(bitext.swapped(), links.swapped())
    return format_a3(bitext, links)


def _format_block(
    outputs: LinkOutputs, directions: list[str | None], posteriors: Posteriors
) -> list[bytes]:
    """Return one block's lines for each of the link files, which have these `directions`."""
    if any(directions) or outputs.symmetrization:
        alignment = Alignment.from_posteriors(posteriors, threads=1)
        link_sets = [select_links(alignment, direction, outputs) for direction in directions]
    else:  # This avoids computing the two directions.
        threshold = LINK_THRESHOLD if outputs.threshold is None else outputs.threshold
        link_sets = [posteriors.select_links(threshold)]
    return [b"".join(_format_links(links, posteriors, outputs)) for links in link_sets]


def _format_links(
    links: Links, posteriors: Posteriors | None, outputs: LinkOutputs
) -> Iterable[memoryview]:
    if outputs.format != "probabilities":
        return format_pharaoh(links)
    if posteriors is None:
        raise _make_probabilities_error(Setting("format", "probabilities"))
    return format_pharaoh(links, posteriors.lookup_probabilities(links))


def _make_probabilities_error(setting: Setting) -> SettingsError:
    return SettingsError("this method gives no probabilities for ", setting)
