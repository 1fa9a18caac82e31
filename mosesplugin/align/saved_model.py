"""Saved models of the default aligner, and the check that a corpus has a model's language order.

A model is a NumPy .npz archive of plain arrays, one of them a JSON header.

- Version 1 has `header`, `jumps`, `links.LEVEL.{sources,targets,counts}`, and for `source` and
  `target` `.codes`, `.bits`, `.keys`, `.counts`, `.classes` and `.linked`. Changing `AFFIX_BITS`,
  `fold`, the hash of `extract_affixes` or the HMM's jump types requires a new version.
- Version 2 adds `networks`, the JSON weights for the features of `agreement.link_classifier`. A
  model of version 1 uses the logistic model of `agreement.network` instead.
- A model with an encoder adds the JSON `encoder`, and the bytes of its calibrations in
  `encoder.in_context` and `encoder.alone`. These depend on the features of `encoder.aligner`.

If the text was segmented, the archive also has `segmentation.json`, with each side's `language`,
`lowercase`, `escape` and `tokenizer`. Its version 1 names no tokenizer, which means sacremoses.
Its version 3 adds `literal_pieces`, which is `SubwordModel.is_literal`. A model of subwords is
nested as `pieces.npz` in an archive with that member and the SentencePiece files `source.model` or
`target.model`, so that a reader without subword support cannot apply it to words.

fast_align's text table holds only part of a model, so the model is saved in a *sidecar* file,
`TABLE.DIGEST.model`. The digest is of the table's text. So a renamed or compressed table still
finds its model, and a replaced or edited one never finds an outdated one. The first number of a
table with a sidecar ends in `e0`, which fast_align never writes.
"""

import hashlib
import json
import math
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mosesplugin.align.agreement.constants import JUMP_CLASSES, LEVELS
from mosesplugin.align.agreement.link_classifier import format_networks, parse_networks
from mosesplugin.align.agreement.model import (
    HASH_RANGE,
    JUMP_SHAPE,
    AgreementModel,
    Calibration,
    EncoderState,
    LanguageStatistics,
)
from mosesplugin.align.agreement.network import Network
from mosesplugin.align.agreement.training import make_model_from_probabilities
from mosesplugin.align.agreement.word_forms import Lexicon
from mosesplugin.align.statistics.pair_counts import PairCounts
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats import word_tables
from mosesplugin.io.archive import Archive, ArchiveFormat, open_zip, require_valid
from mosesplugin.io.reading import FilePath, iter_block_lines, read_blocks
from mosesplugin.io.transaction import create_temporary_directory, get_transaction, open_transaction
from mosesplugin.io.writing import is_output_stream, open_atomic, write_blocks
from mosesplugin.linguistics.tokenization.segmentation import Segmentation, SubwordModel
from mosesplugin.linguistics.tokenization.settings import SACREMOSES, TOKENIZERS
from mosesplugin.linguistics.word_forms import LetterBits
from mosesplugin.runtime.arrays import Float64s, to_row_indices
from mosesplugin.runtime.errors import FileAccessError, FormatError, InputError
from mosesplugin.runtime.progress import log

_SEGMENTATION_MEMBER, _NESTED_MEMBER = "segmentation.json", "pieces.npz"
_NESTED_HINT = _NESTED_MEMBER, "was trained on --pieces; use 'align --model' or Aligner.load"
FORMAT = ArchiveFormat("mosesplugin alignment model", 2, "model", "--save-model", (_NESTED_HINT,))
VERSION = 3  # Of `segmentation.json`.

_SIDES = "source", "target"
_SEGMENTATION_KEYS = "language", "lowercase", "escape", "tokenizer"
_CALIBRATIONS = "in_context", "alone"
_SIDECAR_MARKER = "e0"
_ZIP_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError

_SAMPLED_PAIRS = 1000
# A token votes for the model's side on which it is this many times as frequent as on the other.
_FREQUENCY_RATIO = 10
_MIN_VOTES, _MIN_VOTE_FRACTION, _VOTE_RATIO = 4, 0.2, 4


@dataclass
class _ExtractedPath:
    """The path of an extracted member, which error messages show as that of its `archive`."""

    path: str
    archive: str

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.archive


