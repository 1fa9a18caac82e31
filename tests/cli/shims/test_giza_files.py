"""The recipes that run GIZA++ without train-model.perl, and read its tables."""

import hashlib
import re
from collections import Counter
from pathlib import Path

import pytest

from mosesplugin.formats.links.reading import read_links

FILES = "-S c.fr.vcb -T c.en.vcb -C c.fr_c.en.snt"


@pytest.fixture
def numbered(call, corpus):
    call("plain2snt.out c.fr c.en")


def compute_digests(*names):
    return [hashlib.sha256(Path(name).read_bytes()).hexdigest()[:16] for name in names]


def read_rows(name):
    return [line.split(" ") for line in Path(name).read_text().splitlines()]


def read_table(name):
    return {(conditioning, emitted): float(p) for conditioning, emitted, p in read_rows(name)}


def test_plain2snt_matches_reference_bytes(call, linked_sample):
    """The digests are of the files that mgiza's plain2snt writes."""
    call("plain2snt s.es s.en")
    assert compute_digests("s.es.vcb", "s.en.vcb") == ["448ed890edadd576", "b869fa4ef16ebfd3"]
    assert compute_digests("s.es_s.en.snt", "s.en_s.es.snt") == [
        "a4f5f7ed480ffa8d",
        "51059ed5872f5445",
    ]
    call("plain2snt s.es s.en s.en s.es -weight 1 -weight 0.5 -vcb1 a -vcb2 b -snt1 ab -snt2 ba")
    assert compute_digests("a", "b") == ["4a7035e4667450e7", "4c27ddc941f2d20a"]
    assert compute_digests("ab", "ba") == ["5b4b4ddc05fc8e56", "0514d7e687277bfb"]


def test_plain2snt_names_its_files_and_keeps_every_line(call, write):
    Path("data").mkdir()
    write("data/fr.txt", "a b\n\nb\n"), write("data/en.txt", "x\ny\nx\n"), write("short", "x\n")
    assert "empty side are kept" in call("plain2snt data/fr.txt data/en.txt").err
    assert Path("data/fr_en.snt").read_text() == "1\n2 3 \n2 \n1\n\n3 \n1\n3 \n2 \n"
    assert Path("data/fr.vcb").read_text() == "2 a 1\n3 b 2\n"
    assert "has 3 lines" in call("plain2snt data/fr.txt short", status=1).err
    assert "in pairs" in call("plain2snt short", status=1).err


def test_giza_tables_have_relative_link_frequencies(call, corpus, numbered):
    call(f"GIZA++ {FILES} -o run -outputpath out")
    counts = Counter()
    for (source, target), links in zip(corpus, read_links("out/run.A3.final"), strict=True):
        conditioning = {j: source.split()[i] for i, j in links}
        counts.update(
            (conditioning.get(j, "NULL"), e) for j, e in enumerate(target.split()) if links
        )
    totals = [Counter(pair[side] for pair in counts.elements()) for side in (0, 1)]
    inverse = {(e, f): count / totals[1][e] for (f, e), count in counts.items()}
    assert read_table("out/run.actual.ti.final") == pytest.approx(inverse, rel=1e-5)
    assert inverse["cat", "chat"] == 1

    assert read_rows("out/run.trn.src.vcb") == read_rows("c.fr.vcb")
    french = {"0": "NULL"} | {n: word for n, word, _ in read_rows("c.fr.vcb")}
    english = {n: word for n, word, _ in read_rows("out/run.trn.trg.vcb")}
    direct = {(french[f], english[e]): p for (f, e), p in read_table("out/run.t3.final").items()}
    assert direct == pytest.approx({k: n / totals[0][k[0]] for k, n in counts.items()}, rel=1e-5)
    by_ids = {(english[e], french[f]): p for (e, f), p in read_table("out/run.ti.final").items()}
    assert by_ids == read_table("out/run.actual.ti.final")


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        ("-nodumps 1", []),
        ("-m1 19 -mh 0 -m3 0 -m4 0", ["t1.19"]),
        ("-hmmdumpfrequency 1 -t1 5", ["t1.5", "t3.final", "thmm.5"]),
    ],
)
def test_giza_tables_are_named_after_dumped_models(call, numbered, flags, names):
    call(f"mgiza {FILES} -o run {flags}")
    assert sorted(path.name[4:] for path in Path().glob("run.t[1-3h]*")) == names


def test_giza_default_prefix_has_time_and_user(call, numbered, monkeypatch):
    monkeypatch.setenv("USER", "ann")
    call(f"GIZA++ {FILES}")
    (path,) = Path().glob("*.A3.final")
    assert re.fullmatch(r"1\d\d-\d\d-\d\d\.\d{6}\.ann\.A3\.final", path.name)


def test_giza_flags_override_the_configuration_file(call, numbered, write):
    lines = [
        *("// a comment", "", "SOURCE VOCABULARY FILE : c.fr.vcb", "t c.en.vcb", "d", "tc "),
        *("corpusfile c.fr_c.en.snt", "o other", "outputpath out", "p0 -1", "restart 0"),
        *(
            "manlexmaxmultiplicity 20",
            "l run.log",
            "NO. ITERATIONS MODEL 3 : 0",
            "m4 0",
            "colour 1",
        ),
    ]
    write("config", "".join(f"{line}\n" for line in lines))
    assert "line 16: GIZA++ has no parameter 'colour'" in call("GIZA++ config -outputf run").err
    call(f"GIZA++ {FILES} -o plain")
    assert Path("out/run.Ahmm.5").read_text() == Path("plain.A3.final").read_text()
    assert "-outp is not supported" in call("GIZA++ config -outp x", status=1).err
    write("config", "outputpth out\n")
    assert "did you mean 'outputpath'" in call(f"GIZA++ config {FILES}", status=1).err
    write("config", "Previous T : old.t3.final\n")
    assert "Previous T is not supported" in call(f"mgiza config {FILES}", status=1).err


@pytest.mark.parametrize("language", ["fr", "en"])
def test_giza_test_corpus_is_aligned_without_training(call, configure, numbered, write, language):
    configure(f'source_language = "{language}"')
    write("test.snt", "".join(Path("c.fr_c.en.snt").read_text().splitlines(keepends=True)[:3]))
    call(f"GIZA++ {FILES} -TC test.snt -o both")
    call(f"GIZA++ {FILES} -o alone")
    assert Path("both.A3.final").read_text() == Path("alone.A3.final").read_text()
    assert list(map(sorted, read_links("both.tst.A3.final"))) == [[(0, 0), (1, 2), (2, 1)]]
