"""Reading an XCES cesAlign file as a corpus: sentence link n is pair n.

The file names a document for each language: cesDoc, cesAna, or their OPUS and TEI variants. These
are searched only in the directory of the cesAlign file, and in OPUS's zip archives there.
"""

import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import lru_cache
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from mosesplugin.corpus.text import AnnotatedText, Text
from mosesplugin.formats.bitext.cells import Pair, split_batches
from mosesplugin.formats.factors import BAR, ESCAPED_BAR, is_annotated
from mosesplugin.formats.languages import Languages, choose_language_tags, parse_column_name
from mosesplugin.io.reading import (
    BLOCK_BYTES,
    FilePath,
    check_expansion,
    decode_chunks,
    is_input_stream,
    read_bytes,
)
from mosesplugin.io.xml import MalformedXmlError, XmlReader
from mosesplugin.runtime.errors import FormatError, format_excerpt, format_path
from mosesplugin.runtime.progress import log

_PUNCTUATION = "c", "pc"
_TOKENS = "w", "tok", *_PUNCTUATION
# The attributes or elements that hold a token's lemma and its tag, by priority.
_LEMMAS = "lemma", "lem", "base"
_TAGS = "upos", "msd", "ana", "tree", "pos", "hun", "xpos", "ctag"
# Character formatting may occur inside a word. Any other tag ends the word.
_INSIDE_WORDS = "hi", "i", "b", "u", "em"
_WORD = re.compile(r"[^ \t\r\n]+")

# OPUS keeps a document en/a.xml.gz as CORPUS/xml/en/a.xml, in an archive for each language.
_OPUS_DIRECTORIES = "xml", "parsed", "raw"
_ZIP_ERRORS = OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error

_Release = tuple[str, ...]  # A corpus' name and its version, as far as they are known.
_Member = tuple[zipfile.ZipFile, zipfile.ZipInfo]

# The `targType` of links that join something smaller or larger than sentences.
_NOT_SENTENCES = "w", "word", "tok", "p", "par", "div"
_DOCUMENT_KEYS = "fromDoc", "toDoc"
_CACHED_DOCUMENTS = 8
# Links may use each token about this often; otherwise a small file could exhaust the memory.
_MAX_REUSE, _UNCHECKED_TOKENS = 20, 1 << 20


class _Token(NamedTuple):
    """`lemma` and `tag` are empty where the document has none."""

    word: str
    lemma: str = ""
    tag: str = ""


class _Document(XmlReader):
    """After `parse`, the element `id` has `tokens[spans[id]]`. Unmarked text is split at spaces."""

    def __init__(self, path: FilePath) -> None:
        super().__init__(path)
        self.tokens: list[_Token] = []
        self.spans: dict[str, slice] = {}
        self.syntax_error = ""  # If set, `spans` has only the elements that ended before it.
        self._starts: list[tuple[str | None, int]] = []
        self._text: list[str] = []
        # Inside a token: its depth, and its attributes and analyses, the chosen analysis first.
        self._token_depth: int | None = None
        self._analyses: list[dict[str, str]] = []
        self._analysis: dict[str, str] = {}

    def handle_start(self, name: str, attributes: dict[str, str]) -> None:
        if self._token_depth is not None:
            self._start_in_token(name, attributes)
            return
        if name not in _INSIDE_WORDS:
            self._add_unmarked_words()
        # A sentence in cesAna has no id, and refers to one by `from`.
        element_id = attributes.get("id") or attributes.get("xml:id") or attributes.get("from")
        self._starts.append((None if name in _TOKENS else element_id, len(self.tokens)))
        if name in _TOKENS:
            self._token_depth, self._analysis = len(self.ancestors), attributes
            self._analyses = [attributes]
            if name in _PUNCTUATION or attributes.get("type", "").upper() == "PUNCT":
                attributes["upos"] = "PUNCT"

    def handle_end(self, name: str) -> None:
        if self._token_depth is not None and len(self.ancestors) > self._token_depth:
            return
        if self._token_depth is not None:
            self._add_token()
        elif name not in _INSIDE_WORDS:
            self._add_unmarked_words()
        element_id, first = self._starts.pop()
        if element_id:
            self.spans.setdefault(element_id, slice(first, len(self.tokens)))

    def handle_text(self, text: str) -> None:
        field = self.ancestors[-1]
        if self._token_depth is None or field in (*_TOKENS, *_INSIDE_WORDS, "orth"):
            self._text.append(text)
        else:
            self._analysis[field] = self._analysis.get(field, "") + text

    def _start_in_token(self, name: str, attributes: dict[str, str]) -> None:
        """cesAna lists a token's possible analyses as <lex>, and the chosen one as <disamb>."""
        if name in ("disamb", "lex"):
            self._analysis = {}
            is_chosen = name == "disamb" or attributes.get("disamb") == "1"
            self._analyses.insert(1 if is_chosen else len(self._analyses), self._analysis)

    def _add_token(self) -> None:
        if word := _join_words("".join(self._text)):
            tag = self._get_annotation(_TAGS).removeprefix("#").removeprefix("mte:")
            self.tokens.append(_Token(word, self._get_annotation(_LEMMAS), tag))
        self._text, self._token_depth = [], None

    def _get_annotation(self, names: tuple[str, ...]) -> str:
        values = (analysis.get(name, "") for analysis in self._analyses[:2] for name in names)
        return next(filter(None, map(_join_words, values)), "")

    def _add_unmarked_words(self) -> None:
        self.tokens += map(_Token, _WORD.findall("".join(self._text)))
        self._text = []


