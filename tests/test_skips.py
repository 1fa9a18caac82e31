import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = """\
import pytest

def test_without_moses(moses_tree): ...
def test_without_data(shared): ...
def test_without_a_tool(): pytest.skip("no tagger")
"""
OPTIONAL_TESTS = """\
def test_plain(): ...
def test_with_extra(): pytest.importorskip("extra")
"""


def test_ci_allows_skips_only_for_missing_data_and_peers(tmp_path, write):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    write("test_some.py", TESTS)
    write("test_module.py", "import pytest; pytest.importorskip('no_such_module')")
    variables = {"CI": "true", "MOSESPLUGIN_SHARED": str(tmp_path), "MOSESPLUGIN_MOSES": ""}
    command = [sys.executable, "-m", "pytest", "--continue-on-collection-errors", tmp_path]
    result = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert "1 failed, 2 skipped, 1 error" in result.stdout


@pytest.mark.parametrize("options", [[], ["-n", "1"]], ids=["serial", "xdist"])
def test_last_skipped_runs_only_tests_that_lacked_a_dependency(tmp_path, write, options):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    write("test_some.py", TESTS + OPTIONAL_TESTS)
    write("test_module.py", "import pytest; pytest.importorskip('extra')\ndef test_all(): ...\n")
    environment = os.environ | {"MOSESPLUGIN_SHARED": str(tmp_path), "MOSESPLUGIN_MOSES": ""}

    def run_pytest(*arguments, ci):
        command = [sys.executable, "-m", "pytest", *options, *arguments]
        variables = environment | {"CI": ci}
        return subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)

    assert "1 passed, 5 skipped" in run_pytest(ci="").stdout
    write("extra.py", "")
    assert "1 failed, 2 passed in" in run_pytest("--last-skipped", ci="true").stdout
