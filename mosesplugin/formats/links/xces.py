"""Writing XCES: a cesAlign file of links, and beside it a cesDoc file for each language."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.factors import BAR, is_annotated, select_factors
from mosesplugin.formats.settings import get_xces_document_paths
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import open_output
from mosesplugin.runtime.errors import FormatError

# The zero-based line numbers of aligned source and target sentences, and their probability.
Group = tuple[Sequence[int], Sequence[int], float]

_DECLARATION = '<?xml version="1.0" encoding="utf-8"?>'
_INVALID_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SIDE_NAMES = "the source text", "the target text"


def write_word_links(path: FilePath, bitext: Bitext, links: Links, outputs: ExitStack) -> None:
    """Write pair n as the sentences sn with the words wn.1, wn.2 and so on, counted from 1."""
    sentences = (f'<link xtargets="s{n};s{n}"/>' for n in range(1, len(bitext) + 1))
    rows = enumerate(links, 1)
    words = (f'<link xtargets="w{n}.{i + 1};w{n}.{j + 1}"/>' for n, row in rows for i, j in row)
    documents = map(_format_words, (bitext.source, bitext.target), _SIDE_NAMES)
    _write_files(path, {"s": sentences, "w": words}, documents, outputs)


def write_sentence_groups(
    path: FilePath,
    source: Sequence[str],
    target: Sequence[str],
    groups: Iterable[Group],
    outputs: ExitStack,
) -> None:
    """Write line n of `source` and of `target` as the sentence sn, counted from 1."""
    documents = ((escape(line, {"\r": "&#13;"}) for line in side) for side in (source, target))
    _write_files(path, {"s": map(_format_group, groups)}, documents, outputs)


def _format_group(group: Group) -> str:
    ids = ";".join(" ".join(f"s{line + 1}" for line in side) for side in group[:2])
    return f'<link xtargets="{ids}" certainty="{group[2]:.4f}"/>'


def _format_words(text: Text, name: str) -> Iterator[str]:
    """Yield each sentence as <w> elements, with lemmas and tags if `text` is factored."""
    if is_factored := is_annotated(text.get_factored()):
        text = select_factors(text.get_factored(), [0, 1, 2], name)

    def format_token(token: str) -> str:
        word, *factors = token.split(BAR) if is_factored else [token]
        attributes = map(" {}={}".format, ("lemma", "pos"), map(quoteattr, factors))
        return "".join(attributes) + ">" + escape(word, {"\r": "&#13;"}) + "</w>"

    for n, tokens in enumerate(text.map_words(format_token), 1):
        yield " ".join(f'<w id="w{n}.{k}"{token}' for k, token in enumerate(tokens, 1))


def _format_document(sentences: Iterable[str], name: str) -> Iterator[str]:
    yield from (_DECLARATION, '<cesDoc version="1.0"><text><body><p>')
    for n, sentence in enumerate(sentences, 1):
        if match := _INVALID_IN_XML.search(sentence):
            raise FormatError.at(name, n, f"XML cannot hold U+{ord(match[0]):04X}")
        yield f'<s id="s{n}">{sentence}</s>'
    yield "</p></body></text></cesDoc>"


def _write_files(
    path: FilePath,
    links: dict[str, Iterable[str]],
    sides: Iterable[Iterable[str]],
    stack: ExitStack,
) -> None:
    """Write the <link> elements `links`, by targType, and the sentences of both `sides`.

    The files are published when `stack` closes without an error, the cesAlign file last.
    """
    paths = get_xces_document_paths(path)
    names = "fromDoc={} toDoc={}".format(*(quoteattr(Path(file).name) for file in paths))
    groups = (chain([f'<linkGrp targType="{k}" {names}>'], links[k], ["</linkGrp>"]) for k in links)
    alignment = chain([_DECLARATION, '<cesAlign version="1.0">'], *groups, ["</cesAlign>"])
    contents = alignment, *map(_format_document, sides, _SIDE_NAMES)
    for file, lines in zip((path, *paths), contents, strict=True):
        stack.enter_context(open_output(file)).writelines(f"{line}\n".encode() for line in lines)
