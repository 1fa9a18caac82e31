"""The settings of linguistic resources and of `annotate`. Quick to import."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Self

from mosesplugin.runtime.errors import FileAccessError, Setting, SettingsError
from mosesplugin.runtime.settings import Settings, require_one_of, setting

ANNOTATIONS = "induced, factors, spacy:MODEL, fugashi, apertium:MODE, or a factored or CoNLL-U file"
_RULE_KEYS = "source_chunk_rules", "target_chunk_rules", "source_merge_rules", "target_merge_rules"
_PATH_KEYS = *_RULE_KEYS, "candidates", "statistics_links", "combiner"
_LIST_KEYS = ("dictionaries", "statistics_corpus")


def _check_not_empty(text: str) -> None:
    if not text:
        raise SettingsError("must be a name or a path, not ''")


Name = Annotated[str, _check_not_empty]


@dataclass(frozen=True)
class ResourceSettings(Settings):
    """The linguistic resources that methods may draw on. Each has a default that needs no file.

    Attributes:
        source_annotation: Where the source's lemmas and tags come from: "induced", "factors",
            "spacy:MODEL", "fugashi", "apertium:MODE", or a factored or CoNLL-U file.
        target_annotation: The same for the target.
        source_chunk_rules: A file of chunk rules for the source, in place of its tag set's.
        target_chunk_rules: The same for the target.
        dictionaries: Dictionary files: TSV, CSV, dictd, EDICT or CC-CEDICT, either way round.
        translator: A rule-based translator from the source, as "apertium:MODE".
        candidates: A file of another translator's candidate translations.
        resource_encoding: The encoding of those files that are not UTF-8.
        source_merge_rules: A file of entropy merging's rules, in place of the tag set's.
        target_merge_rules: The same for the target.
        statistics_corpus: The files of a larger corpus, for entropy merging's word probabilities.
        statistics_links: That corpus' links. Without them, it is aligned.
        combiner: A saved combiner, for the refiner "learned".

    Example:
        >>> ResourceSettings(dictionaries=["terms.tsv"]).dictionaries
        ('terms.tsv',)
    """

    source_annotation: Name | None = setting(
        None, f"where the source's lemmas and tags come from: {ANNOTATIONS}", metavar="FROM"
    )
    target_annotation: Name | None = setting(
        None, "where the target's lemmas and tags come from", metavar="FROM"
    )
    source_chunk_rules: Name | None = setting(
        None, "the source's chunk rules (default: its tag set's)", metavar="FILE"
    )
    target_chunk_rules: Name | None = setting(
        None, "the target's chunk rules (default: its tag set's)", metavar="FILE"
    )
    dictionaries: tuple[Name, ...] = setting(
        (),
        "a dictionary, either way round: TSV, CSV, dictd, EDICT or CC-CEDICT; may be repeated",
        metavar="FILE",
        flags=("--dictionary",),
    )
    translator: Name | None = setting(
        None, "a rule-based translator from the source language", metavar="apertium:MODE"
    )
    candidates: Name | None = setting(
        None, "another translator's candidate translations", metavar="FILE"
    )
    resource_encoding: Name | None = setting(
        None, "the encoding of those resource files that are not UTF-8", metavar="NAME"
    )
    source_merge_rules: Name | None = setting(
        None, "the source's merge rules (default: its tag set's)", metavar="FILE"
    )
    target_merge_rules: Name | None = setting(
        None, "the target's merge rules (default: its tag set's)", metavar="FILE"
    )
    statistics_corpus: tuple[Name, ...] = setting(
        (),
        "a larger corpus, for entropy merging's word probabilities",
        metavar=("SRC", "TGT"),
        nargs=2,
    )
    statistics_links: Name | None = setting(
        None, "the links of that corpus (default: it is aligned)", metavar="FILE"
    )
    combiner: Name | None = setting(
        None, "a file from combine --save-model, for --refine learned", metavar="FILE"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.translator and self.candidates:
            raise SettingsError("give a translator or a file of candidates, not both")
        if self.translator and split_origin(self.translator)[0] != "apertium":
            raise SettingsError(
                f"unknown translator {self.translator!r}; expected apertium:MODE, as "
                "apertium:eng-spa. Another engine's output goes in a file of candidates"
            )

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], folder: Path | None = None) -> Self:
        """Return the settings of JSON or TOML `keys`. Relative paths start at `folder`."""
        settings = cls().changed(**{key: value for key, value in keys.items() if value is not None})
        return settings.map_paths(lambda path: str(folder / path)) if folder else settings

    def to_keys(self) -> dict[str, Any]:
        """Return the settings that differ from the defaults, as JSON values."""
        overrides = self.get_overrides().items()
        return {key: list(value) if isinstance(value, tuple) else value for key, value in overrides}

    def resources(self) -> "ResourceSettings":
        """Return only these settings, out of those of a subclass."""
        return ResourceSettings(**{key: getattr(self, key) for key in RESOURCE_KEYS})

    def map_paths(self, change: Callable[[str], str]) -> Self:
        """Return a copy with `change` applied to the path of every file."""
        values: dict[str, Any] = {key: change(path) for key, path in self._get_paths().items()}
        values |= {key: tuple(map(change, getattr(self, key))) for key in _LIST_KEYS}
        return self.changed(**values)

    def files(self) -> list[Path]:
        """Return every file that these settings name, in a fixed order."""
        named = [Path(path) for path in (*self._get_paths().values(), *self.statistics_corpus)]
        for path in self.dictionaries:
            named += find_dictd_files(path) or [Path(path)]
        return named

    def check(self) -> None:
        """Raise `InputError` now, not in mid-run, for a missing file, extra or program."""
        if len(self.statistics_corpus) > 2:
            raise SettingsError("a statistics corpus is two files, or one with both sides")
        if self.statistics_links and not self.statistics_corpus:
            raise SettingsError("statistics links need the statistics corpus that they belong to")
        for path in self.files():
            if not path.exists() and str(path) != "-":
                annotations = (self.source_annotation, self.target_annotation)
                is_annotation = path in [Path(name) for name in annotations if name]
                hint = f"; an annotation is {ANNOTATIONS}" if is_annotation else ""
                raise FileAccessError(f"cannot read {path}: no such file{hint}")
        origins = self.source_annotation, self.target_annotation, self.translator
        for origin_type, name in map(split_origin, filter(None, origins)):
            if origin_type == "apertium":
                from mosesplugin.linguistics.apertium import load_mode

                load_mode(name)
            elif origin_type in ("spacy", "fugashi"):
                from mosesplugin.linguistics.taggers import require_extra

                require_extra(origin_type)

    def _get_paths(self) -> dict[str, str]:
        origins = {key: getattr(self, key) for key in ("source_annotation", "target_annotation")}
        paths = {key: x for key, x in origins.items() if x and split_origin(x)[0] == "file"}
        return paths | {key: path for key in _PATH_KEYS if (path := getattr(self, key))}


RESOURCE_KEYS = tuple(field.name for field in fields(ResourceSettings))


def split_origin(origin: str) -> tuple[str, str]:
    """Return the type of an annotation or translator, and its model, mode or path."""
    origin_type, _, name = origin.partition(":")
    if origin_type in ("spacy", "apertium"):
        if not name:
            example = "spacy:en_core_web_sm" if origin_type == "spacy" else "apertium:eng-spa"
            raise SettingsError(f"{origin_type} needs a name after it, as in {example}")
        return origin_type, name
    return (origin, "") if origin in ("induced", "factors", "fugashi") else ("file", origin)


def find_dictd_files(path: str) -> list[Path]:
    """Return the index and body of a dictd dictionary that `path` names by file or stem, or []."""
    stem = path.removesuffix(".index").removesuffix(".dz").removesuffix(".dict")
    index, uncompressed = Path(f"{stem}.index"), Path(f"{stem}.dict")
    if not path.endswith((".index", ".dict.dz")) and not index.exists():
        return []
    if stem == path and Path(path).is_file():
        return []
    return [index, uncompressed if uncompressed.exists() else Path(f"{stem}.dict.dz")]


@dataclass(frozen=True)
class AnnotateSettings(Settings):
    """Where a text's lemmas, tags, chunks and candidate translations come from.

    Attributes:
        annotation: "induced", "factors", "spacy:MODEL", "fugashi", "apertium:MODE", or a factored
            or CoNLL-U file. The default is the text's own factors, else the translator's tagger,
            else "induced".
        format: How the annotated text is written: "factors" or "conllu".
        chunks: Whether each token also gets a chunk label, such as B-NP.
        chunk_rules: A file of chunk rules, in place of the tag set's. It implies `chunks`.
        dictionaries: Dictionary files that give the candidate translations.
        translator: A rule-based translator that gives them instead, as "apertium:MODE".
        resource_encoding: The encoding of those files that are not UTF-8.

    Example:
        >>> AnnotateSettings(annotation="spacy:en_core_web_sm", chunks=True).format
        'factors'
    """

    annotation: Name | None = setting(
        None, f"where the lemmas and tags come from: {ANNOTATIONS}", metavar="FROM"
    )
    format: Annotated[str, require_one_of(("factors", "conllu"))] = setting(
        "factors", "how the annotated text is written"
    )
    chunks: bool = setting(False, "add chunk labels such as B-NP, I-NP and O")
    chunk_rules: Name | None = setting(None, "add chunk labels by these rules", metavar="FILE")
    dictionaries: tuple[Name, ...] = setting(
        (),
        "a dictionary that gives the candidate translations; may be repeated",
        metavar="FILE",
        flags=("--dictionary",),
    )
    translator: Name | None = setting(
        None, "a rule-based translator that gives tags and candidates", metavar="apertium:MODE"
    )
    resource_encoding: Name | None = setting(
        None, "the encoding of those resource files that are not UTF-8", metavar="NAME"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dictionaries and self.translator:
            raise SettingsError(Setting("dictionaries"), " cannot go with ", Setting("translator"))

    def resources(self, encoding: str | None = None) -> ResourceSettings:
        """Return these settings for a corpus whose source is the text, which has `encoding`."""
        return ResourceSettings(
            source_annotation=self.annotation,
            target_annotation="induced",
            source_chunk_rules=self.chunk_rules,
            dictionaries=self.dictionaries,
            translator=self.translator,
            resource_encoding=self.resource_encoding or encoding,
        )
