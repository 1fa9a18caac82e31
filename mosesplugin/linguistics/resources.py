"""The linguistic resources of a corpus. Each is computed once, on first use."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.candidates import Candidates, read_candidates
from mosesplugin.formats.factors import is_annotated, select_surface
from mosesplugin.formats.links.reading import read_links
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.linguistics import apertium, taggers
from mosesplugin.linguistics.annotation import Annotation, unescape
from mosesplugin.linguistics.chunks import Chunks, find_chunks
from mosesplugin.linguistics.dictionary import Dictionary, induce_dictionary, read_dictionaries
from mosesplugin.linguistics.settings import ResourceSettings, split_origin
from mosesplugin.linguistics.word_classes import induce_annotation
from mosesplugin.linguistics.word_forms import fold
from mosesplugin.runtime.errors import InputError


class Resources:
    """Token indexes are those of the input corpus, and word ids those of `self.bitext`."""

    def __init__(self, bitext: Bitext, settings: ResourceSettings | None = None) -> None:
        self.settings = settings = settings or ResourceSettings()
        encoding, forward = settings.resource_encoding, settings.translator
        mode = forward and apertium.find_reverse_mode(split_origin(forward)[1])
        reverse = mode and f"apertium:{mode}"
        source_origin = _choose_origin(bitext.source, settings.source_annotation, forward)
        target_origin = _choose_origin(bitext.target, settings.target_annotation, reverse)
        self._source = _Side(bitext.source, "the source text", source_origin, encoding)
        self._target = _Side(bitext.target, "the target text", target_origin, encoding)
        self._induced: tuple[Links, Dictionary] | None = None

    @cached_property
    def bitext(self) -> Bitext:
        """The corpus as given, or its words alone if it is factored."""
        return Bitext(self._source.words, self._target.words)

    @property
    def source(self) -> Annotation:
        return self._source.annotation

    @property
    def target(self) -> Annotation:
        return self._target.annotation

    @cached_property
    def source_chunks(self) -> Chunks:
        return find_chunks(self.source, self.settings.source_chunk_rules)

    @cached_property
    def target_chunks(self) -> Chunks:
        return find_chunks(self.target, self.settings.target_chunk_rules)

    @cached_property
    def user_dictionary(self) -> Dictionary | None:
        """The user's dictionaries as one."""
        paths, encoding = self.settings.dictionaries, self.settings.resource_encoding
        return read_dictionaries(paths, self.source, self.target, encoding) if paths else None

    @cached_property
    def given_candidates(self) -> Candidates | None:
        """The translator's candidates, or those of the file of candidates, with folded phrases."""
        if self.settings.candidates:
            candidates = read_candidates(self.settings.candidates, self.bitext.source)
        elif self.settings.translator:
            _, mode = split_origin(self.settings.translator)
            tagged = self._source.tag_with_apertium(mode)
            candidates = apertium.generate_candidates(tagged, apertium.load_mode(mode))
        else:
            return None
        phrases, ids = Vocabulary.from_tokens(map(fold, map(unescape, candidates.phrases.words)))
        return replace(candidates, phrases=phrases, set_phrases=ids[candidates.set_phrases])

    @cached_property
    def statistics(self) -> tuple[Bitext, Links | None] | None:
        """The words of a larger corpus to count translations in, and its links if given."""
        paths, links = self.settings.statistics_corpus, self.settings.statistics_links
        if not paths:
            return None
        bitext = _read_corpus(paths, self.settings.resource_encoding)
        source = select_surface(bitext.source, paths[0])
        words = Bitext(source, select_surface(bitext.target, paths[-1]))
        return words, read_links(links, words) if links else None

    def get_dictionary(self, links: Links) -> Dictionary:
        """Return the user's dictionary, or else one induced from `links`."""
        if self.user_dictionary is not None:
            return self.user_dictionary
        if self._induced is None or self._induced[0] is not links:
            self._induced = links, induce_dictionary(links, self.source, self.target)
        return self._induced[1]


class _Side:
    """One language's `text`, which errors call `name`, and its annotation from `origin`."""

    def __init__(self, text: Text, name: str, origin: str, encoding: str | None) -> None:
        self._text, self._name, self._origin, self._encoding = text, name, origin, encoding
        self._tagged: dict[str, apertium.TaggedText] = {}

    @cached_property
    def words(self) -> Text:
        return select_surface(self._text, self._name)

    @cached_property
    def annotation(self) -> Annotation:
        match split_origin(self._origin):
            case "induced", _:
                return induce_annotation(self.words)
            case "factors", _:
                annotation = taggers.annotate_from_factors(self._text.get_factored(), self._name)
                return replace(annotation, words=self.words)
            case "spacy", model:
                return taggers.tag_with_spacy(self.words, model)
            case "fugashi", _:
                return taggers.tag_with_fugashi(self.words)
            case "apertium", mode:
                return self.tag_with_apertium(mode).to_annotation()
        return taggers.read_annotation(self.words, self._origin, self._encoding)

    def tag_with_apertium(self, mode: str) -> apertium.TaggedText:
        if mode not in self._tagged:
            self._tagged[mode] = apertium.tag_text(self.words, apertium.load_mode(mode))
        return self._tagged[mode]


def _read_corpus(paths: tuple[str, ...], encoding: str | None) -> Bitext:
    """Read `paths` as UTF-8 if they are valid, else in `encoding`. A pipe is read only once."""
    source, target = paths[0], paths[1] if len(paths) > 1 else None
    if encoding is not None and all(Path(path).is_file() for path in paths):
        with suppress(InputError):
            return read_bitext(source, target, threads=1)
    return read_bitext(source, target, encoding, threads=1)


def _choose_origin(text: Text, origin: str | None, translator: str | None) -> str:
    """Return `origin`, else the factors of `text`, else the `translator`, else statistics."""
    return origin or ("factors" if is_annotated(text.get_factored()) else translator or "induced")
