"""What Moses' own programs need of a table."""

import subprocess

import pytest

from mosesplugin.formats.factors import escape_token

ODD_TOKENS = ["[1]", "[]", "[X][X]", "[", "]", "a[1]", "|||", "a|b", "<s>", "<b>", "{{", "#", "&"]


@pytest.mark.parametrize(
    ("token", "delimiter", "escaped"),
    [
        ("[1]", None, "&#91;1&#93;"),
        ("[]", None, "&#91;&#93;"),
        ("[X][X]", None, "&#91;X&#93;&#91;X&#93;"),
        ("[a|b]", None, "&#91;a&#124;b&#93;"),
        ("[", None, "["),
        ("a[1]", None, "a[1]"),
        ("[1]|[1]|NUM", "|", "&#91;1&#93;|&#91;1&#93;|NUM"),
        ("a|b_[N]", "_", "a&#124;b_&#91;N&#93;"),
    ],
)
def test_escape_token_escapes_only_reserved_tokens(token, delimiter, escaped):
    assert escape_token(token, delimiter) == escaped == escape_token(escaped, delimiter)


def test_bracketed_token_is_escaped_with_warning(cli, write):
    outcome = cli("phrases", write("c", "voir [1] ||| see [1]\n"), write("links", "0-0 1-1\n"))
    assert outcome.out.startswith("&#91;1&#93; ||| &#91;1&#93; ||| ")
    assert "[" not in outcome.out
    assert "'[1]' (line 1) as '&#91;1&#93;'" in outcome.err


@pytest.fixture
def weighted_table(cli, write):
    """The input links leave out chien-dog, which the aligner's posteriors find."""
    pairs = [
        f"{article} {noun} {verb}".split()
        for article in ("le:the", "un:a")
        for noun in ("chat:cat", "chien:dog")
        for verb in ("dort:sleeps", "mange:eats")
    ]
    sides = ([[word.split(":")[side] for word in pair] for pair in pairs] for side in (0, 1))
    files = [
        write(f"c.{number}", "".join(" ".join(words) + "\n" for words in side))
        for number, side in enumerate(sides)
    ]
    links = "".join("0-0 2-2\n" if "chien:dog" in pair else "0-0 1-1 2-2\n" for pair in pairs)
    return cli("phrases", *files, write("links", links), "--phrase-method", "weighted").out


def test_unlinked_pair_gets_most_probable_link(weighted_table):
    rows = [line.split("|||") for line in weighted_table.splitlines()]
    links = {(row[0].strip(), row[1].strip()): row[3].strip() for row in rows}
    assert all(links.values())
    assert links["chien", "dog"] == "0-0"


def test_moses_compacts_weighted_table(weighted_table, moses_tree, write):
    table = write("table", weighted_table)
    command = [moses_tree / "bin/processPhraseTableMin", "-in", table, "-out", table]
    process = subprocess.run([*command, "-nscores", "4"], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert table.with_suffix(".minphr").exists()


def test_moses_translates_odd_tokens(cli, moses_tree, write, tmp_path):
    files = [
        write(side, "".join(f"{side}{n} {token}\n" for n, token in enumerate(ODD_TOKENS)))
        for side in "ab"
    ]
    links = write("links", "0-0 1-1\n" * len(ODD_TOKENS))
    assert cli("phrases", *files, links, "-o", tmp_path / "table").status == 0
    ini = (
        "[input-factors]\n0\n[mapping]\n0 T 0\n[feature]\nUnknownWordPenalty\n"
        f"PhraseDictionaryMemory name=T num-features=4 path={tmp_path}/table "
        "input-factor=0 output-factor=0\n[weight]\nUnknownWordPenalty0= 1\nT= 1 1 1 1\n"
    )
    escaped = [escape_token(token) for token in ODD_TOKENS]
    process = subprocess.run(
        [moses_tree / "bin/moses", "-f", write("moses.ini", ini), "-dl", "0"],
        input="".join(f"a{n} {token}\n" for n, token in enumerate(escaped)),
        capture_output=True,
        text=True,
    )
    expected = [f"b{n} {token} " for n, token in enumerate(escaped)]
    assert process.stdout.splitlines() == expected, process.stderr
