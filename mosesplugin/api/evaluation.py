"""Scoring translations and files of links, and running experiments."""

import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mosesplugin.api.inputs import FilePath, TextInput, as_bitext, as_raw_text
from mosesplugin.corpus.text import are_tokens
from mosesplugin.evaluate.settings import LinkScoreSettings, ScoreSettings
from mosesplugin.io.transaction import open_transaction
from mosesplugin.pipeline import score
from mosesplugin.pipeline.score import LinkReport, NamedText, TranslationScores

if TYPE_CHECKING:
    from mosesplugin.pipeline.experiment.results import Results

Texts = TextInput | Iterable[TextInput]

_FILE_NAME = re.compile(r"[\w/\\~-]+|.*\.[a-z0-9]+", re.ASCII)


def score_translations(
    outputs: Texts | Mapping[str, Texts],
    references: Texts,
    settings: ScoreSettings | None = None,
    *,
    encoding: str | None = None,
    **keywords: Any,
) -> TranslationScores:
    """Score translations, and test each system against the first, as `mosesplugin score` does.

    A text is a file's path, a list of sentences as strings, or a list of token lists. Strings are
    paths if each one names a file or looks like a file's name, so give single words as lists.

    Args:
        outputs: One text, or a list with a text for each system, or a dictionary by the systems'
            names. In a dictionary, a list of texts stands for one system's tuning runs.
        references: One text, or a list with a text for each reference translation.
        settings: The metrics, and how they see the text. The default is BLEU, chrF and TER.
        encoding: The encoding of the files, if it is not UTF-8.
        **keywords: Fields of the settings. They override `settings`.

    Returns:
        The scores by system and metric. A system that has no name is named after its file, or
        else "system 1", "system 2" and so on.

    Example:
        >>> output, reference = ["the black cat sleeps ."], ["The black cat sleeps."]
        >>> round(score_translations({"mine": output}, [reference]).systems["mine"]["bleu"].score)
        100
    """
    settings = (settings or ScoreSettings()).changed(**keywords)

    read_file = score.make_reader(encoding)

    def read_texts(text: Any, name: str, role: str) -> list[NamedText]:
        return read_file(text, role) if _is_path(text) else [NamedText(name, as_raw_text(text))]

    if isinstance(outputs, Mapping):
        runs = {name: _split_texts(texts) for name, texts in outputs.items()}
    else:
        texts = _split_texts(outputs)
        paths = [text if _is_path(text) else f"system {n}" for n, text in enumerate(texts, 1)]
        names = score.make_system_names(paths)
        runs = {name: [text] for name, text in zip(names, texts, strict=True)}
    in_memory = (text for texts in runs.values() for text in texts if not _is_path(text) and text)
    sentence_count = next((len(text) for text in in_memory if isinstance(text[0], str)), None)
    texts = _split_texts(references, sentence_count)
    named = [each for text in texts for each in read_texts(text, "the reference", "ref")]
    systems = {name: [read_texts(text, name, "hyp")[0] for text in runs[name]] for name in runs}
    return score.score_outputs(systems, named, settings)


def score_link_files(
    links: FilePath,
    gold: FilePath,
    source: TextInput | None = None,
    target: TextInput | None = None,
    settings: LinkScoreSettings | None = None,
    **keywords: Any,
) -> LinkReport:
    """Score a file of links against a gold file, as `mosesplugin aer` does.

    Args:
        links: The file to score, as Pharaoh, A3 or NAACL.
        gold: The gold file, which may cover only the first pairs or scattered ones.
        source: The source sentences, or a file with both sides. The corpus adds further measures.
        target: The target sentences.
        settings: How the gold is read, and how much of it is left unscored.
        **keywords: Fields of the settings. They override `settings`.

    Example:
        >>> rate = score_link_files("links.align", "gold.align", skip_gold=100).overall.aer
    """
    settings = (settings or LinkScoreSettings()).changed(**keywords)
    bitext = None if source is None else as_bitext(source, target, settings.encoding)
    return score.score_link_file(links, gold, settings, bitext)


@open_transaction()
def run_experiment(
    file: FilePath, output: FilePath, *, threads: int | None = None, prune: bool = False
) -> "Results":
    """Train, tune, translate and score the systems of an experiment, as `experiment` does.

    Args:
        file: The experiment's TOML file.
        output: The directory for the stages, translations, results and report. Finished stages
            in it are reused.
        threads: The number of threads. The default is one for each processor.
        prune: Whether to delete the cached stages that this run did not use.

    Returns:
        The content of results.json.

    Example:
        >>> results = run_experiment("experiment.toml", "out")
        >>> bleu = {one.name: one.mean["bleu"].score for one in results.corpora[0].systems}
    """
    from mosesplugin.pipeline.experiment import run
    from mosesplugin.report.outputs import write_reports

    return run.run_experiment(Path(file), Path(output), threads, write_reports, prune)


def _is_path(text: object) -> bool:
    return isinstance(text, str | PathLike)


def _is_file_name(text: str) -> bool:
    return bool(_FILE_NAME.fullmatch(text)) or (len(text.encode()) < 256 and Path(text).is_file())


def _split_texts(value: Any, sentence_count: int | None = None) -> list[Any]:
    """Return `value` as a list of texts, whether it is one text or several.

    Lists of strings without spaces are one text's token lists, unless each has `sentence_count`
    strings, as lists of Chinese sentences would.
    """
    if _is_path(value):
        return [value]
    items: list[Any] = [item if _is_path(item) else list(item) for item in value]
    if all(isinstance(item, str) for item in items):
        return items if all(map(_is_file_name, items)) else [items]
    is_one = all(map(are_tokens, items)) and any(len(item) != sentence_count for item in items)
    return [items] if is_one else items
