"""Files that could be taken for something else, and outputs that are hard to write."""

import subprocess
import sys
from pathlib import Path

import pytest

from mosesplugin import InputError
from mosesplugin.align.saved_model import read_model
from mosesplugin.formats.parallel import read_bitext


@pytest.mark.parametrize(
    ("word", "actual", "named"),
    [
        *[("año", actual, "cp1252") for actual in ("utf-8", "cp1252", "utf-16")],
        *[(word, "utf-8", "shift_jis") for word in ("猫", "café")],
        ("猫", "euc-jp", "euc-jp"),  # These two bytes are valid UTF-8 too.
    ],
)
def test_utf8_is_read_as_utf8_under_another_encoding(write, word, actual, named):
    path = write("file", f"{word}\tx\n".encode(actual))
    assert list(read_bitext(path, encoding=named).source) == [[word]]


@pytest.mark.parametrize("line", ['" sí "\t" yes "', '"Sí", dijo\t"Yes, sir"', 'sí, no\t"Yes"'])
def test_quotes_in_text_are_preserved(write, line):
    bitext = read_bitext(write("file", line))
    assert [*bitext.source, *bitext.target] == [side.split() for side in line.split("\t")]


def test_subword_model_is_rejected_where_unsupported(cli, write, tmp_path):
    assert (
        cli(
            "align", write("c", "a b ||| x y"), "--pieces", 20, 20, "--save-model", tmp_path / "m"
        ).status
        == 0
    )
    with pytest.raises(InputError, match="was trained on --pieces"):
        read_model(tmp_path / "m")


def test_output_keeps_permissions_and_allows_long_name(cli, write):
    path = write("語" * 84, "old")
    path.chmod(0o600)
    assert cli("lm", write("c", "a b"), "-o", path).status == 0
    assert (path.stat().st_mode & 0o777, path.read_text()[:6]) == (0o600, "\\data\\")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no /dev/full")
def test_full_stdout_gives_one_error(write):
    command = [sys.executable, "-m", "mosesplugin", "aer", *[write("links", "0-0")] * 2]
    with Path("/dev/full").open("wb") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.splitlines()[-1].endswith("left on device")) == (1, True)
