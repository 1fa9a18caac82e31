"""The stage cache, and the keys by which finished work is found again.

A key is a digest of all that determines a result: inputs, settings and code. Equal values have
equal keys on any machine. A cached stage is a directory, TYPE/KEY, whose manifest is written last.
It is made again if the manifest is missing or no longer matches the files.
"""

import hashlib
import inspect
import json
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import fields, is_dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from numba.core import event

import mosesplugin
from mosesplugin.align.agreement.checkpoint import Checkpoint
from mosesplugin.align.methods import (
    ALIGNERS,
    EXTERNAL_ALIGNERS,
    REFINERS,
    find_program,
    is_encoder_directory,
)
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.text import Vocabulary
from mosesplugin.io.reading import FilePath
from mosesplugin.io.transaction import acquire_lock, create_directories, get_transaction
from mosesplugin.io.writing import INDEX_SUFFIX, Manifest, compute_checksums, write_lines
from mosesplugin.runtime.errors import FileAccessError
from mosesplugin.runtime.progress import log, show_progress
from mosesplugin.runtime.registry import Registry

# The packages whose code and data determine each type of stage, besides those that all stages use.
_BASE_LAYERS = "runtime", "corpus", "io", "formats", "linguistics", "pipeline"
_STAGE_LAYERS = {
    "prepare": (),
    "align": ("align",),
    "tables": ("align", "phrases", "lm"),
    "lm": ("lm",),
    "domains": ("align", "phrases", "lm", "translate", "adaptation"),
    "tune": ("phrases", "lm", "translate", "evaluate"),
    "translate": ("phrases", "lm", "translate"),
    "ebmt": ("align", "phrases", "lm", "ebmt"),
    "score": ("evaluate",),
}
_MANIFEST, _RESULT = "stage.json", "result.json"

# Numba holds this lock while it compiles a kernel or loads one from disk.
_COMPILER_TIMER = event.TimingListener()
event.register("numba:compiler_lock", _COMPILER_TIMER)


class Stage(NamedTuple):
    """A finished stage: its files' `checksums`, its JSON `result`, and the time that it took."""

    directory: Path
    checksums: dict[str, str]
    result: Any
    seconds: float


class StageCache:
    """Finished stages below `directory`. Processes that need the same stage make it once."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory.absolute()
        self.used: set[Path] = set()
        create_directories(self.directory)
        get_transaction().add_working_path(self.directory)

    def run(
        self, stage_type: str, inputs: Any, make: Callable[[Path], Any], label: str | None = None
    ) -> Stage:
        """Return the stage for `inputs`, which are all the data and settings that determine it.

        If it is not cached, `make` fills its directory and returns its result. `label` is logged.
        """
        if not self.directory.is_dir():
            raise FileAccessError(f"a worker cannot see {self.directory}: use a shared disk")
        key = compute_digest([compute_code_key(stage_type), inputs])
        directory = self.directory / stage_type / key
        self.used.add(directory)

        def describe_files() -> Manifest:
            paths = (path for path in directory.glob("*") if path.name != _MANIFEST)
            return Manifest(stage_type, compute_checksums(directory, paths), key)

        log_wait = partial(log.info, "waiting for another process that makes %s", directory)
        with acquire_lock(directory.with_name(f".{key}.lock"), log_wait):
            manifest = Manifest.read(directory / _MANIFEST)
            if manifest is None or manifest != describe_files():
                shutil.rmtree(directory, ignore_errors=True)
                create_directories(directory)
                start_time = _read_clock()
                with show_progress(label) if label else nullcontext():
                    result = make(directory)
                seconds = round(max(_read_clock() - start_time, 0.0), 2)
                write_lines(directory / _RESULT, [json.dumps([result, seconds])])
                (manifest := describe_files()).write(directory / _MANIFEST)
            elif label:
                log.info("%s: reused", label)
            del manifest.files[_RESULT]  # It has the time, which differs between runs.
            return Stage(directory, manifest.files, *json.loads((directory / _RESULT).read_bytes()))

    def remove_unused(self) -> None:
        """Delete the stages that are not in `used`. No symbolic link is followed, and a file that
        a stage's manifest does not list is kept."""
        directories = (self.directory.resolve() / stage_type for stage_type in _STAGE_LAYERS)
        used = {path.name for path in self.used}
        for path in chain(*(directory.glob("[0-9a-f]" * 32) for directory in directories)):
            if path.name not in used and path == path.resolve():
                with acquire_lock(path.with_name(f".{path.name}.lock")), suppress(OSError):
                    for name in _list_stage_files(path):
                        (path / name).unlink(missing_ok=True)
                    path.rmdir()