def _join_words(text: str) -> str:
    """Return `text` as one token, with underscores between its words."""
    return "_".join(_WORD.findall(text))


class _DocumentStore:
    """The documents beside the cesAlign file `alignment` or, for a pipe, in the working directory.
    Archives stay open until `stack` closes."""

    def __init__(self, alignment: FilePath, encoding: str | None, stack: ExitStack) -> None:
        self._directory = Path() if is_input_stream(alignment) else Path(alignment).parent
        self._encoding, self._stack = encoding, stack
        self._release = _parse_release(Path(alignment).name)
        self._roots: list[tuple[_Release, Path]] = [((), self._directory)]
        for name in _OPUS_DIRECTORIES:
            self._roots.append(((), self._directory / name))
            self._roots += [
                ((root.parent.name,), root) for root in self._directory.glob(f"*/{name}")
            ]
        self._members: dict[str, dict[str, dict[_Release, _Member]]] = {}

    def read(self, name: str) -> _Document:
        """Return the document `name`. Raises LookupError if it is unavailable."""
        relative = PurePosixPath(name)
        if relative.is_absolute() or ".." in relative.parts or "://" in name or not relative.parts:
            cause = "is outside this file's directory, and is not opened"
            raise LookupError(f"the document {format_excerpt(name)} {cause}")
        path, chunks = self._find(name.removesuffix(".gz"), relative.parts[0])
        start, rest = decode_chunks(chunks, path, self._encoding)
        document = _Document(path)
        try:
            document.parse(chain([start.lstrip()], rest))
        except MalformedXmlError as error:
            document.syntax_error = str(error)
        return document

    def _find(self, name: str, language: str) -> tuple[FilePath, Iterator[bytes]]:
        """Return the path and content of `name` in the links' release: ids differ in others."""
        files: dict[_Release, tuple[Path, Iterator[bytes]]] = {}
        for release, root in self._roots:
            for path in filter(os.path.isfile, [root / name, root / f"{name}.gz"]):
                files.setdefault(release, (path, read_bytes(path)))
        unpacked = list(files)
        for release, (archive, member) in self._index_archives(language).get(name, {}).items():
            path = Path(str(archive.filename), member.filename)
            files.setdefault(release, (path, _read_zip_member(archive, member, path)))
        if self._release in files:
            return files[self._release]
        if not files:
            hint = "put it in this file's directory, or there in OPUS's archive for its language"
            raise LookupError(f"cannot find the document {format_excerpt(name)}; {hint}")
        usable = [other for other in files if _are_compatible(other, self._release)] or unpacked
        if not usable or not all(_are_compatible(other, max(usable, key=len)) for other in usable):
            paths = " or ".join(str(path) for path, _ in files.values())
            raise LookupError(f"cannot tell that {paths} is of the release of these links")
        self._release = max(self._release, usable[0], key=len)
        return files[usable[0]]

    def _index_archives(self, language: str) -> dict[str, dict[_Release, _Member]]:
        """Return the members of en.zip and of archives such as Books_latest_xml_en.zip, by their
        paths from the `language` directory on, and then by release."""
        if language not in self._members:
            members = self._members[language] = {}
            for path in sorted(self._directory.glob("*.zip")):
                if f"_{path.stem}".endswith(f"_{language}"):
                    try:
                        archive = self._stack.enter_context(zipfile.ZipFile(path))
                    except _ZIP_ERRORS as error:
                        raise FormatError(f"cannot read {path}: {error}") from None
                    release = _parse_release(path.name)
                    for member in archive.infolist():
                        tail = f"/{member.filename}".partition(f"/{language}/")[2]
                        members.setdefault(f"{language}/{tail}", {})[release] = archive, member
        return self._members[language]


