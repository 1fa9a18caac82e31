"""Steps 4 to 7 on kyoto/train50k, beside Moses.

If MOSESPLUGIN_MOSES names a built Moses tree, Moses is timed and the tables are compared. Otherwise
eflomal is timed (pip install '.[peers]'), and Moses' time is estimated from that.
"""

import tempfile
from itertools import zip_longest
from pathlib import Path

from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.io.reading import read_blocks, read_lines
from mosesplugin.io.writing import write_blocks, write_lines
from tools.benchmarks.peers import measure_eflomal
from tools.common import (
    MOSESPLUGIN,
    Measurement,
    create_parser,
    find_moses_directory,
    get_data_directory,
    measure_process,
)
from tools.corpora import read_mgiza_directions

# Steps 4 to 7 of Moses took 168 s on two cores where eflomal took 91 s to align this corpus.
MOSES_PER_EFLOMAL = 168 / 91

_HEURISTIC = "grow-diag-final-and"
_LANGUAGES = "ja", "en"
_TABLES = "phrase-table.gz", "reordering-table.wbe-msd-bidirectional-fe.gz"


def write_inputs(directory: Path) -> None:
    """Write the corpus and mgiza's symmetrized links, which the other functions read."""
    for language in _LANGUAGES:
        text = read_blocks(get_data_directory() / f"kyoto/train50k.{language}.gz")
        write_blocks(directory / f"corpus.{language}", text)
    links = symmetrize(read_mgiza_directions("kyoto-train50k"), _HEURISTIC)
    write_pharaoh(directory / f"aligned.{_HEURISTIC}", links)


def measure_tables(directory: Path, threads: int = 2, *flags: str) -> Measurement:
    """Measure steps 4 to 7, after a run on one sentence pair that fills the compile cache."""
    warm = directory / "warm"
    for name, line in ("corpus.ja", "a"), ("corpus.en", "b"), (f"aligned.{_HEURISTIC}", "0-0"):
        write_lines(warm / name, [line])
    measure_process([*MOSESPLUGIN, "train", *_build_flags(warm, "ours", threads)])
    return measure_process(
        [*MOSESPLUGIN, "train", *_build_flags(directory, "ours", threads), *flags]
    )


def measure_moses(directory: Path, moses_directory: Path, threads: int = 2) -> Measurement:
    script = moses_directory / "scripts/training/train-model.perl"
    (directory / "moses/model").mkdir(parents=True)
    return measure_process([str(script), *_build_flags(directory, "moses", threads)])


def count_differing_lines(directory: Path) -> int:
    """Compare the tables that `measure_tables` and `measure_moses` have written in `directory`."""
    count = 0
    for name in _TABLES:
        tables = (read_lines(directory / root / "model" / name) for root in ("ours", "moses"))
        count += sum(line != moses_line for line, moses_line in zip_longest(*tables))
    return count


def _build_flags(directory: Path, root: str, threads: int) -> list[str]:
    return [
        *("-root-dir", str(directory / root), "-corpus", str(directory / "corpus")),
        *("-f", "ja", "-e", "en"),
        *("-alignment-file", str(directory / "aligned"), "-alignment", _HEURISTIC),
        *("-first-step", "4", "-last-step", "7", "-reordering", "msd-bidirectional-fe"),
        *("-cores", str(threads)),
    ]


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--threads", type=int, default=2, metavar="N", help="default: 2")
    threads = parser.parse_args().threads
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        write_inputs(directory)
        measurement = measure_tables(directory, threads)
        print(f"mosesplugin {measurement}", flush=True)
        if moses_directory := find_moses_directory():
            moses = measure_moses(directory, moses_directory, threads)
            print(f"Moses       {moses}")
            print(f"{moses.seconds / measurement.seconds:.1f}× Moses")
            print(f"{count_differing_lines(directory)} lines of the tables differ")
        else:
            eflomal = measure_eflomal(directory / "corpus.ja", directory / "corpus.en")
            print(f"eflomal     {eflomal}")
            ratio = MOSES_PER_EFLOMAL * eflomal.seconds / measurement.seconds
            print(f"{ratio:.1f}× Moses, taking Moses' time as {MOSES_PER_EFLOMAL:.2f} × eflomal's")
