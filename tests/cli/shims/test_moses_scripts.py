"""mert-moses.pl, extract_lex and moses -T, as recipes and EMS call them."""

from pathlib import Path

import pytest

from mosesplugin.formats.moses.moses_ini import read_moses_ini


@pytest.fixture
def model(cli, shims, corpus):
    assert cli("lm", "c.en", "--order", "2", "-o", "lm.arpa").status == 0
    assert cli("train", "-corpus", "c", "-f", "fr", "-e", "en", "-lm", "0:2:lm.arpa").status == 0
    return "model/moses.ini"


def test_mert_writes_the_weights_of_tune(cli, call, model, write):
    write("dev.fr", "le chat noir dort\nun mur vert de Marie\n")
    write("dev.en.ref0", "the black cat is asleep\nMarie 's green wall\n")
    write("dev.en.ref1", "the black cat is asleep now\na green wall\n")
    line = f"mert-moses.pl dev.fr dev.en /no/moses {model} --nbest 10 -working-dir=tuning/tmp"
    line += " --rootdir /no --mertdir /no --no-filter-phrase-table --maximum-iterations 2"
    call(line, "--decoder-flags", "-threads 1 -v 0 ")
    flags = f"dev.fr dev.en.ref0 dev.en.ref1 -f {model} --n-best 10 --iterations 2 -o expected.ini"
    assert cli("tune", *flags.split()).status == 0
    assert Path("tuning/tmp/moses.ini").read_text() == Path("expected.ini").read_text()
    assert read_moses_ini("expected.ini").weights != read_moses_ini(model).weights
    assert int(Path("tuning/tmp/finished_step.txt").read_text()) >= 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["a", "b", "moses.ini"], "a decoder and a moses.ini"),
        (["a", "b", "moses", "moses.ini", "--mertargs=--sctype TER"], "--sctype CHRF"),
    ],
)
def test_mert_rejects_unsupported_calls(call, arguments, cause):
    assert cause in call("mert-moses.pl", *arguments, status=1).err


def test_translation_details_list_the_phrase_pairs(call, model, write):
    write("input", "xyz chat noir\n")
    assert call(f"moses -f {model} -i input -T details").out == "xyz black cat \n"
    lines = Path("details").read_text().splitlines()
    assert lines[:5] == [
        "",
        "TRANSLATION HYPOTHESIS DETAILS:",
        "         SOURCE: [0..0] xyz",
        "  TRANSLATED AS: xyz",
        "  WORD ALIGNED: 0-0 ",
    ]
    assert " ".join(line.partition("AS: ")[2] for line in lines[3::3]) == "xyz black cat"


def test_extract_lex_takes_the_target_first(call, write):
    write("source", "la casa\nla\n")
    write("target", "house\nthe one\n")
    write("links", "1-0\n0-0\n")
    call("extract_lex target source links lex.s2t lex.t2s")
    assert sorted(Path("lex.s2t").read_text().splitlines()) == [
        *("NULL la 0.5000000", "house casa 1.0000000", "one NULL 1.0000000", "the la 0.5000000")
    ]
    assert sorted(Path("lex.t2s").read_text().splitlines()) == [
        *("NULL one 1.0000000", "casa house 1.0000000", "la NULL 1.0000000", "la the 1.0000000")
    ]
