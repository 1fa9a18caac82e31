"""The system directory, and the `translate` job, from raw lines to raw lines.

The directory has system.json, a saved `Preparation` for each side, and a tuned moses.ini. That
names its files without a directory, so the system can be moved.
"""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mosesplugin.adaptation.table_filter import CoveredModel
from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.moses_ini import MosesIni, read_moses_ini, write_moses_ini
from mosesplugin.formats.text import MAX_SENTENCE_TOKENS
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import FilePath, iter_block_lines, read_blocks, read_bytes
from mosesplugin.io.writing import is_output_stream, open_output, write_lines
from mosesplugin.linguistics.preordering import Preorderer
from mosesplugin.linguistics.tokenization.preparation import Preparation
from mosesplugin.linguistics.tokenization.reversible import parse_lines
from mosesplugin.pipeline.preorder import PREORDERING_FILE, reorder_text
from mosesplugin.runtime.errors import FormatError, InputError
from mosesplugin.runtime.jit.precompile import precompile_kernels
from mosesplugin.runtime.progress import hide_progress
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.metrics import select_minimum_risk
from mosesplugin.translate.table_loading import LoadedModel

FORMAT, VERSION = "mosesplugin system", 1
SYSTEM_FILE, INI_FILE = "system.json", "moses.ini"
PREPARATION_FILES = "source.json", "target.json"
_STORED_FIELDS: dict[str, Any] = {"metric": str, "mbr_size": int, "mbr_scale": float, "cover": bool}
_BATCH_LINES = 1000


@dataclass(frozen=True)
class System:
    """`ini` has the tuned weights and the search. With an `mbr_size` above 1, a translation is the
    one of that many that has the best expected `metric`. With `cover`, unknown words get the
    entries of `filter --cover`; otherwise they are copied."""

    source: Preparation
    target: Preparation
    ini: MosesIni
    metric: str = "bleu"
    mbr_size: int = 1
    mbr_scale: float = 1.0
    cover: bool = False
    preorderer: Preorderer = field(default_factory=Preorderer)

    @cached_property
    def model(self) -> LoadedModel:
        """The files of `ini`. The first load of a directory writes their indexes."""
        return (CoveredModel if self.cover else LoadedModel)(self.ini)

    def iter_inputs(self, lines: Sequence[str], name: str, line_offset: int = 0) -> Iterator[Text]:
        """Yield the decoder's input for raw `lines` in batches. A line that is too long raises
        after all lines before it. `line_offset` lines precede `lines` in the file `name`."""
        for start in range(0, len(lines), _BATCH_LINES):
            text = self.source.apply(parse_lines(lines[start : start + _BATCH_LINES]))
            is_too_long = np.append(text.lengths > MAX_SENTENCE_TOKENS, True)
            if count := int(is_too_long.argmax()):
                yield reorder_text(self.preorderer, text.part(0, count).prune_vocabulary(), 1)[0]
            if count < len(text):
                cause = f"{text.lengths[count]} tokens, and the limit is {MAX_SENTENCE_TOKENS}"
                line_number = line_offset + start + count + 1
                raise FormatError.at(name, line_number, f"{cause}; give one sentence a line")

    def decode(self, text: Text, threads: int | None = None) -> list[str]:
        """Return the raw translation of each sentence of the decoder's input `text`."""
        decoder = Decoder(self.model, [text], is_continuation=True)
        if self.mbr_size == 1:
            return self.target.restore(decoder.translate(text, threads=threads))
        n_best = decoder.n_best(text, self.mbr_size, threads=threads)
        lines = self.target.restore(n_best.translations)
        return [lines[n] for n in select_minimum_risk(n_best, self.metric, self.mbr_scale, lines)]


def translate_file(
    directory: FilePath, source: str, output: str, encoding: str | None, threads: int | None
) -> None:
    """Translate `source` with the system in `directory`. A stream gets each line once it has
    arrived. For a regular `output`, which an error would discard, all input is checked first."""
    check_paths([source], [output])
    system = read_system(directory)

    def iter_batches() -> Iterator[Text]:
        line_count = 0
        for block in read_blocks(source, encoding, eager=True):
            lines = list(iter_block_lines([block]))
            yield from system.iter_inputs(lines, source, line_count)
            line_count += len(lines)

    with precompile_kernels(threads, "decode"), hide_progress(), open_output(output) as stream:
        for text in iter_batches() if is_output_stream(output) else list(iter_batches()):
            stream.writelines(f"{line}\n".encode() for line in system.decode(text, threads))
            if is_output_stream(output):
                stream.flush()


def write_system(directory: Path, system: System, report: Mapping[str, Any] | None = None) -> None:
    """Write `system` into `directory`, the `staging` of a `replace_directory` whose last name is
    `SYSTEM_FILE`. Models are hard-linked if possible. `report` is only for users to read."""
    names = {}
    for feature in system.ini.features:
        if path := feature.attributes.get("path"):
            names[path] = f"{feature.name}.{Path(path).name}"
    for path, name in names.items():
        try:
            (directory / name).hardlink_to(path)
        except OSError:
            shutil.copyfile(path, directory / name)
    write_moses_ini(directory / INI_FILE, _replace_paths(system.ini, names))
    for name, preparation in zip(PREPARATION_FILES, (system.source, system.target), strict=True):
        preparation.save(directory / name)
    if has_preordering := bool(system.preorderer.features):
        system.preorderer.save(directory / PREORDERING_FILE)
    values = {"format": FORMAT, "version": VERSION, "preorder": has_preordering}
    values |= {name: getattr(system, name) for name in _STORED_FIELDS} | {"report": report}
    write_lines(directory / SYSTEM_FILE, [json.dumps(values, indent=1)])


def read_system(directory: FilePath) -> System:
    path = Path(directory).absolute() / SYSTEM_FILE
    if not path.is_file():
        cause = f"{directory} is not a finished system: it has no {SYSTEM_FILE}"
        raise FormatError(f"{cause}; run 'mosesplugin build', or use 'decode' for a moses.ini")
    try:
        values = json.loads(b"".join(read_bytes(path)))
        if (values["format"], values["version"]) != (FORMAT, VERSION):
            raise FormatError(f"{path} has format version {values['version']}; upgrade mosesplugin")
        fields = {name: convert(values[name]) for name, convert in _STORED_FIELDS.items()}
        if values.get("preorder"):
            fields["preorderer"] = Preorderer.load(path.with_name(PREORDERING_FILE))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise FormatError(f"{path} is damaged") from None
    # As in Moses, a relative path would otherwise be looked up in other directories too.
    ini = read_moses_ini(path.with_name(INI_FILE))
    files, bases = map(Path, ini.list_files()), (Path.cwd(), path.parent.parent)
    paths = {str(file): str(path.with_name(file.name)) for file in files if file.parent in bases}
    source, target = (Preparation.load(path.with_name(name)) for name in PREPARATION_FILES)
    return System(source, target, _replace_paths(ini, paths), **fields)


def _replace_paths(ini: MosesIni, paths: Mapping[str, str]) -> MosesIni:
    features = [
        replace(feature, attributes=feature.attributes | {"path": paths[path]})
        if (path := feature.attributes.get("path", "")) in paths
        else feature
        for feature in ini.features
    ]
    return replace(ini, features=features)
