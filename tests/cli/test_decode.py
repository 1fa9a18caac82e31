import io
import re
import subprocess
import sys

import pytest

from mosesplugin.formats.moses.moses_ini import read_moses_ini, write_moses_ini
from mosesplugin.formats.moses.nbest import read_n_best
from tests.pipeline.builders import build_default_ini
from tests.translate.moses_cases import FIXTURES
from tests.translate.slow import read_arpa_entries, score_sentence

TABLE = """\
chat ||| cat ||| 1 1 0.75 0.75 ||| 0-0 ||| 3 4 3 ||| |||
chat gris ||| grey cat ||| 1 1 1 1 ||| 1-0 0-1 ||| 1 1 1 ||| |||
gris ||| grey ||| 0.5 0.5 0.5 0.5
le ||| the ||| 1 1 1 1
ou&#124;et ||| or ||| 1 1 1 0
"""
REORDERING = "chat ||| cat ||| 0.6 0.2 0.2 0.2 0.2 0.6\n"


@pytest.fixture
def decode(cli, write, tmp_path, monkeypatch):
    cli("lm", write("text", "the grey cat\nthe cat\n"), "-o", tmp_path / "lm", "--order", 3)
    reordering = {"wbe-msd-bidirectional-fe-allff": write("reordering", REORDERING)}
    ini = build_default_ini(write("table", TABLE), tmp_path / "lm", reordering)
    write_moses_ini(tmp_path / "moses.ini", ini)

    def run(text, *flags):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        return cli("decode", "-f", tmp_path / "moses.ini", *flags)

    return run


def test_decode_keeps_line_numbers(decode):
    outcome = decode("\ufeff\r\nle  chat gris\r\n \r\nle chien", "-v", 0)
    assert outcome == (0, "\nthe grey cat \n\nthe chien \n", "")
    assert decode("")[:2] == (0, "")
    assert decode("\n\n")[:2] == (0, "\n\n")


def test_markers_and_bars_are_ordinary_words(decode, tmp_path):
    outcome = decode("<s> <unk> </s> ||| a|b ou|et\n", "-dl", 0, "-n-best-list", tmp_path / "n", 1)
    assert outcome.out == "<s> <unk> </s> ||| a|b or \n"
    n_best = read_n_best(tmp_path / "n")
    assert n_best.translations.words(0)[3:] == ["&#124;" * 3, "a&#124;b", "or"]
    assert n_best.features[0, -1] == -100  # The log of a score of 0.


@pytest.mark.parametrize("algorithm", [0, 1])
def test_decode_does_not_truncate_1000_tokens(decode, tmp_path, algorithm):
    flags = "-search-algorithm", algorithm, "-n-best-list", tmp_path / "list", 20, "distinct"
    assert decode("le chat gris le chat " * 200, *flags).out == "the grey cat the cat " * 200 + "\n"
    assert len(read_n_best(tmp_path / "list").scores) == 20


def test_flags_override_the_ini(decode):
    short = "--max-phrase-length", 1, "-weight-overwrite", "Distortion0= 0 LM0= 5"
    assert decode("le chat gris", *short, "-dl", -1).out == "the grey cat \n"
    assert decode("le chat gris", *short, "-dl", 0).out == "the cat grey \n"


def test_relative_paths_are_resolved_beside_the_ini(decode, tmp_path):
    path = tmp_path / "moses.ini"
    absolute = read_moses_ini(path)
    path.write_text("# A comment\n" + path.read_text().replace(f"{tmp_path}/", ""))
    assert read_moses_ini(path) == absolute


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("table", "0.5 0.5 0.5 0.5", "0.5 0.5", r"table, line 3: expected .* 4 scores"),
        ("table", "1 1 0.75", "1 1 1 0.75", "table, line 1"),
        ("table", "0.75 0.75", "0.75 -1", "table, line 1"),
        ("table", "0.75 0.75", "0.75 1e99", "table, line 1"),
        ("table", "le ||| the ||| 1 1 1 1", "le the", "table, line 4"),
        ("table", "le ||| the ||| 1 1 1 1", "le |||", "table, line 4"),
        ("reordering", " 0.6\n", "\n", r"reordering, line 1: expected .* 6 scores"),
        ("moses.ini", "/table", "/absent", "cannot read .*absent"),
        ("moses.ini", "/lm", "/table", "table is no ARPA file"),
        ("moses.ini", "KENLM", "RANDLM", "the feature RANDLM is not supported"),
        ("moses.ini", "LM0= 0.5", "LM0= 0.5 0.5", "LM0 has 2 weights and needs 1"),
        ("moses.ini", "LM0= 0.5", "LM0= half", r"moses.ini, line \d+: expected"),
        ("moses.ini", "LM0= 0.5", "LM0= nan", "must lie within"),
        ("moses.ini", "LM0= 0.5", "LM1= 0.5", "no feature named LM1"),
        (
            "moses.ini",
            "output-factor=0",
            "output-factor=0,1",
            "needs factor|does not have 2 factors",
        ),
        ("moses.ini", "allff", "collapseff", "not support the reordering type"),
        ("moses.ini", "num-features=6", "num-features=8", "has 6 scores"),
        ("moses.ini", "num-features=4", "num-features=" + "9" * 30, "must be a whole number"),
        ("moses.ini", "[mapping]", "[weight-file]", r"\[weight-file\] is not supported"),
        ("moses.ini", "limit]\n6", "limit]\nsix", "takes one number"),
        ("moses.ini", "[mapping]", "[threads]\n0\n[mapping]", "threads: expected a whole number"),
    ],
)
def test_decode_reports_malformed_files(decode, tmp_path, name, old, new, message):
    path = tmp_path / name
    path.write_text(path.read_text().replace(old, new))
    outcome = decode("le chat gris\n", "-o", tmp_path / "output")
    assert outcome.status == 1
    assert re.search(message, outcome.err)
    assert not (tmp_path / "output").exists()