def _list_stage_files(directory: Path) -> list[str]:
    """Return the names of the files that a finished stage recorded, and of their indexes."""
    names = [path.name for path in directory.glob(f".*{INDEX_SUFFIX}")]
    if manifest := Manifest.read(directory / _MANIFEST):
        return [*names, *manifest.files, _MANIFEST]
    with suppress(ValueError, KeyError, TypeError):  # Earlier releases wrote "record".
        recorded = json.loads((directory / "record").read_bytes().partition(b"\n")[0])["digests"]
        names += [*(path.name for path in directory.iterdir() if path.name in recorded), "record"]
    return names


def _read_clock() -> float:
    """Return monotonic seconds without compilation time, which only a kernel's first call has."""
    return time.monotonic() - (_COMPILER_TIMER.duration if _COMPILER_TIMER.done else 0)


def compute_digest(value: Any) -> str:
    """Return a digest of scalars, arrays, dataclasses and their collections. A Path is its
    bytes."""
    digest = hashlib.sha256()
    for chunk in _serialize(value):
        digest.update(b"%d:" % len(chunk))
        digest.update(chunk)
    return digest.hexdigest()[:32]


def compute_code_key(stage_type: str) -> str:
    """Return a digest of the version, code and data behind `stage_type`. A missing layer raises."""
    root = Path(mosesplugin.__file__).parent
    names = *_BASE_LAYERS, *_STAGE_LAYERS[stage_type]
    layers = [_compute_directory_key((root / name).resolve(strict=True)) for name in names]
    return compute_digest([mosesplugin.__version__, layers])


def compute_alignment_key(settings: AlignSettings) -> str:
    """Return a digest of all but the corpus that determines its links.

    Files count by their content, not their names. A pipe gives a key that never recurs.
    """
    files = [path if path.is_file() else uuid4().hex for path in settings.files()]
    methods = [compute_method_key(ALIGNERS, settings.aligner)]
    methods += [compute_method_key(REFINERS, name) for name in settings.refine]
    if settings.encoder and is_encoder_directory(settings.encoder):
        methods.append(_compute_directory_key(Path(settings.encoder).resolve()))
    values = settings.map_paths(lambda _: "file")
    return compute_digest([compute_code_key("align"), values, files, methods])


def create_checkpoint(output: FilePath) -> Checkpoint:
    """Return the checkpoint of the default aligner's passes, for links that go to `output`."""
    path = Path(f"{output}.checkpoint")
    return Checkpoint(path, lambda inputs: compute_digest([compute_code_key("align"), inputs]))


def compute_method_key(registry: Registry, name: str) -> str:
    """Return a digest of the file or package of the plugin `name`, or a built-in method's name.

    Where files do not determine it, as in a script or a notebook, the key never recurs.
    """
    if name in EXTERNAL_ALIGNERS:
        return compute_digest(find_program(name))
    if registry.is_builtin(name):
        return name
    method, plugin = registry.resolve(name), registry.plugin_files.get(name)
    is_global = inspect.isfunction(method) and method.__qualname__ == method.__name__
    if not is_global or (plugin and method.__code__.co_filename == plugin.path):
        return compute_digest([name, plugin.source]) if plugin else uuid4().hex
    package = sys.modules.get((method.__module__ or "").partition(".")[0])
    file = Path(getattr(package, "__file__", None) or "")
    if method.__module__ == "__main__" or method.__name__ == "<lambda>" or not file.is_file():
        return uuid4().hex
    source = _compute_directory_key(file.parent) if file.name == "__init__.py" else file
    return compute_digest([method.__module__, method.__name__, source, plugin and plugin.source])


@cache
def _compute_directory_key(directory: Path) -> str:
    """Cached, because a running program keeps the code that it has imported."""
    paths = (path for path in directory.rglob("*") if "__pycache__" not in path.parts)
    files = sorted(filter(Path.is_file, paths))
    return compute_digest([(path.relative_to(directory).as_posix(), path) for path in files])


def _serialize(value: Any) -> Iterator[bytes | memoryview]:
    if value is None or isinstance(value, str | bytes | int | float):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype.str}{value.shape}".encode()
        yield np.ravel(value).view(np.uint8).data
    elif isinstance(value, Vocabulary):
        yield "\n".join(["words", *value.words]).encode()
    elif isinstance(value, Path):
        with value.open("rb") as stream:
            yield hashlib.file_digest(stream, "sha256").digest()
    elif isinstance(value, dict):
        yield b"{"
        yield from _serialize(list(value.items()))
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _serialize(item)
    elif is_dataclass(value):
        yield from _serialize({field.name: getattr(value, field.name) for field in fields(value)})
    else:
        raise TypeError(f"no fingerprint for {type(value).__name__}")