def write_model(path: FilePath, model: AgreementModel) -> None:
    arrays: dict[str, Any] = {"jumps": model.jumps}
    arrays["networks"] = np.frombuffer(format_networks(model.networks).encode(), np.uint8)
    arrays |= _serialize_encoder(model.encoder) if model.encoder else {}
    for level, links in enumerate(model.links):
        arrays |= {f"links.{level}.{name}": array for name, array in links._asdict().items()}
    for side, language in ("source", model.source), ("target", model.target):
        fields = language.lexicon._asdict()
        fields |= fields.pop("letters")._asdict() | {"linked": language.linked}
        arrays |= {f"{side}.{name}": array for name, array in fields.items()}
    FORMAT.write(path, arrays)


def read_model(path: FilePath) -> AgreementModel:
    """Return the model at `path`. Every index is checked, since kernels have no bounds checks."""
    return FORMAT.read(path, _parse_model)


def _parse_model(archive: Archive) -> AgreementModel:
    source, target = _parse_language(archive, "source"), _parse_language(archive, "target")
    sizes = len(source.lexicon.keys), len(target.lexicon.keys)
    links = [PairCounts.from_archive(archive, f"links.{level}", sizes) for level in range(LEVELS)]
    jumps = archive.read_array("jumps", np.float64, JUMP_SHAPE)
    if archive.version == 1:
        return AgreementModel(source, target, links, jumps)
    networks = parse_networks(archive.read_array("networks", np.uint8).tobytes())
    return AgreementModel(source, target, links, jumps, networks, _parse_encoder(archive))


def _parse_language(archive: Archive, side: str) -> LanguageStatistics:
    codes = archive.read_array(f"{side}.codes", np.int32)
    letters = LetterBits(codes, archive.read_array(f"{side}.bits", np.float64, (len(codes) + 1,)))
    keys = archive.read_array(f"{side}.keys", np.int64, limit=math.inf)
    shape = (len(keys) + 1,)
    counts = archive.read_array(f"{side}.counts", np.int64, shape)
    classes = archive.read_array(f"{side}.classes", np.int32, shape, JUMP_CLASSES)
    lexicon = Lexicon(letters, keys, counts, classes)
    require_valid((np.diff(keys) > 0).all() and counts[: lexicon.word_count].any(), f"{side}.keys")
    return LanguageStatistics(lexicon, archive.read_array(f"{side}.linked", np.float64, shape))


def _serialize_encoder(state: EncoderState) -> dict[str, np.ndarray]:
    header, arrays = state._asdict(), {}
    for field in filter(header.get, _CALIBRATIONS):
        means, whitening, agreement, networks = header[field]
        header[field] = {"agreement": agreement, "rounds": list(map(Network.to_json, networks))}
        rows = np.vstack([means, whitening]).astype("<f4")
        arrays[f"encoder.{field}"] = rows.view(np.uint8).ravel()
    return arrays | {"encoder": np.frombuffer(json.dumps(header).encode(), np.uint8)}


def _parse_encoder(archive: Archive) -> EncoderState | None:
    try:
        header = json.loads(archive.read_array("encoder", np.uint8).tobytes())
    except KeyError:
        return None
    name, layer, digest, budget, limit = (header[field] for field in EncoderState._fields[:-2])
    if not (isinstance(name, str) and int(layer) > 0 and 0 <= int(limit) <= HASH_RANGE):
        raise ValueError("bad encoder")
    parsed = (header[k] and _parse_calibration(archive, k, header[k]) for k in _CALIBRATIONS)
    budget = budget and max(int(budget), 0)
    return EncoderState(name, int(layer), str(digest), budget, int(limit), *parsed)


def _parse_calibration(archive: Archive, field: str, header: dict[str, Any]) -> Calibration:
    data = archive.read_array(f"encoder.{field}", np.uint8).tobytes()
    values = np.frombuffer(data, "<f4").astype(np.float32)
    size = round((len(values) + 1) ** 0.5) - 1
    rows, agreement = values.reshape(size + 2, size), float(header["agreement"])
    if not (np.isfinite(rows).all() and 0 <= agreement <= 1):
        raise ValueError("bad encoder")
    networks = tuple(map(Network.from_json, header["rounds"]))
    return Calibration(rows[:2], rows[2:], agreement, networks)


