"""Against the files that train-model.perl made."""

import gzip
import shutil
from pathlib import Path

import pytest

FLAGS = "-alignment grow-diag-final-and -reordering msd-bidirectional-fe"
TABLES = ["model/phrase-table.gz", "model/reordering-table.wbe-msd-bidirectional-fe.gz"]
EXTRACTS = [f"model/extract{kind}.sorted.gz" for kind in ("", ".inv", ".o")]
LEXICONS = ["model/lex.f2e", "model/lex.e2f"]
LINKS = "model/aligned.grow-diag-final-and"
A3 = ["giza.fr-en/fr-en.A3.final.gz", "giza.en-fr/en-fr.A3.final.gz"]


def read_file_lines(path):
    data = Path(path).read_bytes()
    return (gzip.decompress(data) if str(path).endswith(".gz") else data).split(b"\n")


@pytest.fixture
def take(reference, tmp_path):
    def copy(*names):
        for name in names:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            shutil.copyfile(reference / name, tmp_path / name)

    return copy


def test_step_1_matches_moses(train, reference):
    train("-last-step 1 -corpus", reference / "corpus")
    for name in ("fr.vcb", "en.vcb", "fr-en-int-train.snt", "en-fr-int-train.snt"):
        assert read_file_lines(f"corpus/{name}") == read_file_lines(reference / "corpus" / name)
    ours, theirs = (
        [line.split(b"\t") for line in read_file_lines(directory / "corpus/en.vcb.classes")[:-1]]
        for directory in (Path(), reference)
    )
    assert [word for word, _ in ours] == [word for word, _ in theirs]
    assert {number for _, number in ours} == {number for _, number in theirs}


def test_step_3_heuristics_match_moses(train, take, reference):
    take(*A3)
    expected = sorted(reference.glob("model/aligned.*"))
    assert len(expected) == 9
    for path in expected:
        train(f"-do-steps 3 -alignment {path.suffix[1:]}")
        assert read_file_lines(f"model/{path.name}") == read_file_lines(path)


def test_steps_3_to_9_match_moses(train, take, reference, tmp_path):
    take(*A3, "corpus.fr", "corpus.en", "lm.arpa")
    train(f"-first-step 3 -corpus corpus -lm 0:3:lm.arpa {FLAGS}")
    for name in (LINKS, *TABLES):
        assert read_file_lines(name) == read_file_lines(reference / name)
    for name in LEXICONS:
        assert sorted(read_file_lines(name)) == sorted(read_file_lines(reference / name))
    configuration = Path("model/moses.ini").read_text().replace(f"{tmp_path}/", "")
    assert configuration.partition("\n")[2] == (reference / "model/moses.ini").read_text()
    assert not list(Path("model").glob("extract*"))


def test_step_5_matches_moses(train, take, reference):
    take(LINKS, "corpus.fr", "corpus.en")
    train(f"-do-steps 5 -corpus corpus --memory 1M {FLAGS}")
    for name in EXTRACTS:
        assert read_file_lines(name) == read_file_lines(reference / name)


def test_steps_6_and_7_read_moses_files(train, take, reference):
    take(*EXTRACTS, *LEXICONS)
    train(f"-do-steps 6-7 {FLAGS}")
    for name in TABLES:
        assert read_file_lines(name) == read_file_lines(reference / name)
    train("-do-steps 6 -score-options --KneserNey")
    assert read_file_lines(TABLES[0]) == read_file_lines(
        reference / "variants/phrase-table.kneser-ney.gz"
    )
    train("-do-steps 7 -reordering monotonicity-fe")
    name = "reordering-table.wbe-monotonicity-backward-fe.gz"
    assert read_file_lines(f"model/{name}") == read_file_lines(reference / "variants" / name)


@pytest.mark.parametrize("alignment", ["posterior", "grow-diag-final-and"])
def test_single_steps_continue_from_moses_step_1(train, take, reference, alignment):
    take("corpus.fr", "corpus.en", "corpus/fr.vcb", "corpus/en.vcb", "corpus/fr-en-int-train.snt")
    flags = f"-alignment {alignment} -max-phrase-length 2"
    train(f"-root-dir whole -last-step 6 -corpus corpus {flags}")
    train("-do-steps 2 -direction 1")
    assert not Path(A3[1]).exists()
    train("-do-steps 2 -direction 2")
    for step in (3, 4, 5, 6):
        train(f"-do-steps {step} {flags}" + " -corpus corpus" * (step in (4, 5)))
    for name in (*A3, f"model/aligned.{alignment}", *LEXICONS, TABLES[0]):
        assert read_file_lines(name) == read_file_lines(f"whole/{name}")
    for name in A3:
        assert read_file_lines(name)[1::3] == read_file_lines(reference / name)[1::3]
