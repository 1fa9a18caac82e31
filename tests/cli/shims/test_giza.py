"""train-model.perl's calls, replayed."""

import gzip
from pathlib import Path

import pytest

from mosesplugin.cli.shims import giza_tools
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.formats.links.reading import read_directions, read_gold, read_links

DEFAULT_FLAGS = (
    "-m1 5 -m2 0 -m3 3 -m4 3 -model1dumpfrequency 1 -model4smoothfactor 0.4 -nodumps 1 -nsmooth 4 "
    "-onlyaldumps 1 -p0 0.999"
)


def run_giza(f, e, program="GIZA++"):
    return (
        f"{program} -CoocurrenceFile giza.{f}-{e}/{f}-{e}.cooc -c corpus/{f}-{e}-int-train.snt "
        f"{DEFAULT_FLAGS} -o giza.{f}-{e}/{f}-{e} -s corpus/{e}.vcb -t corpus/{f}.vcb"
    )


@pytest.fixture
def prepared(cli, shims, corpus):
    assert cli("train", "-corpus", "c", "-f", "fr", "-e", "en", "-last-step", "1").status == 0


@pytest.mark.parametrize("order", [["fr", "en"], ["en", "fr"]])
def test_giza_calls_share_one_training(call, prepared, trainings, left_over, order):
    call(run_giza(*order))
    call(run_giza(*order[::-1]))
    assert (len(trainings), left_over()) == (1, [])
    directions = read_directions("giza.en-fr/en-fr.A3.final", "giza.fr-en/fr-en.A3.final")
    for links in directions:
        assert sorted(links.pairs(0)) == [(0, 0), (1, 2), (2, 1)]


def test_giza_matches_train_with_source_language(cli, call, configure, prepared):
    configure('source_language = "fr"')
    call(run_giza("en", "fr"))
    call(run_giza("fr", "en"))
    cli("train", "-corpus", "c", "-f", "fr", "-e", "en", "-last-step", "2", "-root-dir", "own")
    for name in ("giza.en-fr/en-fr.A3.final", "giza.fr-en/fr-en.A3.final"):
        assert Path(name).read_bytes() == gzip.decompress(Path(f"own/{name}.gz").read_bytes())


def test_one_sided_resource_needs_source_language(call, configure, prepared, trainings):
    configure('source_annotation = "induced"')
    assert "give source_language" in call(run_giza("fr", "en"), status=1).err
    configure('source_annotation = "induced"\nsource_language = "de"')
    assert "must be de.vcb" in call(run_giza("fr", "en"), status=1).err
    for language, word in [("fr", "chat"), ("en", "cat")]:
        configure(f'source_annotation = "induced"\nsource_language = "{language}"')
        call(run_giza("fr", "en"))
        assert word in trainings[-1].bitext.source.vocabulary.words


@pytest.mark.parametrize(
    ("program", "flags", "name"),
    [
        ("GIZA++", "-m3 0 -m4 0 -hmmiterations 5 -hmmdumpfrequency 5 -nodumps 0", "Ahmm.5"),
        ("GIZA++", "-m3 0 -m4 0 -m5 0 -hmmiterations 0 -model345dumpfrequency 0", "A1.5"),
        ("mgiza", "-m2 5 -m3 0 -m4 0 -hmmiterations 0 -model2dumpfrequency 5", "A2.5"),
        ("mgiza", "-m3 0 -m4 0 -mh 7 -ncpus 2", "Ahmm.7.part000"),
        ("mgiza", "-ncpus 4 -restart 0", "A3.final.part000"),
    ],
)
def test_giza_output_is_named_after_the_last_model(call, prepared, program, flags, name):
    call(f"{run_giza('fr', 'en', program)} {flags}")
    assert [path.name for path in Path("giza.fr-en").glob("*.A*")] == [f"fr-en.{name}"]


@pytest.mark.parametrize(
    "flag", ["-d dict", "-oldTrPrbs t", "-restart 11", "-compactalignmentformat 1", "-previoust t"]
)
def test_rejected_mgiza_call_removes_stale_parts(call, prepared, write, flag):
    Path("giza.fr-en").mkdir()
    old = write("giza.fr-en/fr-en.A3.final.part003", "old")
    error = call(f"{run_giza('fr', 'en', 'mgiza')} {flag}", status=1).err
    assert f"{flag.split()[0]} is not supported" in error
    assert not old.exists()
    assert "mgiza failed" in call("merge_alignment.py giza.fr-en/*.part*", status=1).err


