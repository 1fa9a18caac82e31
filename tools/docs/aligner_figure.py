"""Draw docs/how-it-works.svg: the default aligner's posteriors for one pair of the sample."""

import tempfile
from collections.abc import Iterator
from html import escape
from pathlib import Path

from mosesplugin.align.aligner import align
from mosesplugin.align.methods import LINK_THRESHOLD
from mosesplugin.cli.commands.setup import write_sample
from mosesplugin.formats.parallel import read_bitext
from tools.common import ROOT, create_parser
from tools.corpora import get_posteriors

OUTPUT_PATH = ROOT / "docs" / "how-it-works.svg"
SENTENCE = "mañana haremos un pastel de chocolate ."
TITLES = "Forward HMM", "Reverse HMM", "The decision"
CELL, LEFT, TOP, GAP, MARGIN = 28, 88, 100, 26, 22

Cells = dict[tuple[int, int], float]


def render_text(x: float, y: float, words: str, attributes: str) -> str:
    return f'<text x="{x:g}" y="{y:g}" {attributes}>{escape(words)}</text>'


def render_matrix(title: str, cells: Cells, rows: int, target: list[str]) -> Iterator[str]:
    yield render_text(
        len(target) * CELL / 2, -TOP + 24, title, 'text-anchor="middle" font-weight="bold"'
    )
    for j, word in enumerate(target):
        yield render_text(0, 0, word, f'transform="translate({(j + 0.5) * CELL:g} -6) rotate(-55)"')
        for i in range(rows):
            value, x, y = cells.get((i, j), 0.0), j * CELL, i * CELL
            is_link = title == TITLES[-1] and value > LINK_THRESHOLD
            yield (
                f'<rect x="{x}" y="{y}" width="{CELL}" height="{CELL}" stroke="#d5d9e0" '
                f'fill="{"#0b6b3a" if is_link else "#1a5fa8"}" fill-opacity="{value:.2f}"/>'
            )
            if value >= 0.01:
                colour = "#fff" if value > 0.65 else "#1a202c"
                style = f'text-anchor="middle" font-size="11" fill="{colour}"'
                yield render_text(x + CELL / 2, y + CELL / 2 + 4, f"{100 * value:.0f}", style)


def render_figure(source: list[str], target: list[str], panels: list[Cells]) -> Iterator[str]:
    step = len(target) * CELL + GAP
    width, height = LEFT + len(panels) * step, TOP + len(source) * CELL + MARGIN
    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="#1a202c">'
    )
    yield f'<rect width="{width}" height="{height}" fill="#fff"/>'
    for i, word in enumerate(source):
        yield render_text(LEFT - 8, TOP + (i + 0.5) * CELL + 4, word, 'text-anchor="end"')
    for number, (title, cells) in enumerate(zip(TITLES, panels, strict=True)):
        yield f'<g transform="translate({LEFT + number * step} {TOP})">'
        yield from render_matrix(title, cells, len(source), target)
        yield "</g>"
    yield "</svg>"


def main() -> None:
    create_parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        write_sample(directory, directory / "raw")
        bitext = read_bitext(directory / "train.es", directory / "train.en")
    pair = list(bitext.source).index(SENTENCE.split())
    links, *values = get_posteriors(align(bitext)).slice(pair, pair + 1)
    (cells,) = links
    panels = [dict(zip(cells, one.tolist(), strict=True)) for one in values]
    lines = render_figure(SENTENCE.split(), list(bitext.target)[pair], panels)
    OUTPUT_PATH.write_text("\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
