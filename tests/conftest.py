import os
import re
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

import mosesplugin
from mosesplugin.cli.main import main

# Before NumPy is imported: idle BLAS threads spin, which slows SciPy down on a busy machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50)
settings.load_profile("seeded")

# CI has neither the shared directory nor builds of Moses and the other peers.
EXPECTED_SKIPS = re.compile(r"MOSESPLUGIN_SHARED|MOSESPLUGIN_MOSES|no peer|systran_align")
SKIPPED_CACHE_KEY = "mosesplugin/skipped"


def pytest_addoption(parser):
    parser.addoption(
        "--last-skipped",
        action="store_true",
        help="run only the tests that the last run skipped for a missing extra or system package",
    )


def pytest_terminal_summary(terminalreporter, config):
    """Record the node IDs for --last-skipped. A skipped module has one ID for all its tests."""
    reports = terminalreporter.stats.get("skipped", [])
    node_ids = [item.nodeid for item in reports if not EXPECTED_SKIPS.search(item.longrepr[-1])]
    if hasattr(config, "cache") and not config.getoption("--last-skipped"):
        config.cache.set(SKIPPED_CACHE_KEY, node_ids)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--last-skipped"):
        node_ids = set(config.cache.get(SKIPPED_CACHE_KEY, []))
        items[:] = [item for item in items if any(n.nodeid in node_ids for n in item.listchain())]


def fail_unexpected_skip(report):
    """In CI, a test that skips for another reason would hide a broken set-up."""
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[-1]
        if not EXPECTED_SKIPS.search(reason):
            report.outcome, report.longrepr = "failed", f"unexpected skip in CI. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_unexpected_skip((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_unexpected_skip((yield))


@pytest.fixture(scope="session")
def shared():
    """The directory of corpora and real tools' outputs."""
    directory = Path(os.environ.get("MOSESPLUGIN_SHARED") or Path(__file__).parents[2] / "shared")
    if not (directory / "moses-reference").is_dir():
        pytest.skip("no corpora or reference outputs: set MOSESPLUGIN_SHARED to their directory")
    return directory.resolve()


@pytest.fixture(scope="session")
def reference(shared):
    return shared / "moses-reference"


@pytest.fixture(scope="session")
def moses_tree():
    """A built Moses checkout."""
    if not os.environ.get("MOSESPLUGIN_MOSES"):
        pytest.skip("no Moses: set MOSESPLUGIN_MOSES to a built tree")
    return Path(os.environ["MOSESPLUGIN_MOSES"])


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="no playwright: install it")
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if executable is None:
        pytest.skip("no browser: put chromium on PATH")
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=executable)
        yield launched
        launched.close()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsysbinary):
    """Run a command line in this process."""

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsysbinary.readouterr()
        return Outcome(status, out.decode(), err.decode())

    return run


@pytest.fixture
def write(tmp_path):
    """Make a file from text or bytes, exactly as given, and return its path."""

    def make(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return make


@pytest.fixture(scope="session")
def sample():
    """The package's Spanish and English sentences, as two lists of token lists."""
    files = sorted((Path(mosesplugin.__file__).parent / "sample").glob("*.tsv"))
    rows = [line.split("\t") for path in files for line in path.read_text("utf-8").splitlines()]
    return [row[0].split() for row in rows], [row[1].split() for row in rows]


@pytest.fixture
def linked_sample(write, sample):
    """The sample as s.es and s.en, with two files of arbitrary links that depend on no aligner."""
    for name, side in zip(("s.es", "s.en"), sample, strict=True):
        write(name, "".join(f"{' '.join(words)}\n" for words in side))
    for name, step in ("s.forward", 3), ("s.reverse", 4):
        lines = []
        for source, target in zip(*sample, strict=True):
            cells = ((i, j) for j in range(len(target)) for i in range(len(source)))
            near = ((i, j) for i, j in cells if abs(i - j) < 3)
            lines.append([f"{i}-{j}" for i, j in near if (len(source[i]) + j) % step == 0])
        write(name, "".join(f"{' '.join(links)}\n" for links in lines))
