import runpy
import sys
from pathlib import Path

import pytest

from tools.benchmarks.__main__ import main, read_summaries

ROOT = Path(__file__).parents[2]
PROGRAMS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("tools/*/[!_]*.py"))
    if '__name__ == "__main__"' in path.read_text("utf-8")
]


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(
    "command", [*PROGRAMS, *(f"tools.benchmarks {name}" for name in read_summaries())]
)
def test_tool_imports_and_prints_help(monkeypatch, capsys, command):
    monkeypatch.setattr(sys, "argv", [*command.split(), "--help"])
    try:
        with pytest.raises(SystemExit, match="0"):
            runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    except ModuleNotFoundError as error:
        if error.name not in ("torch", "transformers", "psutil"):
            raise
        pytest.skip(f"{error.name} is not installed")
    assert capsys.readouterr().out.startswith("usage:")


def test_benchmarks_are_listed_without_arguments(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks"])
    main()
    assert "\nspeed " in capsys.readouterr().out
