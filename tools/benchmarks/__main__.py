"""Run the benchmark that the first argument names, or list the benchmarks.

A benchmark is a module of this package with a function `main`, which parses `sys.argv`.
"""

import ast
import sys
from importlib import import_module
from pathlib import Path

_COMMAND = "python -m tools.benchmarks"


def read_summaries() -> dict[str, str]:
    """Return the first paragraph of each benchmark's docstring, without importing any."""
    summaries = {}
    for path in sorted(Path(__file__).parent.glob("[!_]*.py")):
        docstring = ast.get_docstring(ast.parse(path.read_bytes())) or ""
        summaries[path.stem] = " ".join(docstring.partition("\n\n")[0].split())
    return summaries


def main() -> None:
    summaries, name = read_summaries(), sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in summaries:
        sys.argv[:2] = [f"{_COMMAND} {name}"]
        import_module(f"tools.benchmarks.{name}").main()
    elif name in ("-h", "--help"):
        print(f"usage: {_COMMAND} NAME [ARGUMENT ...]; NAME --help describes one\n")
        print(*(f"{name:10} {summary}" for name, summary in summaries.items()), sep="\n")
    else:
        sys.exit(f"unknown benchmark {name!r}; expected one of {', '.join(summaries)}")


if __name__ == "__main__":
    main()
