"""moses.ini, the decoder's configuration: sections of lines, among them features and weights.

Command-line flags override the sections. The format used until 2013 has a section for each type of
file and of weight; its features get the names and the order that Moses' own conversion gives them.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from mosesplugin.formats.moses.decoder_parameters import (
    FEATURE_EDITS,
    LONG_NAMES,
    OLD_SECTIONS,
    WEIGHT_EDITS,
)
from mosesplugin.io.reading import FilePath, iter_block_lines, read_utf8
from mosesplugin.io.transaction import get_transaction
from mosesplugin.io.writing import write_lines
from mosesplugin.runtime.errors import FormatError, add_error_location, format_excerpt
from mosesplugin.runtime.progress import log

# Moses starts a comment at any #. On a line that names a file, we keep a # inside a word.
_COMMENT_AFTER_PATH = re.compile(r"(^|[ \t])#.*")
_SECTION_WITH_PATHS = re.compile(r"feature|feature-add|.*-file")

# A line of [feature], the old section that has its weights, and their number.
_OldFeature = tuple[str, str, str]
_TABLE = "{} input-factor={} output-factor={} num-features={} path={}"
_LANGUAGE_MODELS = {"0": "SRILM", "1": "IRSTLM", "8": "KENLM", "9": "KENLM"}
_TABLE_TYPES = {
    "0": "PhraseDictionaryMemory",
    "1": "PhraseDictionaryBinary",
    "2": "PhraseDictionaryOnDisk",
    "6": "PhraseDictionaryMemory",
    "12": "PhraseDictionaryCompact",
}

Weights = dict[str, list[float]]
"""By feature name: {"LM0": [0.5], "TranslationModel0": [0.2, 0.2, 0.2, 0.2], …}."""

_MAX_WEIGHT = 1e6
# A value extends to the next key, so a path may contain spaces.
_BEFORE_KEY = re.compile(r"[ \t]+(?=[\w-]+=)")
# A comment, a key, a trailing space, a line break, or a byte that is not UTF-8.
_ENDS_A_PATH = re.compile(r"[ \t](#|[\w-]+=|\Z)|[\n\r\ud800-\udfff]")


class _Line(NamedTuple):
    text: str
    location: str  # A file and its line, or a flag.


_Sections = dict[str, list[_Line]]


@dataclass(frozen=True)
class Feature:
    """A line of [feature], such as `KENLM name=LM0 path=lm.arpa`."""

    type: str
    name: str
    attributes: dict[str, str]

    def __str__(self) -> str:
        pairs = {"name": self.name, **self.attributes}.items()
        return " ".join([self.type, *(f"{key}={value}" for key, value in pairs)])


@dataclass(frozen=True)
class MosesIni:
    """`sections` holds the lines of every section but [feature] and [weight]."""

    features: list[Feature]
    weights: Weights
    sections: dict[str, list[str]]
    origin: str = "moses.ini"

    def list_files(self) -> list[str]:
        return [f.attributes["path"] for f in self.features if "path" in f.attributes]

    def replace_directory(self, old: Path, new: Path) -> "MosesIni":
        """Return the configuration with its paths in the directory `old` moved to `new`."""
        features = [
            replace(feature, attributes=feature.attributes | {"path": str(new / path.name)})
            if (path := Path(feature.attributes.get("path", ""))).parent == old
            else feature
            for feature in self.features
        ]
        return replace(self, features=features)

    def with_weights(self, weights: Mapping[str, Sequence[float]]) -> "MosesIni":
        """Return the configuration with `weights` replacing those of the features that it names."""
        for name, values in weights.items():
            if all(feature.name != name for feature in self.features):
                raise FormatError(f"{self.origin} has no feature named {name}")
            if not all(abs(value) <= _MAX_WEIGHT for value in values):
                raise FormatError(f"the weights of {name} must lie within ±{_MAX_WEIGHT:g}")
        changed = {name: [float(value) for value in values] for name, values in weights.items()}
        return replace(self, weights=self.weights | changed)


def read_moses_ini(path: FilePath, flags: Mapping[str, Sequence[str]] | None = None) -> MosesIni:
    """Return the configuration at `path`, in the current or the old format, with absolute paths.

    `flags` has command-line values by long name; as in Moses, value n replaces line n of its
    section. A relative path is resolved against the working directory, as in Moses, then against
    the directory of `path` and its parent.
    """
    sections = _read_sections(path)
    for name, values in (flags or {}).items():
        overrides = [_Line(value, f"-{name}") for value in values]
        sections[name] = overrides + sections.get(name, [])[len(overrides) :]
    if any(map(sections.get, OLD_SECTIONS)):
        sections |= _OldFormatConverter(sections).convert()
    features = _parse_features(sections, Path(path).absolute().parent)
    for name, count in Counter(feature.name for feature in features).items():
        if count > 1:
            raise FormatError(f"{path} has {count} features named {name}")
    weights: Weights = {}
    for line in (line for name in WEIGHT_EDITS for line in sections.get(name, [])):
        with add_error_location(line.location):
            weights |= parse_weights(line.text, weights)
    parsed = {"feature", *FEATURE_EDITS, *WEIGHT_EDITS, *OLD_SECTIONS}
    rest = {name: [line.text for line in sections[name]] for name in sections if name not in parsed}
    ini = MosesIni(features, {}, rest, str(path)).with_weights(weights)
    for file in ini.list_files():
        get_transaction().record_input(file)
    return ini


def write_moses_ini(path: FilePath, ini: MosesIni) -> None:
    for file in ini.list_files():
        check_ini_path(file, warn=False)
    sections = ini.sections | {
        "feature": [str(feature) for feature in ini.features],
        "weight": [" ".join([f"{name}=", *map(str, row)]) for name, row in ini.weights.items()],
    }
    write_sections(path, sections)


def write_sections(path: FilePath, sections: Mapping[str, Sequence[str]], header: str = "") -> None:
    """Write `sections`, of which one named "" has no title. A blank line follows the `header` and
    each section, but as in train-model.perl's files not the last section after a header."""
    blocks = [[f"[{name}]", *lines] if name else lines for name, lines in sections.items()]
    texts = map("\n".join, [[header], *blocks] if header else blocks)
    write_lines(path, ["\n\n".join(texts) + ("" if header else "\n")])