def write_segmented_model(path: str, model: AgreementModel, sides: Sequence[Segmentation]) -> None:
    """Write `model` together with the segmentation of each of its `sides`."""
    if not any(map(any, sides)):
        write_model(path, model)
        return
    is_nested = any(side.subword_model for side in sides)
    with create_temporary_directory() as directory:
        inner = Path(directory, _NESTED_MEMBER)
        outer = Path(directory, "outer") if is_nested else inner
        write_model(inner, model)
        with zipfile.ZipFile(outer, "a") as archive:
            _write_segmentation(archive, sides)
            if is_nested:
                member = archive.open(zipfile.ZipInfo(_NESTED_MEMBER), "w", force_zip64=True)
                with member, inner.open("rb") as content:
                    shutil.copyfileobj(content, member)
        with open_atomic(path) as stream, outer.open("rb") as content:
            shutil.copyfileobj(content, stream)


def read_segmented_model(path: str) -> tuple[AgreementModel, list[Segmentation] | None]:
    """Return the model at `path` and its segmentation, which is None if it did not segment."""
    if not (Path(path).is_file() and zipfile.is_zipfile(path)):
        return read_model_or_table(path), None
    try:
        with open_zip(path) as archive, create_temporary_directory() as directory:
            members = {_SEGMENTATION_MEMBER, _NESTED_MEMBER}.intersection(archive.namelist())
            sides = _read_segmentation(archive, path) if members else None
            if _NESTED_MEMBER not in members:
                return read_model(path), sides
            if not any(side.subword_model for side in sides or ()):
                raise ValueError("no SentencePiece model")
            inner = _ExtractedPath(archive.extract(_NESTED_MEMBER, directory), path)
            return read_model(inner), sides
    except InputError:
        raise
    except (*_ZIP_ERRORS, KeyError, ValueError, TypeError) as error:
        raise FormatError(f"the model {path} is damaged ({error})") from None


def _write_segmentation(archive: zipfile.ZipFile, sides: Sequence[Segmentation]) -> None:
    header: dict[str, object] = {"version": VERSION}
    for name, side in zip(_SIDES, sides, strict=True):
        header[name] = values = {key: getattr(side, key) for key in _SEGMENTATION_KEYS}
        if side.subword_model:
            values["literal_pieces"] = side.subword_model.is_literal
            archive.writestr(zipfile.ZipInfo(f"{name}.model"), side.subword_model.data)
    # A bare ZipInfo has no date, so equal models have equal bytes.
    archive.writestr(zipfile.ZipInfo(_SEGMENTATION_MEMBER), json.dumps(header))


def _read_segmentation(archive: zipfile.ZipFile, path: str) -> list[Segmentation]:
    header, sides = json.loads(archive.read(_SEGMENTATION_MEMBER)), []
    if header["version"] not in range(1, VERSION + 1):
        raise FormatError(
            f"the model {path} has segmentation version {header['version']}, and this release "
            f"reads up to {VERSION}: upgrade mosesplugin"
        )
    for name in _SIDES:
        member, side = f"{name}.model", header[name]
        language = side["language"]
        tokenizer = side["tokenizer"] if header["version"] > 1 else language and SACREMOSES
        if not isinstance(language, str | None) or (language and tokenizer not in TOKENIZERS):
            raise ValueError("bad language or tokenizer")
        model, is_literal = None, bool(side.get("literal_pieces"))
        if member in archive.namelist():
            model = SubwordModel(archive.read(member), f"{member} in {path}", is_literal)
        sides.append(Segmentation(language, side["lowercase"], side["escape"], model, tokenizer))
    return sides


def write_table(path: FilePath, probabilities: word_tables.WordTable, model: bytes | None) -> None:
    """Write fast_align's table, and the saved `model` as its sidecar, unless `path` is a stream."""
    lines = list(word_tables.format_fast_align_table(probabilities))
    if lines and model is not None and not is_output_stream(path):
        words, _, value = lines[0].rpartition("\t")
        lines[0] = f"{words}\t{float(value):.10f}{_SIDECAR_MARKER}"
    text = "".join(f"{line}\n" for line in lines).encode()
    if is_output_stream(path):
        write_blocks(path, [text])
        return
    sidecar, outdated = _get_sidecar_path(path, [text]), None
    with suppress(InputError), open_transaction():  # The old table is not an input of the job.
        outdated = _get_sidecar_path(path, read_blocks(path))
    if model is not None:
        write_blocks(sidecar, [model])
        log.info("%s holds the rest of the model: keep it in the table's directory", sidecar)
    write_blocks(path, [text])
    if outdated and (outdated != sidecar or model is None):
        get_transaction().remove_file(outdated)