@pytest.mark.parametrize(
    "flags",
    [
        "-n-best-list x",
        "-n-best-list x 0",
        "-search-algorithm 3",
        "-b 2",
        "-weight-overwrite 1",
        "-fd=",
        "-mapping=",
    ],
)
def test_decode_reports_invalid_flags(decode, flags):
    outcome = decode("le\n", *flags.split())
    assert (outcome.status, outcome.out) == (1, "")
    assert "mosesplugin: error:" in outcome.err


@pytest.mark.parametrize("spelling", ["&#91;1&#93;", "[1]"])
def test_bracketed_token_matches_escaped_and_raw_entries(decode, write, spelling):
    write("table", f"{spelling} ||| note ||| 1 1 1 1\n")
    assert decode("[1] &#91;1&#93; [2]", "-dl", 0).out == "note note [2] \n"


def test_unused_factors_are_ignored(decode):
    assert decode("le|DET chat|N chien|N", "-dl", 0).out == "the cat chien \n"
    outcome = decode("le|DET chat", "-input-factors", 0, 1)
    assert "'chat' does not have 2 factors" in outcome.err


def test_srilm_and_irstlm_use_only_the_declared_order(decode, write, tmp_path):
    def get_lm_score(lm_type, order):
        flags = (
            "-feature-name-overwrite",
            "KENLM",
            lm_type,
            "-feature-overwrite",
            f"LM0 order={order}",
        )
        listed = decode("le chat gris", "-n-best-list", "-", 1, *flags).out
        return read_n_best(write("list", listed)).features[0, 7]

    entries, words = read_arpa_entries(tmp_path / "lm"), ["the", "grey", "cat"]
    bigrams = {key: (p, b * (len(key) < 2)) for key, (p, b) in entries.items() if len(key) < 3}
    assert get_lm_score("SRILM", 2) == pytest.approx(score_sentence(bigrams, words), abs=1e-4)
    for lm_type, order in ("IRSTLM", 3), ("KENLM", 2):
        assert get_lm_score(lm_type, order) == pytest.approx(
            score_sentence(entries, words), abs=1e-4
        )


def test_sentence_numbers_start_at_the_start_id(decode):
    assert decode("le\n\n", "-print-id", "-start-translation-id", 7).out == "7 the \n8 \n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('<n translation="a">le', "<n> is not closed"),
        ("<n>le</m>", "</m> closes no open tag"),
        ("<zone> le </zone>", "the tag <zone> is not supported"),
        ('<n translation="a||b" prob="1">le</n>', "one probability for each translation"),
        ('le <n translation="a" span="0-1"/>', "names no words"),
        ('<n translation="a">le chat gris</n>', "raise -max-phrase-length"),
    ],
)
def test_malformed_markup_is_reported_with_its_line(decode, line, message):
    outcome = decode(f"le\n{line}\n", "-xml-input", "exclusive", "-max-phrase-length", 2)
    assert (outcome.status, outcome.out) == (1, "the \n")
    assert re.search(f"line 2: .*{message}", outcome.err)


def test_forced_translation_applies_only_to_its_span(decode):
    text = 'le <n translation="a < b">chat</n> < chat\n<n translation="">chat</n>'
    assert decode(text, "-xi", "exclusive", "-dl", 0).out == "the a < b < cat \ncat \n"


def test_links_outside_their_phrases_are_an_error(decode, write):
    write("table", "le ||| the ||| 1 1 1 1 ||| 0-1\n")
    assert decode("le").out == "the \n"
    assert "gives the links '0-1' to phrases of 1" in decode("le", "-print-alignment-info").err


def test_mert_moses_tunes_through_the_shim(cli, moses_tree, write, tmp_path):
    programs = moses_tree / "bin"
    if not (programs / "mert").exists():
        pytest.skip("this Moses tree has no mert")
    cli("shims", tmp_path / "bin")
    (tmp_path / "bin/extractor").symlink_to(programs / "extractor")
    for name in "mert", "kbmira", "pro", "evaluator":  # The script needs all, and runs only mert.
        (tmp_path / "bin" / name).symlink_to(programs / "mert")
    write_moses_ini(tmp_path / "start.ini", read_moses_ini(FIXTURES / "plain.ini"))
    dev = (
        write("dev.es", "la sopa está demasiado caliente .\n"),
        write("dev.en", "the soup is too hot .\n"),
    )
    script = moses_tree / "scripts/training/mert-moses.pl"
    flags = "--mertdir", tmp_path / "bin", "--maximum-iterations", "1", "--decoder-flags=-v 0 -s 9"
    files = *dev, tmp_path / "bin/moses", tmp_path / "start.ini"
    subprocess.run(["perl", script, *files, *flags], cwd=tmp_path, check=True, capture_output=True)
    outcome = cli("decode", "-f", tmp_path / "mert-work/moses.ini", "-i", dev[0])
    assert outcome.out == "the soup is too hot . \n"


def test_table_may_have_bars_under_another_delimiter(decode, write):
    write("table", "a|b ||| c|d ||| 1 1 1 1\n")
    assert decode("a|b", "-factor-delimiter", "@").out == "c|d \n"


@pytest.mark.parametrize("ini", ["steps.ini", "generation.ini"])
def test_multi_step_paths_handle_empty_input(cli, write, ini):
    for text, expected in ("", ""), ("\nxyz|x\n", "\nxyz \n"):
        assert cli("decode", "-f", FIXTURES / ini, "-i", write("input", text)).out == expected
