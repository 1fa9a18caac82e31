"""The `sentences` job: from two documents to a sentence-aligned parallel text."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from mosesplugin.align.methods import NO_ENCODER, check_encoder
from mosesplugin.align.sentences.aligner import SentenceGroup, group_sentences
from mosesplugin.align.sentences.lattice import Document, find_sentence_lines
from mosesplugin.align.sentences.settings import SentenceSettings
from mosesplugin.formats.links.xces import write_sentence_groups
from mosesplugin.formats.settings import get_xces_document_paths
from mosesplugin.formats.text import read_text
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import open_output
from mosesplugin.runtime.errors import FormatError, Setting, SettingsError
from mosesplugin.runtime.progress import log


def read_document(path: FilePath, encoding: str | None) -> list[str]:
    return list(map(" ".join, read_text(path, encoding)))


def align_documents(
    source: Sequence[str], target: Sequence[str], settings: SentenceSettings
) -> list[SentenceGroup]:
    """Return groups that partition the lines. A blank line or paragraph marker is a group alone."""
    numbers, ends_paragraph = zip(*map(find_sentence_lines, (source, target)), strict=True)
    for name, line_numbers in zip(("source", "target"), numbers, strict=True):
        if not line_numbers:
            raise FormatError(f"the {name} document has no sentence")
    first, second = [source[n] for n in numbers[0]], [target[n] for n in numbers[1]]
    similarity = None
    if settings.encoder not in (None, NO_ENCODER):
        check_encoder(encoder := str(settings.encoder))
        from mosesplugin.align.sentences.encoder import EmbeddingScorer, compute_sentence_vectors

        vectors = (compute_sentence_vectors(encoder, s, settings.threads) for s in (first, second))
        similarity = EmbeddingScorer(*vectors)
    documents = list(map(Document.from_sentences, (first, second), ends_paragraph))
    groups = [
        SentenceGroup(tuple(numbers[0][i] for i in left), tuple(numbers[1][j] for j in right), p)
        for left, right, p in group_sentences(documents[0], documents[1], similarity)
    ]
    return list(_add_other_lines(groups, len(source), len(target)))


def align_document_files(
    source: FilePath,
    target: FilePath,
    outputs: Sequence[str],
    groups_file: str | None,
    settings: SentenceSettings,
    xces_file: str | None = None,
) -> None:
    """`outputs` are a file for each side, one for `source ||| target` lines, or none."""
    if len(outputs) > 2 or [*outputs, groups_file].count("-") > 1:
        raise SettingsError("give one output or two, and at most one file to standard output")
    xces_files = [xces_file, *get_xces_document_paths(xces_file)] if xces_file else []
    check_paths([source, target], [*outputs, groups_file, *xces_files])
    first, second = (read_document(path, settings.encoding) for path in (source, target))
    groups = align_documents(first, second, settings)
    paired = [group for group in groups if group.source and group.target]
    kept = [group for group in paired if group.probability >= settings.min_probability]
    if not kept:
        cause = f"{source} and {target} do not seem to be translations of each other: "
        threshold = Setting("min_probability", settings.min_probability)
        raise FormatError(cause, "no pair of sentences reaches ", threshold)
    log.info("kept %d pairs, and left out %d doubtful ones", len(kept), len(paired) - len(kept))
    columns = [
        [" ".join(first[i] for i in group.source) for group in kept],
        [" ".join(second[j] for j in group.target) for group in kept],
    ]
    if len(outputs) == 1:
        if any("|||" in line for column in columns for line in column):
            raise FormatError("a sentence contains |||, so give each side a file")
        columns = [list(map("{} ||| {}".format, *columns))]
    files = dict(zip(outputs, columns, strict=False))
    if groups_file:
        files[groups_file] = [f"{list(group.source)}:{list(group.target)}" for group in groups]
    with ExitStack() as stack:
        if xces_file:
            write_sentence_groups(xces_file, first, second, groups, stack)
        for path, lines in files.items():
            stack.enter_context(open_output(path)).writelines(f"{one}\n".encode() for one in lines)


def _add_other_lines(
    groups: list[SentenceGroup], source_count: int, target_count: int
) -> Iterator[SentenceGroup]:
    """Insert each line that is in no group before the first group that starts after it."""
    blank = [
        deque(sorted(set(range(source_count)) - {i for group in groups for i in group.source})),
        deque(sorted(set(range(target_count)) - {j for group in groups for j in group.target})),
    ]
    for group in [*groups, SentenceGroup((source_count,), (target_count,), 0.0)]:
        while blank[0] and group.source and blank[0][0] < group.source[0]:
            yield SentenceGroup((blank[0].popleft(),), (), 1.0)
        while blank[1] and group.target and blank[1][0] < group.target[0]:
            yield SentenceGroup((), (blank[1].popleft(),), 1.0)
        if group.source != (source_count,):
            yield group
