"""Past a limit the answer is clear, and comes in little memory."""

import bz2
import gzip
import lzma
import tracemalloc
import zipfile
from pathlib import Path

import pytest

from mosesplugin.formats.parallel import read_bitext
from mosesplugin.io import reading
from mosesplugin.io import reading as opening

MEMORY = 400 << 20
UNIT = '<tu><tuv xml:lang="a"><seg>{}</seg></tuv><tuv xml:lang="b"><seg>y</seg></tuv></tu>'
ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))
INI = """[feature]
PhraseDictionaryMemory name=T num-features=1 path=empty
KENLM name=L path={}
[weight]
T= 1
L= 1
"""


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    write("c", "a b ||| x y\n")
    write("empty", "")
    write("moses.ini", INI.format("file"))
    write("valid.ini", INI.format("lm").replace("empty", "table"))
    write("table", "a ||| x ||| 1\n")
    write("lm", "\\data\\\nngram 1=3\n\n\\1-grams:\n-1\t<s>\n-1\t</s>\n-1\t<unk>\n\n\\end\\\n")


def repeat_compressed(compress, data, times):
    return lambda: compress(data) * times


def create_zip_bomb(member):
    def make():
        with zipfile.ZipFile("zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(member, bytes(40 << 20))
        return Path("zip").read_bytes()

    return make


@pytest.mark.parametrize(
    ("command", "content", "message"),
    [
        (
            "align file",
            lambda: "a ||| b\n" + "a" * (2**24 + 1) + "\n",
            "line 2: longer than 16,777",
        ),
        ("lm file", repeat_compressed(gzip.compress, b"a " * 2**22, 500), "line 1: longer than"),
        (
            "lm file",
            repeat_compressed(gzip.compress, b"\n" * 2**23, 500),
            "over 500 times its size",
        ),
        ("lm file", repeat_compressed(bz2.compress, b"\n" * 2**23, 500), "over 500 times its size"),
        (
            "lm file",
            repeat_compressed(lzma.compress, b"a b\n" * 2**21, 500),
            "over 500 times its size",
        ),
        ("align c --model file", create_zip_bomb("segmentation.json"), "over 500 times its size"),
        ("ebmt --base file -i c", create_zip_bomb("header.npy"), "over 500 times its size"),
        ("align file", create_zip_bomb("xl/workbook.xml"), "a zip archive, such as .xlsx"),
        ("lm file", lambda: "{\\rtf1\\ansi a b}", "rich text"),
        ("align file", lambda: "<tmx>" + "<hi>" * 10**6, "nested more than 100 deep"),
        (
            "align file",
            lambda: f'<!DOCTYPE tmx [<!ENTITY e0 "a">{ENTITIES}]><tmx>{UNIT.format("&e10;")}</tmx>',
            "the entity 'e0'",
        ),
        (
            "align file",
            lambda: f'<!DOCTYPE tmx [<!ENTITY e SYSTEM "c">]><tmx>{UNIT.format("&e;")}</tmx>',
            "the entity 'e'",
        ),
        ("lm c --order 21", str, "from 1 to 20"),
        ("decode -f moses.ini -i c", lambda: "\\data\\\n" + "ngram 1=1\n" * 21, "than 20 orders"),
        ("decode -f moses.ini -i c", lambda: f"\\data\\\nngram 1={'9' * 5000}\n", "cut short"),
        ("decode -f moses.ini -i c", lambda: b"mmap lm http://\0", "binary KenLM model"),
        ("decode -f moses.ini -i c", lambda: b"caf\xe9\n", "save it as UTF-8"),
        ("decode -f valid.ini -i file", lambda: "a\n" + "a " * 10_001, "line 2: 10001 tokens"),
        ("aer file file", lambda: "0-65536\n", "positions up to 65535"),
        ("experiment file --out out", lambda: "a = " + "[" * 10**5, "nested too deeply"),
        ("experiment file --out out", lambda: "a = " + "9" * 5000, "not valid TOML"),
        ("experiment file --out out", lambda: "#\n" * 10**6, "larger than 1 MiB"),
        ("experiment file --out out", lambda: b"title = 'caf\xe9'", "save it as UTF-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_input_over_limit_is_rejected_in_bounded_memory(cli, write, command, content, message):
    write("file", content())
    cli(*command.split())  # Compiling is not to be measured.
    tracemalloc.start()
    try:
        status, _, err = cli(*command.split())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (status, message in err) == (1, True), err
    assert peak < MEMORY


def test_line_limit_is_inclusive_and_carriage_returns_are_stripped(write):
    path = write("file", "a" * 2**24 + "\nb" + "\r" * 10**6 + "\n")
    assert list(map(len, reading.read_lines(path))) == [2**24, 1]


def test_single_line_tmx_has_no_line_limit(write, monkeypatch):
    monkeypatch.setattr(opening, "BLOCK_BYTES", 50)
    monkeypatch.setattr(reading, "MAX_LINE_CHARACTERS", 100)
    bitext = read_bitext(write("file", f"<tmx>{UNIT.format('añejo') * 99}</tmx>"))
    assert list(bitext.source) == [["añejo"]] * 99


def test_pair_beyond_max_link_position_is_skipped(cli, write):
    write("file", f"a b ||| x y\n{'c ' * 70_000} ||| {'z ' * 70_000}\n")
    cli(
        "align",
        "file",
        "--links",
        write("links", "0-0 1-1\n\n"),
        "--format",
        "a3",
        "--forward",
        "forward",
        "--reverse",
        "reverse",
    )
    assert cli("symmetrize", "forward", "reverse").out == "0-0 1-1\n\n"
    status, out, err = cli("phrases", "file", write("links", "0-0 1-1\n0-0 9-9\n"))
    assert (status, "a b ||| x y" in out, "z" in out) == (0, True, False)
    assert "over 10000 tokens on a side: 1, the first on line 2" in err
