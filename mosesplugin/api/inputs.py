"""The inputs of the public functions: text and links, each as a file or as lists.

A link is (source position, target position), counted from 0.
"""

from collections.abc import Iterable, Sequence
from os import PathLike, fspath
from typing import Any

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.bitext.cells import encode_cell
from mosesplugin.formats.links.link_file import LinkFile
from mosesplugin.formats.links.reading import check_links, read_link_file, read_links
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.formats.text import read_text
from mosesplugin.io.reading import FilePath, split_tokens
from mosesplugin.runtime.errors import SettingsError

Link = tuple[int, int]
Sentences = Iterable[Sequence[str]]
LinkLists = Iterable[Iterable[Link]]
TextInput = FilePath | Sentences
RawInput = FilePath | Iterable[str | Sequence[str]]
LinksInput = FilePath | LinkLists


def read_corpus(
    source: FilePath,
    target: FilePath | None = None,
    *,
    encoding: str | None = None,
    languages: Sequence[str] | None = None,
) -> tuple[list[list[str]], list[list[str]]]:
    """Read a parallel corpus as the commands do.

    Args:
        source: The source text, or one file that holds both sides.
        target: The target text.
        encoding: The files' encoding, if it is not UTF-8.
        languages: The two sides to take from a file that has named languages or columns.

    Returns:
        The source sentences and the target sentences, as lists of tokens.

    Example:
        >>> source, target = read_corpus("corpus.fr", "corpus.en")
    """
    bitext = as_bitext(source, target, encoding, languages)
    return list(bitext.source), list(bitext.target)


def as_text(text: TextInput, encoding: str | None = None) -> Text:
    if isinstance(text, str | PathLike):
        return read_text(text, encoding)
    return text if isinstance(text, Text) else Text.from_sentences(text)


def as_raw_text(text: RawInput, encoding: str | None = None) -> Text:
    """Return `text`, in which a string is one sentence even if it has line breaks."""
    if isinstance(text, str | PathLike):
        return as_text(text, encoding)
    return Text.from_sentences(
        split_tokens(encode_cell(line).decode()) if isinstance(line, str) else line for line in text
    )


def as_path_or_text(text: TextInput) -> str | Text:
    return fspath(text) if isinstance(text, str | PathLike) else as_text(text)


def as_corpus(
    source: TextInput,
    target: TextInput | None,
    encoding: str | None = None,
    languages: Sequence[str] | None = None,
) -> CorpusFiles | Bitext:
    """Return the corpus, unread if it is in files. With no `target`, `source` has both sides."""
    if isinstance(source, str | PathLike) and isinstance(target, str | PathLike | None):
        target = None if target is None else fspath(target)
        return CorpusFiles(fspath(source), target, encoding, languages)
    if target is None:
        raise SettingsError("the target sentences are missing: only a file can hold both sides")
    return Bitext(as_text(source, encoding), as_text(target, encoding))


def as_bitext(
    source: TextInput,
    target: TextInput | None,
    encoding: str | None = None,
    languages: Sequence[str] | None = None,
    threads: int | None = None,
) -> Bitext:
    corpus = as_corpus(source, target, encoding, languages)
    return corpus.read(threads) if isinstance(corpus, CorpusFiles) else corpus


def as_link_file(links: LinksInput, name: str, bitext: Bitext | None = None) -> LinkFile:
    """Return `links` unchecked. Messages call them `name`, unless they come from a file."""
    if isinstance(links, str | PathLike):
        return read_link_file(links, None, bitext)
    return LinkFile.from_links(as_links(links), name)


def as_links(links: LinksInput, bitext: Bitext | None = None) -> Links:
    """Return `links`, checked against `bitext` if there is one."""
    if isinstance(links, str | PathLike):
        return read_links(links, bitext)
    converted = links if isinstance(links, Links) else Links.from_pairs(links)
    return converted if bitext is None else check_links(converted, bitext, "the alignment")


def add_aliases(keywords: dict[str, Any], **aliases: Any) -> None:
    """Add to `keywords` each setting that the caller gave under another name."""
    for key, value in aliases.items():
        if value is not None and keywords.setdefault(key, value) != value:
            raise SettingsError(f"{key} is given twice, as {keywords[key]!r} and as {value!r}")