def read_model_or_table(path: FilePath, reverse: bool = False) -> AgreementModel:
    """Return the saved model at `path`, or the model of a table there. `reverse` means that
    `fast_align -r` wrote the table, which matters only if it has no sidecar."""
    blocks = None if str(path) == "-" else _read_table_blocks(path)
    if blocks is None:
        return read_model(path)
    pattern = f"*.{_compute_digest(blocks)}.model"
    if sidecars := sorted(Path(path).resolve().parent.glob(pattern)):
        return read_model(sidecars[0])
    if blocks[0].partition(b"\n")[0].endswith(_SIDECAR_MARKER.encode()):
        raise FileAccessError(
            f"the table {path} needs its model ({pattern}) in the same directory; to get less "
            f"accurate links from the table alone, remove the {_SIDECAR_MARKER} that ends line 1"
        )
    table = word_tables.parse_fast_align_table(iter_block_lines(blocks), path)
    if not table.drop_null().values.any():
        raise FormatError(f"the table {path} has no pair of words")
    log.info("%s has no model beside it (%s), so the table is used alone", path, pattern)
    return make_model_from_probabilities(table, reverse)


def _read_table_blocks(path: FilePath) -> list[bytes] | None:
    """Return the content of `path`, or None if its first line is not that of a table."""
    blocks = read_blocks(path)
    try:
        first = next(blocks, b"")
    except InputError:
        return None
    is_table = word_tables.is_fast_align_line(first.partition(b"\n")[0].decode())
    return [first, *blocks] if is_table else None


def _get_sidecar_path(path: FilePath, blocks: Iterable[bytes]) -> Path:
    table = Path(path).resolve()
    return table.with_name(f"{table.name}.{_compute_digest(blocks)}.model")


def _compute_digest(blocks: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for block in blocks:
        digest.update(block)
    return digest.hexdigest()[:12]


def is_bitext_swapped(model: AgreementModel, bitext: Bitext, sides: Sequence[Segmentation]) -> bool:
    """Return `are_sides_swapped` for the first pairs of `bitext`."""
    sample = bitext.take(np.arange(min(len(bitext), _SAMPLED_PAIRS)))
    texts = sample.source, sample.target
    source, target = ([text.vocabulary[word] for word in text.tokens.tolist()] for text in texts)
    return are_sides_swapped(model, source, target, sides)


def are_sides_swapped(
    model: AgreementModel,
    source: Sequence[str],
    target: Sequence[str],
    sides: Sequence[Segmentation] = (),
) -> bool:
    """Return whether `source` and `target` are typical of the opposite sides of `model`."""
    tokens = [*source, *target]
    source_side, target_side = sides or (Segmentation(), Segmentation())
    in_source = _compute_frequencies(model.source, tokens, source_side)
    in_target = _compute_frequencies(model.target, tokens, target_side)
    # A vote is 1 for a token of the other side, and -1 for a token of its own side.
    votes = (in_target > _FREQUENCY_RATIO * in_source).astype(np.int64)
    votes -= in_source > _FREQUENCY_RATIO * in_target
    votes[len(source) :] *= -1
    crossed, straight = int((votes > 0).sum()), int((votes < 0).sum())
    if crossed < max(_MIN_VOTES, _MIN_VOTE_FRACTION * len(tokens), _VOTE_RATIO * straight):
        return False
    return bool(min(votes[: len(source)].sum(), votes[len(source) :].sum()) >= 0)


def _compute_frequencies(
    model: LanguageStatistics, tokens: list[str], side: Segmentation
) -> Float64s:
    """Return the relative frequency of each of `tokens`, or the product of its subwords'."""
    if side.subword_model is None:
        return model.compute_frequencies(model.lexicon.lookup_words(tokens)).astype(np.float64)
    subwords, _ = side.split_subwords(Text.from_sentences([token] for token in tokens))
    factors = model.compute_frequencies(model.lexicon.lookup_words(subwords.vocabulary.words))
    frequencies = np.ones(len(tokens))
    np.multiply.at(frequencies, to_row_indices(subwords.offsets), factors[subwords.tokens])
    return frequencies