def check_ini_path(path: FilePath, warn: bool = True) -> None:
    """Reject a `path` that cannot be read back from a moses.ini. With `warn`, log one that only our
    decoder can read back: Moses ends a path at a space or #."""
    text = str(path)
    if match := _ENDS_A_PATH.search(text):
        raise FormatError(
            f"a moses.ini cannot name {text!r}, as its reader would stop at {match[0]!r}; "
            "rename it, or use a link to it whose path has no space or #"
        )
    if warn and re.search(r"[ \t#]", text):
        log.warning(
            "Moses cannot read the path %r from a moses.ini, as it has a space or #; "
            "only 'mosesplugin decode' can use this model where it is",
            text,
        )


def parse_weights(line: str, earlier: Weights | None = None) -> Weights:
    """Return the weights or feature values in a `line` such as `LM0= 0.5 Distortion0= 0.3`. The
    value `x` keeps the `earlier` weight at that index."""
    weights: Weights = {}
    values, kept = None, list[float]()
    for word in line.split():
        if word.endswith("="):
            values = weights[word[:-1]] = []
            kept = (earlier or {}).get(word[:-1], [])
            continue
        try:
            if values is None:
                raise ValueError
            values.append(kept[len(values)] if word == "x" else float(word))
        except (ValueError, IndexError):
            raise FormatError(f"expected 'NAME= NUMBER …', not {format_excerpt(line)}") from None
    return weights