def test_giza_rejects_incomplete_calls(call):
    assert "cannot read giza.gizacfg" in call("GIZA++ giza.gizacfg", status=1).err
    assert "-t is missing" in call("GIZA++ -o out -S a -C c", status=1).err
    assert "-m4 needs an integer" in call("GIZA++ -o out -m4 x", status=1).err


def test_merge_alignment_sorts_parts_and_detects_gaps(call, write):
    records = [f"# Sentence pair ({n}) …\nb \nNULL ({{ }}) a ({{ 1 }}) \n" for n in range(1, 12)]
    write("odd", "".join(records[::2])), write("even", "".join(records[1::2])), write("none", "")
    assert call("merge_alignment.py even none odd").out == "".join(records)
    assert "pair 2 is missing" in call("merge_alignment.py odd", status=1).err
    assert "pair 1 comes twice" in call("merge_alignment.py odd odd", status=1).err
    write("cut", records[0] + "# Sentence pair (2)\n")
    assert "cut, line 4" in call("merge_alignment.py cut", status=1).err


@pytest.mark.parametrize("block", [1, 1000])
def test_snt2cooc_lists_cooccurrences(call, prepared, monkeypatch, block):
    monkeypatch.setattr(giza_tools, "_PAIRS_PER_BLOCK", block)
    files = "corpus/en.vcb corpus/fr.vcb corpus/fr-en-int-train.snt"
    lines = Path(files.split()[2]).read_text().splitlines()
    rows = [list(map(int, line.split())) for line in lines]
    sentences = zip(rows[1::3], rows[2::3], strict=True)
    pairs = {(i, j) for source, target in sentences for i in [0, *source] for j in target}
    expected = "".join(f"{i} {j}\n" for i, j in sorted(pairs))
    assert call(f"snt2cooc.out {files}").out == expected
    call(f"snt2cooc out {files}")
    assert Path("out").read_text() == expected
    call(f"snt2cooc.pl -sort-buffer-size 200M -sort-compress gzip script {files}")
    assert Path("script").read_text() == expected
    assert "-fast is not supported" in call(f"snt2cooc.pl -fast 1 script {files}", status=1).err


def test_mkcls_matches_train(call, prepared):
    call("mkcls -c50 -n2 -pc.fr -Vclasses opt")
    assert Path("classes").read_bytes() == Path("corpus/fr.vcb.classes").read_bytes()
    call("mkcls -c3 -pc.fr -Vclasses opt")
    assert set(Path("classes").read_text().split()[1::2]) == {"2", "3", "4"}
    assert "-m2: no effect" in call("mkcls -m2 -c3 -pc.fr -Vother").err
    assert Path("other").read_bytes() == Path("classes").read_bytes()
    rows = [line.split(":") for line in Path("other.cats").read_text().splitlines()[2:]]
    listed = [f"{word}\t{number}" for number, words in rows for word in words.split(",")[:-1]]
    assert sorted(listed) == sorted(Path("other").read_text().splitlines())
    for flag in "-Pcounts", "-hfixed", "-iother", "-ograph":
        assert f"{flag[:2]} is not supported" in call(f"mkcls {flag} -pc.fr -Vx", status=1).err


@pytest.mark.parametrize("language", ["es", "et", "ru"])
def test_giza_aer_matches_align(cli, call, shared, language):
    data = shared / "data/xlwa" / language
    cli("train", "-corpus", data / "train", "-f", "en", "-e", language, "-last-step", "1")
    a3_files = []
    for f, e in [(language, "en"), ("en", language)]:
        call(run_giza(f, e, "mgiza"))
        merged = call(f"merge_alignment.py giza.{f}-{e}/{f}-{e}.A3.final.part000").out
        a3_files.append(Path(f"{f}.A3"))
        a3_files[-1].write_bytes(merged.encode())
    cli("symmetrize", *a3_files, "-o", "giza")

    sides = data / "train.en", data / f"train.{language}"
    lines = zip(*(path.read_bytes().splitlines() for path in sides), strict=True)
    Path("joined").write_bytes(b"".join(b"%b ||| %b\n" % pair for pair in lines))
    Path("forward").write_text(call("fast_align -i joined -d -o -v").out)
    Path("reverse").write_text(call("fast_align -i joined -d -o -v -r").out)
    call("atools -i forward -j reverse -c grow-diag-final-and -o fast")

    cli("align", *sides, "--symmetrize", "grow-diag-final-and", "-o", "own")
    gold = read_gold(data / "gold.align")
    align_aer, *others = (
        score_alignment(gold, read_links(name)).aer for name in ("own", "giza", "fast")
    )
    assert align_aer < 0.35
    assert others == pytest.approx([align_aer, align_aer], abs=0.003)
