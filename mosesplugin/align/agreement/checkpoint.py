"""The last finished pass of a long training run, from which the same run resumes after a kill.

Version 1 is an archive with `key`, which identifies the run, `passes`, the sums (`source`,
`target`, `jumps`, and `links.N.{sources,targets,counts}` for N below `parts`), and each shard's
packed state as `state.N`, whose block is blocks[N]. The last pass leaves no states.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.align.agreement.batched import BlockedCorpus, WordCounts
from mosesplugin.align.agreement.model import JUMP_SHAPE, AgreementModel
from mosesplugin.align.statistics.pair_counts import PairCounts
from mosesplugin.corpus.text import Bitext
from mosesplugin.io.archive import Archive, ArchiveFormat, ArrayWriter
from mosesplugin.io.transaction import get_transaction
from mosesplugin.io.writing import remove_partials
from mosesplugin.runtime.errors import FileAccessError, InputError
from mosesplugin.runtime.progress import log

FORMAT = ArchiveFormat("mosesplugin alignment checkpoint", 1, "checkpoint", "an unfinished run")

# About 600,000 pairs of 25 tokens on each side. A smaller corpus is realigned within a minute.
_MIN_CELLS = 1 << 29


class Checkpoint(NamedTuple):
    """The `path` of a run's last pass. `compute_key` digests this release's code with its
    argument."""

    path: Path
    compute_key: Callable[[Any], str]

    def open_pass_file(
        self, bitext: Bitext, corpus: BlockedCorpus, initial_model: AgreementModel | None
    ) -> "PassFile | None":
        """Return the file for training on `corpus`, or None if the run is too short to need one."""
        if corpus.cell_count < _MIN_CELLS:
            return None
        get_transaction().add_working_path(self.path)
        remove_partials(self.path)
        sizes = len(bitext.source.vocabulary) + 1, len(bitext.target.vocabulary) + 1
        model = initial_model
        initial_counts = model and [model.source, model.target, model.links, model.jumps]
        key = self.compute_key([bitext, corpus.usable, corpus.dictionary_links, initial_counts])
        return PassFile(self.path, key, sizes)

    def remove(self) -> None:
        """Remove the file when the results are committed, unless it is not a checkpoint."""
        get_transaction().add_working_path(self.path)
        if FORMAT.is_format_of(self.path):
            get_transaction().remove_file(self.path)


class PassFile:
    """A checkpoint for the run with this `key`, whose vocabularies have these `sizes`."""

    def __init__(self, path: Path, key: str, sizes: tuple[int, int]) -> None:
        self._path, self._key, self._sizes = path, key.encode(), sizes

    def read_last_pass(self) -> tuple[int, WordCounts | None]:
        """Return the number of finished passes, and the counts of the last one."""
        if not self._path.exists():
            return 0, None
        try:
            with FORMAT.open_reader(self._path) as archive:
                if self._has_matching_key(archive):
                    pass_count, counts = (
                        _read_integer(archive, "passes"),
                        self._read_counts(archive),
                    )
                    for _ in _iter_states(archive):  # Detect corruption now, not within a pass.
                        pass
                    log.info("resuming after pass %d, which %s holds", pass_count, self._path)
                    return pass_count, counts
            log.info("starting anew: %s is of other input, or of another release", self._path)
        except InputError as error:
            log.warning("starting anew: %s", error)
        return 0, None

    def open_reader(self) -> "PassStates":
        return PassStates(self, None)

    @contextmanager
    def open_writer(self, pass_count: int) -> Iterator["PassStates"]:
        """Yield the writer for pass `pass_count`, which replaces the file when the block ends."""
        with FORMAT.open_writer(self._path) as put:
            put("key", np.frombuffer(self._key, np.uint8))
            put("passes", np.array([pass_count]))
            yield PassStates(self, put)

    def read_states(self) -> Iterator[tuple[int, bytes]]:
        with FORMAT.open_reader(self._path) as archive:
            if not self._has_matching_key(archive):
                raise FileAccessError(f"another run has replaced {self._path}")
            yield from _iter_states(archive)

    def _has_matching_key(self, archive: Archive) -> bool:
        return archive.read_array("key", np.uint8).tobytes() == self._key

    def _read_counts(self, archive: Archive) -> WordCounts:
        sizes, chunks = self._sizes, range(_read_integer(archive, "parts"))
        links = [PairCounts.from_archive(archive, f"links.{index}", sizes) for index in chunks]
        shapes = {"source": sizes[:1], "target": sizes[1:], "jumps": JUMP_SHAPE}
        return WordCounts(links, *(archive.read_array(n, np.float64, shapes[n]) for n in shapes))


class PassStates:
    """One pass's states, as a shard store writes and reads them. Its counts come last."""

    def __init__(self, pass_file: PassFile, put: ArrayWriter | None) -> None:
        self._pass_file, self._put = pass_file, put
        self._blocks: list[int] = []

    def add(self, block: int, state: bytes) -> None:
        assert self._put
        self._put(f"state.{len(self._blocks)}", np.frombuffer(state, np.uint8))
        self._blocks.append(block)

    def add_counts(self, counts: WordCounts) -> None:
        assert self._put
        arrays = counts._asdict() | {"blocks": np.array(self._blocks, np.int64)}
        arrays["parts"] = np.array([len(counts.links)])
        for index, links in enumerate(arrays.pop("links")):
            arrays |= {f"links.{index}.{name}": array for name, array in links._asdict().items()}
        for name, array in arrays.items():
            self._put(name, array)

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        return self._pass_file.read_states()


def _iter_states(archive: Archive) -> Iterator[tuple[int, bytes]]:
    for index, block in enumerate(archive.read_array("blocks", np.int64).tolist()):
        yield block, archive.read_array(f"state.{index}", np.uint8).tobytes()


def _read_integer(archive: Archive, name: str) -> int:
    return int(archive.read_array(name, np.int64, (1,))[0])
