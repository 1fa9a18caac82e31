"""Fail if the package has an import cycle, an overfull directory or too many lines."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import grimp

from tools.common import create_parser

PACKAGE = Path(__file__).parents[2] / "mosesplugin"
MAX_DIRECTORY_FILES, MAX_LINES = 25, 58_000


def iter_violations(package: Path, imports: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """Yield a message for each broken rule. `imports` has the modules that each module imports."""
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        yield "import cycle: " + " imports ".join(reversed(error.args[1]))
    paths = list(package.rglob("*.py"))
    for directory, count in Counter(path.parent for path in paths).items():
        if count > MAX_DIRECTORY_FILES:
            yield f"{directory} has {count} modules; the maximum is {MAX_DIRECTORY_FILES}"
    if (line_count := sum(path.read_bytes().count(b"\n") for path in paths)) >= MAX_LINES:
        yield f"{package} has {line_count} lines; it must have under {MAX_LINES}"


def main() -> None:
    create_parser(__doc__).parse_args()
    graph = grimp.build_graph(PACKAGE.name, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    sys.exit("\n".join(iter_violations(PACKAGE, imports)) or None)


if __name__ == "__main__":
    main()