def _parse_release(file_name: str) -> _Release:
    """Return ("Books", "v1") for OPUS's Books_v1_xml_en-fr.xml.gz or Books_v1_raw_en.zip."""
    match = re.match("(.+?)_([^_]+)_(?:xml|parsed|raw)_", file_name)
    return match.groups() if match else ()


def _are_compatible(first: _Release, second: _Release) -> bool:
    return first[: len(second)] == second[: len(first)]


def _read_zip_member(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path
) -> Iterator[bytes]:
    check_expansion(path, member.compress_size, member.file_size)
    try:
        with archive.open(member) as stream:
            yield from iter(lambda: stream.read(BLOCK_BYTES), b"")
    except _ZIP_ERRORS as error:
        raise FormatError(f"cannot read {path}: {error}") from None


class AnnotatedPairs(list[Pair]):
    """Pairs whose sides, once parsed, need `split_annotation`."""


def split_annotation(text: Text) -> Text:
    """Return the words of a side that was read as word|lemma|tag, with its factors attached."""
    if not is_annotated(text):
        return text
    words = text.map_words(lambda token: token.partition(BAR)[0].replace(ESCAPED_BAR, BAR))
    return AnnotatedText(words.vocabulary, words.tokens, words.offsets, text)


def parse_xces_pairs(
    chunks: Iterable[str], path: FilePath, encoding: str | None, languages: Languages
) -> Iterator[list[Pair]]:
    reader = _AlignmentReader(path)
    reader.parse(chunks)
    if not reader.links:
        return
    tags = list(dict.fromkeys(tag for link in reader.links for tag in link.documents))
    tags = choose_language_tags(tags, languages, path)
    links = [link for link in reader.links if all(tag in link.documents for tag in tags)]
    if not links:
        raise FormatError(f"{format_path(path)} has no link between {' and '.join(tags)}")
    with ExitStack() as stack:
        store = _DocumentStore(path, encoding, stack)
        source, target = (_SideReader(tag, path, store).read_lines(links) for tag in tags)
    for sources, targets in zip(split_batches(source), split_batches(target), strict=True):
        yield AnnotatedPairs(zip(sources, targets, strict=True))


class _Link(NamedTuple):
    """`documents` maps each language to its document's name and its index in `xtargets`."""

    line: int
    documents: dict[str, tuple[str, int]]
    xtargets: str


