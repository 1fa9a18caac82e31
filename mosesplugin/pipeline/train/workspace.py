"""The locks and manifests of a training run's files, which guard against other runs, kills and
changed inputs.

The directory `.mosesplugin` beside an output NAME holds:

    NAME.lock             while a run reads or writes NAME
    NAME.json             the manifest: checksums of NAME and of all files that it derives from
    pending-NAME(.json)   a finished file and its manifest, until they replace the two above

A run over an earlier model keeps its files pending until its end, so that the model stays complete.
Any other run publishes each step. Both can be resumed. Paths in a manifest are relative, so a run
can be moved or copied. A file without a matching manifest is another program's, and is not checked.
"""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from itertools import chain, takewhile
from pathlib import Path

from mosesplugin.align.methods import POSTERIOR, SYMMETRIZATIONS
from mosesplugin.formats.text import MAX_SENTENCE_TOKENS
from mosesplugin.io.transaction import acquire_lock, get_transaction
from mosesplugin.io.writing import (
    Manifest,
    compute_checksum,
    format_checksum,
    is_output_stream,
    remove_partials,
)
from mosesplugin.phrases.settings import PHRASE_METHODS, PHRASE_SCORES
from mosesplugin.pipeline.cache_keys import (
    compute_alignment_key,
    compute_digest,
    compute_method_key,
)
from mosesplugin.pipeline.stages.tables import Checksums
from mosesplugin.pipeline.train.plan import TrainingPlan
from mosesplugin.pipeline.train.settings import Step
from mosesplugin.runtime.errors import FileAccessError, FormatError, Setting
from mosesplugin.runtime.progress import log

# Earlier releases wrote records with "fingerprint" and "made_from" instead of manifests.
_RECORD_VERSION = 1
_LOCK, _MANIFEST = "{}.lock", "{}.json"
_PENDING, _PENDING_MANIFEST = "pending-{}", "pending-{}.json"