def _read_sections(path: FilePath) -> _Sections:
    """Return the sections of `path` by long name."""
    sections: _Sections = {}
    name = None
    for number, line in enumerate(iter_block_lines(read_utf8(path)), 1):
        has_paths = name is not None and _SECTION_WITH_PATHS.fullmatch(name)
        text = _COMMENT_AFTER_PATH.sub("", line) if has_paths else line.partition("#")[0]
        if (text := text.strip(" \t")).startswith("[") and "]" in text:
            sections.setdefault(name := text[1 : text.index("]")], [])
        elif text and name is None:
            cause = f"expected a [section], not {format_excerpt(text)}"
            raise FormatError.at(path, number, cause)
        elif text and name is not None:
            sections[name].append(_Line(text, f"{path}, line {number}"))
    # mert-moses.pl writes a section such as [dl] for each of its --decoder-flags. If the file has
    # [distortion-limit] too, Moses uses that one.
    renamed: _Sections = {}
    for name, lines in sections.items():
        long = LONG_NAMES.get(name, name)
        if long == name or not sections.get(long):
            renamed[long] = lines or renamed.get(long, [])
        elif lines and [line.text for line in lines] != [line.text for line in sections[long]]:
            log.warning("%s: [%s] is ignored for [%s], as in Moses", lines[0].location, name, long)
    return renamed


def _parse_features(sections: _Sections, directory: Path) -> list[Feature]:
    """Return the features with all `FEATURE_EDITS` applied. `directory` holds the moses.ini."""
    names = _split_section(sections, "feature-name-overwrite")
    if len(names) % 2:
        raise FormatError("feature-name-overwrite takes pairs of names, such as 'SRILM KENLM'")
    renamed, unnamed_counts = dict(zip(names[::2], names[1::2], strict=True)), Counter[str]()
    features = []
    for line in sections.get("feature", []) + sections.get("feature-add", []):
        feature_type, attributes = _parse_feature(line, directory)
        feature_type = renamed.get(feature_type, feature_type)
        name = attributes.get("name", f"{feature_type}{unnamed_counts[feature_type]}")
        unnamed_counts[feature_type] += attributes.pop("name", None) is None
        features.append(Feature(feature_type, name, attributes))
    by_name = {feature.name: feature for feature in features}
    for line in sections.get("feature-overwrite", []):
        name, attributes = _parse_feature(line, directory)
        if name not in by_name:
            raise FormatError(f"{line.location}: there is no feature named {name}")
        by_name[name].attributes.update(attributes)
    return features


def _parse_feature(line: _Line, directory: Path) -> tuple[str, dict[str, str]]:
    """Return the first word of `line` and its attributes, with any path made absolute."""
    word, *pairs = _BEFORE_KEY.split(line.text.strip(" \t"))
    if len(word.split()) != 1:
        cause = f"expected 'FEATURE KEY=VALUE …', not {format_excerpt(line.text)}"
        raise FormatError(f"{line.location}: {cause}")
    attributes = dict(pair.split("=", 1) for pair in pairs)
    if "path" in attributes:
        bases = Path.cwd(), directory, directory.parent
        paths = [base / (attributes["path"] + suffix) for base in bases for suffix in ("", ".gz")]
        attributes["path"] = str(next(filter(Path.exists, paths), paths[0]))
    return word, attributes


def _split_section(sections: _Sections, name: str) -> list[str]:
    return [word for line in sections.get(name, []) for word in line.text.split()]


