"""The aligner behind every shim.

It always trains both directions, but GIZA++ and fast_align are called once for each. The first call
leaves the other direction's result as a cached stage in the user's temporary directory.
The second waits for it, reads it and removes it. If any of that fails, a call trains for itself and
gets the same result.
"""

import os
import shutil
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mosesplugin.align import methods as names
from mosesplugin.align.agreement.model import AgreementModel
from mosesplugin.align.aligner import AlignmentResult, align
from mosesplugin.align.saved_model import write_model
from mosesplugin.cli.shims.settings import ShimSettings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.io.transaction import create_temporary_directory
from mosesplugin.io.writing import open_atomic
from mosesplugin.pipeline.cache_keys import StageCache, compute_alignment_key, compute_digest
from mosesplugin.runtime.arrays import Bytes, Float64s
from mosesplugin.runtime.errors import FileAccessError, SettingsError
from mosesplugin.runtime.memory import apply_memory_budget
from mosesplugin.runtime.progress import log

SharedResult = dict[str, NDArray[Any]]

_MIN_SCORE = 1e-4

_EXPIRY_SECONDS = 24 * 60 * 60


def compute_shared_result(
    key: str, side: int, compute: Callable[[], tuple[SharedResult, SharedResult]]
) -> SharedResult:
    """Return `compute()[side]`, where `side` is 0 or 1. Calls with equal `key` compute it once."""
    get_results = cache(compute)

    def make(directory: Path) -> None:
        arrays: dict[str, Any] = get_results()[1 - side]
        with open_atomic(directory / f"{1 - side}.npz") as stream:
            np.savez(stream, **arrays)

    try:
        path = _open_private_cache().run("align", key, make).directory / f"{side}.npz"
        if path.exists():
            with np.load(path) as arrays:
                result = dict(arrays)
            shutil.rmtree(path.parent, ignore_errors=True)
            log.info("this direction was trained along with the other")
            return result
    except (OSError, FileAccessError) as error:
        log.info("each direction trains for itself, as the result cannot be stored: %s", error)
    return get_results()[side]


def _open_private_cache() -> StageCache:
    """Return this user's cache, after removing the results that no call has read in time."""
    directory = Path(os.environ.get("TMPDIR") or "/tmp") / f"mosesplugin-shims-{os.getuid()}"
    directory.mkdir(0o700, exist_ok=True)
    status = directory.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise OSError(f"{directory} is not private to this user")
    for path in directory.glob("*/*"):
        with suppress(OSError):
            if path.stat().st_mtime < time.time() - _EXPIRY_SECONDS:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
    return StageCache(directory)


class Direction(NamedTuple):
    """One direction's result.

    `links` are in the order of the words that have at most one, as fast_align and eflomal list
    them. `log_scores` has the logarithm of each pair's sentence score, and `model` the content of a
    saved model's file, if they were requested and the aligner has them.
    """

    links: Links
    log_scores: Float64s | None
    model: bytes | None = None


def get_thread_limit(settings: ShimSettings, requested: int | None = None) -> int | None:
    """Return the thread count of `settings`, else `requested`, else OMP_NUM_THREADS, which
    fast_align and eflomal obey."""
    variable = os.environ.get("OMP_NUM_THREADS", "")
    return settings.keys.threads or requested or (variable.isdecimal() and int(variable)) or None


def split_directions(
    aligned: AlignmentResult, with_scores: bool = False
) -> tuple[Direction, Direction]:
    """Return the forward and the reverse direction. Both have the scores from before any refiner,
    if `with_scores` is set."""
    scores = aligned._replace(alignment=aligned.unrefined).score_pairs() if with_scores else None
    scores = None if scores is None else np.log(scores.clip(_MIN_SCORE))
    forward, reverse = aligned.alignment.directions
    by_target = forward.swapped().sorted().swapped()
    return Direction(by_target, scores), Direction(reverse.sorted(), scores)


def train_aligner(
    bitext: Bitext,
    settings: ShimSettings,
    threads: int | None,
    initial_model: AgreementModel | None = None,
) -> AlignmentResult:
    settings.align.check()
    with apply_memory_budget(settings.keys.get_budget()):
        return align(
            bitext, settings.align, threads=threads, model=initial_model, continue_training=True
        )


def align_direction(
    bitext: Bitext,
    reverse: bool,
    settings: ShimSettings,
    threads: int | None,
    with_model: bool = False,
    with_scores: bool = False,
) -> Direction:
    """Return one direction of `bitext`. The calls for the two directions train only once."""

    def train_both_directions() -> tuple[SharedResult, SharedResult]:
        aligned = train_aligner(bitext, settings, threads)
        saved = {"model": _serialize_model(aligned.model)} if with_model and aligned.model else {}
        forward, backward = split_directions(aligned, with_scores)
        return _to_arrays(forward) | saved, _to_arrays(backward) | saved

    result = compute_shared_result(
        _compute_key(bitext, settings, with_model, with_scores), int(reverse), train_both_directions
    )
    links = Links(result["source"], result["target"], result["offsets"])
    model = result["model"].tobytes() if "model" in result else None
    return Direction(links, result.get("log_scores"), model)


def require_saved_models(flag: str, settings: ShimSettings) -> None:
    if (name := settings.align.first_aligner) != names.DEFAULT_ALIGNER:
        raise SettingsError(f"{flag} needs a saved model, and {settings.path}'s {name!r} has none")


def require_log_scores(flag: str, direction: Direction) -> Float64s:
    if direction.log_scores is None:
        raise SettingsError(f"{flag} needs sentence scores, and the settings' aligner has none")
    return direction.log_scores


def warn_of_scale(flag: str) -> None:
    log.warning("%s: the scores are on mosesplugin's scale, so old thresholds do not hold", flag)


def _serialize_model(model: AgreementModel) -> Bytes:
    with create_temporary_directory() as directory:
        write_model(Path(directory, "model"), model)
        return np.fromfile(Path(directory, "model"), np.uint8)


def _to_arrays(direction: Direction) -> SharedResult:
    scores = {} if direction.log_scores is None else {"log_scores": direction.log_scores}
    return vars(direction.links) | scores


def _compute_key(bitext: Bitext, settings: ShimSettings, *contents: bool) -> str:
    settings.align.check()
    return compute_digest(
        [compute_alignment_key(settings.align), bitext, *contents, Path(__file__)]
    )