class _SideReader:
    """Reads the sentences of one `language` from its documents."""

    def __init__(self, language: str, path: FilePath, store: _DocumentStore) -> None:
        self._language, self._path = language, path
        self._read = lru_cache(_CACHED_DOCUMENTS)(store.read)
        self._seen: set[str] = set()
        self._available = self._token_count = 0
        self._unreadable: Counter[str] = Counter()  # Links without text, by the parser's message.

    def read_lines(self, links: Sequence[_Link]) -> list[bytes]:
        """Return a line for each link: word|lemma|tag if most tokens have a lemma or a tag."""
        plain, factored, annotated_count = [], [], 0
        for link in links:
            try:
                tokens = self._read_tokens(link)
            except LookupError as error:
                raise FormatError.at(self._path, link.line, str(error)) from None
            annotated_count += sum(bool(token.lemma or token.tag) for token in tokens)
            plain.append(" ".join(token.word for token in tokens).encode())
            factored.append(" ".join(map(_format_factors, tokens)).encode())
        for cause, count in self._unreadable.items():
            if not self._token_count:
                raise FormatError(cause)
            log.warning("%s; %d pairs have an empty side for its remaining text", cause, count)
        return factored if 2 * annotated_count > self._token_count else plain

    def _read_tokens(self, link: _Link) -> list[_Token]:
        name, index = link.documents[self._language]
        tokens: list[_Token] = []
        for sentence_id in link.xtargets.split(";")[index].split():
            document = self._read(name)
            if name not in self._seen:
                self._seen.add(name)
                self._available += len(document.tokens)
            if sentence_id not in document.spans:
                if not document.syntax_error:
                    cause = f"has no sentence with the id {format_excerpt(sentence_id)}"
                    raise LookupError(f"{format_excerpt(name)} {cause}")
                self._unreadable[document.syntax_error] += 1
                return []
            tokens += document.tokens[document.spans[sentence_id]]
            if self._token_count + len(tokens) > max(
                _UNCHECKED_TOKENS, _MAX_REUSE * self._available
            ):
                raise LookupError(f"the links use the same text over {_MAX_REUSE} times")
        self._token_count += len(tokens)
        return tokens


def _format_factors(token: _Token) -> str:
    factors = token.word, token.lemma or token.word, token.tag or "X"
    return BAR.join(factor.replace(BAR, ESCAPED_BAR) for factor in factors)


class _AlignmentReader(XmlReader):
    """The documents are named by fromDoc and toDoc on a link or around it, or else by the
    <translation> elements of the header."""

    def __init__(self, path: FilePath) -> None:
        super().__init__(path)
        self.links: list[_Link] = []
        self._inherited: list[dict[str, str]] = [{}]
        self._translations: dict[str, str] = {}
        self._documents: dict[tuple[str, ...], dict[str, tuple[str, int]]] = {}

    def handle_start(self, name: str, attributes: dict[str, str]) -> None:
        if not self.ancestors and name != "cesAlign":
            cause = f"<{name}> is one language's text; give the cesAlign file that links it"
            raise self.create_error(cause)
        local = {key: attributes[key] for key in (*_DOCUMENT_KEYS, "targType") if key in attributes}
        self._inherited.append(scope := self._inherited[-1] | local)
        if name == "translation":
            self._translations[attributes.get("trans.loc", "")] = attributes.get("lang", "")
        elif name == "link" and scope.get("targType", "").lower() not in _NOT_SENTENCES:
            names = tuple(scope[key] for key in _DOCUMENT_KEYS if key in scope)
            self._add_link(attributes.get("xtargets", ""), names or tuple(self._translations))

    def handle_end(self, name: str) -> None:
        self._inherited.pop()

    def _add_link(self, xtargets: str, names: tuple[str, ...]) -> None:
        if len(names) < 2 or not all(names):
            raise self.create_error("a <link> needs fromDoc and toDoc, on it or on an ancestor")
        if xtargets.count(";") + 1 != len(names):
            raise self.create_error('a <link> needs ids in each document: xtargets="s1 s2;s1"')
        if names not in self._documents:
            tags = [self._translations.get(name) or _infer_language(name, names) for name in names]
            if not all(tags) or len(set(tags)) < len(tags):
                tags = ["source", "target"] if len(names) == 2 else list(names)
            self._documents[names] = {tag: (names[n], n) for n, tag in enumerate(tags)}
        self.links.append(_Link(self.line_number, self._documents[names], xtargets))


def _infer_language(name: str, names: Sequence[str]) -> str:
    """Return the directory, as in OPUS's en/a.xml, or else the language code, as in a.en.xml, by
    which `name` differs from the other `names`. Returns "" if there is neither."""
    others = [other for other in names if other != name]
    directory, slash, _ = name.partition("/")
    if slash and not any(other.startswith(directory + slash) for other in others):
        return directory
    shared = re.split("[/._-]", "/".join(others))
    parts = (part for part in re.split("[/._-]", name) if part not in shared)
    return next((part for part in parts if parse_column_name(part).language), "")