class _OldFormatConverter:
    """Builds [feature] and [weight] from `OLD_SECTIONS`. Each feature consumes its weights."""

    def __init__(self, sections: _Sections) -> None:
        self._sections, self._counts = sections, Counter[str]()
        self._values = {name: iter(_split_section(sections, name)) for name in OLD_SECTIONS}
        self._converted: _Sections = {"feature": [], "weight": []}

    def convert(self) -> _Sections:
        sections = self._sections
        if sections.get("feature") or sections.get("weight"):
            name = next(filter(sections.get, OLD_SECTIONS))
            cause = f"{name} is of the old format, which cannot be mixed with [feature]"
            raise FormatError(f"{sections[name][0].location}: {cause}")
        self._add_section("lmodel-file", self._parse_language_model)
        self._add_section("generation-file", self._parse_generation_table)
        self._add_penalty("Distortion", "weight-d")
        self._add_section("distortion-file", self._parse_reordering_table)
        self._add_penalty("PhrasePenalty", "weight-p")
        self._add_penalty("WordPenalty", "weight-w")
        self._add_penalty("UnknownWordPenalty", "weight-u")
        if not sections.get("weight-u"):
            self._converted["feature"].append(_Line("UnknownWordPenalty", "the old format"))
        self._add_section("ttable-file", self._parse_phrase_table)
        for name in OLD_SECTIONS:
            if name.startswith("weight-") and any(self._values[name]):
                cause = f"[{name}] has more weights than its features have scores"
                raise FormatError(f"{sections[name][-1].location}: {cause}")
        return self._converted

    def _add_section(self, name: str, parse_line: Callable[[str], _OldFeature]) -> None:
        for line in self._sections.get(name, []):
            with add_error_location(line.location):
                self._add_feature(line.location, *parse_line(line.text))

    def _add_penalty(self, feature_type: str, section: str) -> None:
        for line in self._sections.get(section, [])[:1]:
            self._add_feature(line.location, feature_type, section, "1")

    def _add_feature(self, location: str, feature: str, section: str, count: str) -> None:
        if not (count.isascii() and count.isdigit() and len(count) < 10):
            raise FormatError(f"expected a number of scores, not {format_excerpt(count)}")
        weights = list(islice(self._values[section], int(count)))
        if len(weights) < int(count):
            raise FormatError(f"[{section}] has too few weights for this line's {count} scores")
        feature_type = feature.split()[0]
        text = " ".join([f"{feature_type}{self._counts[feature_type]}=", *weights])
        self._counts[feature_type] += 1
        self._converted["feature"].append(_Line(feature, location))
        self._converted["weight"].append(self._sections[section][0]._replace(text=text))

    def _parse_language_model(self, line: str) -> _OldFeature:
        code, factor, order, path = _split_fields(line, "TYPE FACTOR ORDER FILE")
        if code not in _LANGUAGE_MODELS:
            raise FormatError(f"language models of type {format_excerpt(code)} are not supported")
        has_oov = next(self._values["lmodel-oov-feature"], "0") != "0"
        feature = f"{_LANGUAGE_MODELS[code]} factor={factor} order={order} path={path}"
        return feature + " oov-feature=1" * has_oov, "weight-l", str(1 + has_oov)

    def _parse_generation_table(self, line: str) -> _OldFeature:
        fields = _split_fields(line, "INPUT OUTPUT SCORES FILE")
        return _TABLE.format("Generation", *fields), "weight-generation", fields[2]

    def _parse_reordering_table(self, line: str) -> _OldFeature:
        factors, model, count, path = _split_fields(line, "INPUT-OUTPUT TYPE SCORES FILE")
        source, _, target = factors.partition("-")
        feature = _TABLE.format("LexicalReordering", source, target or "0", count, path)
        section = "weight-lr" if self._sections.get("weight-lr") else "weight-d"
        return f"{feature} type={model}", section, count

    def _parse_phrase_table(self, line: str) -> _OldFeature:
        line = f"0 {line}" if len(line.split()) == 4 else line
        code, *fields = _split_fields(line, "TYPE INPUT OUTPUT SCORES FILE")
        if code not in _TABLE_TYPES:
            raise FormatError(f"phrase tables of type {format_excerpt(code)} are not supported")
        last_limit = ["20", *_split_section(self._sections, "ttable-limit")][-1]
        limit = f" table-limit={next(self._values['ttable-limit'], last_limit)}"
        return _TABLE.format(_TABLE_TYPES[code], *fields) + limit, "weight-t", fields[2]


def _split_fields(line: str, syntax: str) -> list[str]:
    fields = line.split(maxsplit=len(syntax.split()) - 1)
    if len(fields) != len(syntax.split()):
        raise FormatError(f"expected '{syntax}', not {format_excerpt(line)}")
    return fields