class Workspace:
    def __init__(self, plan: TrainingPlan, locks: ExitStack) -> None:
        """Lock the files of `plan` until `locks` closes, reject inputs that are out of date, and
        keep the steps that an interrupted run with the same settings has finished."""
        self._plan, self._transaction = plan, get_transaction()
        settings = plan.settings.changed(threads=None)
        methods = [compute_method_key(PHRASE_METHODS, settings.tables.method)]
        methods += [compute_method_key(PHRASE_SCORES, name) for name in settings.tables.scores]
        if (name := settings.alignment_name) != POSTERIOR and name in SYMMETRIZATIONS:
            methods.append(compute_method_key(SYMMETRIZATIONS, name))
        self._key = compute_digest([compute_alignment_key(settings.align), repr(settings), methods])
        self._get_checksum = cache(lambda path: compute_checksum(path) if path.is_file() else None)
        # For each input and finished output, the checksums of itself and of all its ancestors.
        self._lineages: dict[Path, dict[str, str]] = {}
        paths = dict.fromkeys([*plan.sources, *plan.obsolete])
        outputs = [path for path in paths if not is_output_stream(path)]
        for path in outputs:
            self._lock_output(path, locks)
        for path in plan.list_inputs():
            self._check_input(path, locks)
        self.kept: dict[Path, Path] = self._find_resumable_files()  # By output, its current path.
        self._pending = [path for path in self.kept if self.kept[path] != path]
        self._stale = [path for path in outputs if path not in self.kept]
        for path in set(outputs).difference(self._pending):
            _get_state_path(path, _PENDING_MANIFEST).unlink(missing_ok=True)
            _get_state_path(path, _PENDING).unlink(missing_ok=True)
        replaced = (path for path in outputs if self.kept.get(path) != path)
        self._has_earlier_model = any(plan.is_output(path) and path.exists() for path in replaced)

    def needs(self, path: Path) -> bool:
        """Whether `path` is an output that no interrupted run has finished."""
        return self._plan.is_output(path) and path not in self.kept

    def is_recorded(self, path: Path) -> bool:
        """Whether the file `path` is unchanged since a run wrote it."""
        return self._read_sources(path) is not None

    @contextmanager
    def record(self, paths: Sequence[Path]) -> Iterator[Checksums]:
        """Record the `paths` that the block writes. Only one thread at a time may be in a block.

        The block may put sizes and CRCs into the yielded dictionary, which saves reading the files.
        """
        checksums: Checksums = {}
        yield checksums
        for path in paths:
            if staged := self._transaction.staged.pop(path.resolve(), None):
                known = checksums.get(path)
                checksum = format_checksum(*known) if known else compute_checksum(staged)
                staged.replace(_get_state_path(path, _PENDING))
                self._add_output(path, checksum).write(_get_state_path(path, _PENDING_MANIFEST))
                self._pending.append(path)
        if not self._has_earlier_model:
            self._publish()

    def finish(self) -> None:
        """Publish the pending files, and remove the temporary one."""
        self._publish()
        if path := self._plan.probabilities:
            path.unlink(missing_ok=True)
            _get_state_path(path, _MANIFEST).unlink(missing_ok=True)

    def _publish(self) -> None:
        """Give the pending files their names, and remove all others that the run replaces."""
        pending, self._pending = self._pending, []
        while self._stale:
            if (path := self._stale.pop()) not in pending:
                self._transaction.remove_file(path)
        self._transaction.staged |= {p.resolve(): _get_state_path(p, _PENDING) for p in pending}
        self._transaction.commit()
        for path in pending:
            _find_manifest(path).replace(_get_state_path(path, _MANIFEST))

    def _lock_output(self, path: Path, locks: ExitStack) -> None:
        self._transaction.check_output(path)
        manifest = _get_state_path(path, _MANIFEST)
        self._transaction.add_working_path(manifest.parent)
        try:
            locks.enter_context(_lock(path, shared=False))
        except OSError as error:
            raise FileAccessError(f"cannot write {path}: {error.strerror}") from None
        remove_partials(path)
        remove_partials(_get_state_path(path, _PENDING_MANIFEST))
        with suppress(FileNotFoundError):
            _find_manifest(path).replace(manifest)

    def _check_input(self, path: Path, locks: ExitStack) -> None:
        if _get_state_path(path, _LOCK).parent.is_dir():
            with suppress(OSError):  # The directory may be read-only.
                locks.enter_context(_lock(path, shared=True))
        sources = self._read_sources(path) or {}
        for name, recorded in sources.items():
            if self._get_checksum(Path(name)) not in (recorded, None):
                raise FormatError(
                    f"{path} is out of date: it was made from {name}, which has changed since. "
                    f"Start at an earlier step, or delete {_find_manifest(path)} to use it as it is"
                )
        if checksum := self._get_checksum(path):
            self._lineages[path] = sources | {str(path.parent.resolve() / path.name): checksum}

    def _read_sources(self, path: Path) -> dict[str, str] | None:
        """Return the checksums of the ancestors of `path`, or None if no manifest matches it."""
        manifest = Manifest.read(_find_manifest(path)) or _read_record(_find_manifest(path))
        if manifest is None or not {self._get_checksum(path)} >= set(manifest.files.values()):
            return None
        directory = path.resolve().parent
        return {os.path.normpath(directory / name): c for name, c in manifest.sources.items()}

    def _add_output(self, path: Path, checksum: str) -> Manifest:
        """Take `checksum` as that of the output `path` in this run, and return its manifest."""
        lineages = (self._lineages.get(source, {}) for source in self._plan.sources[path])
        ancestors = {name: each for lineage in lineages for name, each in lineage.items()}
        self._lineages[path] = ancestors | {str(path.parent.resolve() / path.name): checksum}
        file = path.resolve()
        sources = {os.path.relpath(name, file.parent): each for name, each in ancestors.items()}
        return Manifest("train", {file.name: checksum}, self._key, sources)

    def _find_resumable_files(self) -> dict[Path, Path]:
        """Return the current paths of the outputs of the steps that need not be run again."""
        plan, files = self._plan, dict[Path, Path]()

        def is_finished(path: Path) -> bool:
            if not all(source in self._lineages for source in plan.sources[path]):
                return False  # It is made from a pipe.
            for file, name in (
                (_get_state_path(path, _PENDING), _PENDING_MANIFEST),
                (path, _MANIFEST),
            ):
                manifest = Manifest.read(_get_state_path(path, name))
                checksum = manifest and manifest.key == self._key and self._get_checksum(file)
                if checksum and manifest == self._add_output(path, checksum):
                    files[path] = file
                    return True
            return False

        finished = list(takewhile(lambda group: all(map(is_finished, group.paths)), plan.groups))
        if len(finished) < len(plan.groups):
            last_step = plan.groups[len(finished)].step - 1
        else:  # A complete model is trained again, except for the steps that are pending.
            steps = (step for step, paths in finished if any(files[p] != p for p in paths))
            last_step = max(steps, default=0)
        # Step 3 takes more from step 2 than its files hold, so the two are kept together. Reading
        # the links back would drop those of pairs that are longer than MAX_SENTENCE_TOKENS.
        extra = [plan.probabilities] if plan.probabilities else []
        can_reuse_links = last_step >= Step.SYMMETRIZE and all(map(is_finished, extra))
        can_reuse_links &= plan.settings.align.max_tokens <= MAX_SENTENCE_TOKENS
        if Step.SYMMETRIZE in plan.steps and not can_reuse_links:
            last_step, extra = min(last_step, Step.PREPARE), []
        kept = [group for group in finished if group.step <= last_step]
        if kept:
            log.info("resuming after step %d, which an earlier run finished", kept[-1].step)
        return {path: files[path] for path in chain(extra, *(group.paths for group in kept))}


def _get_state_path(path: Path, pattern: str) -> Path:
    path = path.resolve()
    return path.parent / ".mosesplugin" / pattern.format(path.name)


def _find_manifest(path: Path) -> Path:
    """Return the manifest of `path`. After a kill, it may have the pending name."""
    manifest = _get_state_path(path, _PENDING_MANIFEST)
    is_published = manifest.exists() and not _get_state_path(path, _PENDING).exists()
    return manifest if is_published else _get_state_path(path, _MANIFEST)


def _read_record(path: Path) -> Manifest | None:
    """Convert a record of an earlier release. Its checksum is null if the run was killed."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        record = json.loads(path.read_bytes())
        files = {path.stem: str(record["fingerprint"])} if record["fingerprint"] else {}
        if record["version"] == _RECORD_VERSION:
            return Manifest("train", files, None, dict(record["made_from"]))
    return None


def _lock(path: Path, shared: bool) -> AbstractContextManager[bool]:
    def reject() -> None:
        hint = "wait for it, or give this run another ", Setting("root_dir")
        raise FileAccessError(f"another run is working on {path}; ", *hint) from None

    return acquire_lock(_get_state_path(path, _LOCK), reject, shared)
