"""AER on words and on SentencePiece subwords, over the dev links (docs/raw-text.md)."""

import tempfile
from pathlib import Path

from mosesplugin.cli.main import main as run_cli
from mosesplugin.formats.links.reading import read_links
from mosesplugin.io.reading import read_lines
from mosesplugin.io.writing import write_lines
from tools.common import create_parser, get_data_directory
from tools.corpora import load_gold_set

KYOTO_LINES = 8000


def run_command(*words: str | Path) -> None:
    if run_cli([*map(str, words), "--quiet"]):
        raise SystemExit(1)


def benchmark_inflected(work: Path, language: str, method: str, sizes: list[str]) -> None:
    dev, stem = load_gold_set(language).dev, get_data_directory() / "xlwa" / language / "train"
    corpus, links = (f"{stem}.en", f"{stem}.{language}"), work / "links"
    for pieces in [("none", "none"), *((en, size) for size in sizes for en in ("none", size))]:
        run_command("align", *corpus, "--method", method, "--pieces", *pieces, "-o", links)
        print(f"en-{language}", *pieces, f"{dev.compute_aer(read_links(links)):.1f}", flush=True)


def benchmark_unsegmented(work: Path, method: str, sizes: list[str]) -> None:
    dev, words = load_gold_set("kyoto").dev, (work / "ja", work / "en")
    for path in words:
        lines = read_lines(get_data_directory() / f"kyoto/train50k.{path.name}.gz")
        write_lines(path, list(lines)[:KYOTO_LINES])
    raw = [line.replace(" ", "") for line in read_lines(work / "ja")]
    write_lines(work / "raw", raw)
    write_lines(work / "characters", map(" ".join, raw))
    tokens, links, projected = (work / "source", work / "target"), work / "links", work / "out"
    for name, size in [("ja", "none"), ("characters", "none"), *(("raw", size) for size in sizes)]:
        flags = ["--method", method]
        flags += [] if size == "none" else ["--pieces", size, "none", "--links-on", "pieces"]
        run_command("align", work / name, work / "en", *flags, "--tokens", *tokens, "-o", links)
        run_command("retokenize", links, "--from", *tokens, "--to", *words, "-o", projected)
        print("ja-en", name, size, f"{dev.compute_aer(read_links(projected)):.1f}", flush=True)


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("sizes", nargs="*", default=["auto"], metavar="SIZE")
    parser.add_argument("--method", default="agreement")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        for language in "et", "ru":
            benchmark_inflected(Path(directory), language, arguments.method, arguments.sizes)
        benchmark_unsegmented(Path(directory), arguments.method, arguments.sizes)
