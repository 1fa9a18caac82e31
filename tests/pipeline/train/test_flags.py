import gzip
import json
import re
from pathlib import Path

import pytest

from mosesplugin.cli.commands.training import MOSES_FLAGS
from tests.release.interface import build_parser

pytestmark = pytest.mark.usefixtures("tiny")


def read_table(path="model/phrase-table.gz"):
    return gzip.decompress(Path(path).read_bytes()).decode()


def list_files():
    return sorted(
        str(path) for path in Path().rglob("[!.]*") if path.is_file() and path.suffix != ".json"
    )


def test_moses_command_line_runs_all_steps(train, tmp_path):
    train(
        "--root=work -CORPUS c -lm=0:3:lm:9 -external-bin /nowhere -mgiza -mgiza-cpus 4 -parallel "
        "-sort-buffer-size 1G -dont-zip -distortion -1 -score-opt --GoodTuring",
        *("-extract-options", " "),
    )
    assert [name.removeprefix("work/") for name in list_files() if name.startswith("work")] == [
        *("corpus/en-fr-int-train.snt", "corpus/en.vcb", "corpus/en.vcb.classes"),
        *("corpus/fr-en-int-train.snt", "corpus/fr.vcb", "corpus/fr.vcb.classes"),
        *("giza.en-fr/en-fr.A3.final.gz", "giza.fr-en/fr-en.A3.final.gz"),
        *("giza.fr-en/fr-en.posterior.gz", "model/aligned.grow-diag-final"),
        *("model/lex.e2f", "model/lex.f2e", "model/moses.ini", "model/phrase-table.gz"),
    ]
    assert Path("work/model/aligned.grow-diag-final").read_text().split("\n")[2] == ""
    configuration = Path("work/model/moses.ini").read_text()
    assert "[distortion-limit]\n-1\n" in configuration
    assert f"KENLM load=lazy name=LM0 factor=0 path={tmp_path}/lm order=3\n" in configuration


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("-hierarchical", 2, "-hierarchical would change the result"),
        ("-osm-mod x", 2, "-osm-model would change the result and is not supported; to use it"),
        ("-extract-options --MaxSpan", 1, "not --MaxSpan; to use it with our links, run"),
        ("-score-options --SparseCountBinFeature", 1, "-external-bin-dir DIR"),
        ("-score-options --CountBinFeature", 1, "takes whole numbers"),
        ("-generation-factors 0-1", 1, "-decoding-steps t0 omits the table g0"),
        ("-generation-factors 0-1 -decoding-steps t0,g0", 1, "c.en, line 1: 'the' has no factor 1"),
        ("-instance-weights-file c.en", 1, "c.en, line 1: expected a weight"),
        ("-instance-weights-file lm", 1, "has 0 weights, but the corpus has 4"),
        ("-additional-ini-file gone", 1, "gone"),
        ("-reordering msd-fe -lexical-reordering-default-scores 1,0", 1, "needs 3 default scores"),
        ("--source c.fr", 1, "not both"),
        ("-baseline-alignment-model 1 2 3 4 5 6 7 8", 2, "-baseline-alignment-model would"),
        ("-giza x", 2, "-giza could be -giza-"),
        ("-colour", 2, "-colour is unknown"),
        ("-memory 2", 2, "a size such as"),
        ("-score-options --LogProb", 1, "--LogProb is not supported"),
        ("-translation-factors 0-0+1", 1, "expected factors such as"),
        ("-translation-factors 1-0", 1, "c.fr, line 1: 'le' has no factor 1"),
        ("-decoding-steps t0,g0", 1, "-generation-factors gives no such table"),
        ("-reordering msd-sideways-fe", 1, "'sideways'"),
        ("-alignment best", 1, "-alignment 'best' is not a heuristic"),
        ("-reordering msd-fe hier-mslr-fe", 1, "no flag takes 'hier-mslr-fe'"),
        ("-first-step 5 -last-step 4", 1, "cannot use '5-4'"),
        ("-direction 1", 1, "both directions"),
        ("-lm 0:3:missing", 1, "cannot find the language model"),
        ("-phrase-translation-table t:99", 1, "PATH[:TYPE[:SCORES]]"),
        ("-first-step 3", 1, "fr-en.A3.final.gz; step 2 makes it"),
        ("-first-step 3 -alignment posterior", 1, "needs step 2 to have been run by mosesplugin"),
        ("-do-steps 1,6", 1, "lex.f2e; step 4 makes it"),
        ("-config c.fr", 1, "two files of this run have the name"),
    ],
)
def test_invalid_flags_fail_before_any_work(train, flags, status, message):
    before = list_files()
    assert message in train(f"-corpus c -lm 0:3:lm {flags}", status=status)
    assert list_files() == before


def test_output_path_flags_of_experiment_manager(train, tmp_path):
    train("-do-steps 1 -corpus c -corpus-dir prepared.1")
    train("-do-steps 2 -corpus-dir prepared.1 -giza-f2e a -giza-e2f b -hmm-align")
    train("-do-steps 3 -giza-f2e a -giza-e2f b -final-alignment-model hmm -alignment-file m/links")
    train("-do-steps 4-5 -corpus c -alignment-file m/links -lexical-file m/l -extract-file m/x")
    train("-do-steps 6 -lexical-file m/l -extract-file m/x -phrase-translation-table m/t")
    train("-do-steps 9 -phrase-translation-table m/t:2:4 -config m/ini -lm 0:3:lm")
    assert Path("a/fr-en.Ahmm.5.gz").exists()
    assert "le chat ||| the cat ||| " in read_table("m/t.gz")
    line = f"PhraseDictionaryOnDisk name=TranslationModel0 num-features=4 path={tmp_path}/m/t "
    assert line in Path("m/ini").read_text()


def test_extract_files_are_written_for_remaining_steps(train):
    def list_extracts(flags):
        train(f"-corpus c -reordering msd-fe {flags}")
        return [path.name for path in sorted(Path("model").glob("extract*"))]

    everything = ["extract.inv.sorted.gz", "extract.o.sorted.gz", "extract.sorted.gz"]
    assert list_extracts("-do-steps 4-7 --write-extract") == everything
    assert list_extracts("-do-steps 4-6") == ["extract.o.sorted.gz"]
    assert list_extracts("-do-steps 4-7") == []
    assert list_extracts("-do-steps 6 -max-phrase-length 1") == []
    assert "le chat" not in read_table()


def test_factored_model_tables_and_configuration(train, write):
    write("c.fr", "le|D chat|N\nle|D chien|N\n\nun|D chat|N gris|A\n")
    write("c.en", "the|D cat|N\nthe|D dog|N\nhello|X\na|D grey|A cat|N\n")
    factors = "-alignment-factors 1-1 -translation-factors 0,1-0"
    train(f"-do-steps 1,4-9 -corpus c -lm 0:3:lm -reordering msd-fe {factors}")
    assert Path("corpus/fr.vcb").read_text() == "1\tUNK\t0\n2\tN\t3\n3\tD\t3\n4\tA\t1\n"
    assert "cat chat|N 1.0000000\n" in Path("model/lex.0,1-0.f2e").read_text()
    assert "\nle|D chat|N ||| the cat ||| " in read_table("model/phrase-table.0,1-0.gz")
    assert "\nle chat ||| the cat ||| " in read_table(
        "model/reordering-table.0-0.wbe-msd-backward-fe.gz"
    )
    configuration = Path("model/moses.ini").read_text()
    assert "[input-factors]\n0\n1\n" in configuration
    assert "phrase-table.0,1-0.gz input-factor=0,1 output-factor=0\n" in configuration

    train("-do-steps 4-6 -corpus c -translation-factors 0-0")
    assert "\nle chat ||| the cat ||| " in read_table()
    named = read_table()
    train("-do-steps 4-6 -corpus c")
    assert read_table() == named


def test_compressed_corpus_in_other_encoding(train, write):
    Path("c.fr").unlink()
    write("c.fr.gz", gzip.compress("le café\nle chien\n\nun café gris\n".encode("latin-1")))
    assert "--encoding" in train("-do-steps 4 -corpus c", status=1)
    for step in (4, 5, 6):
        train(f"-do-steps {step} -corpus c --encoding latin-1")
    assert "café ||| cat ||| 1 1 1 1 ||| 0-0 ||| 2 2 2" in read_table()


def test_moses_flags_are_known_with_same_arity(moses_tree):
    script = (moses_tree / "scripts/training/train-model.perl").read_text()
    real = dict(re.findall(r"'([a-z0-9-]+)([=:][si])?(?:\{8\})?' *=> *\\[$@]", script))
    assert set(real) == MOSES_FLAGS
    actions = build_parser("train")._option_string_actions
    assert {flag for flag in real if actions[f"--{flag}"].nargs is None} == {
        flag for flag, value in real.items() if value.startswith("=")
    }


def test_moses_abbreviations_take_precedence(train):
    assert {f"--{flag}" for flag in MOSES_FLAGS} <= build_parser(
        "train"
    )._option_string_actions.keys()
    train("-corpus c -first 4 -last 6 -write -max-p 1 -no-w")
    assert Path("model/lex.counts.f2e").exists()
    assert "le ||| the ||| 1 1 1 1 ||| ||| 2 2 2" in read_table()


@pytest.mark.parametrize(
    "name",
    """grow-diag-finall-and grow-diag-final-adn grow-daig-final-and grow-diag-finaland
    grow-diag-final-a grow-dia-final-and grow-diag-fianl-and growdiagfinaland""".split(),  # noqa: SIM905
)
def test_misspelled_heuristic_is_rejected_before_any_step(train, name):
    assert "did you mean 'grow-diag-final-and'" in train(
        "-corpus c -last-step 4 -alignment", name, status=1
    )
    assert not Path("corpus").exists()


def test_no_lexical_weighting_equals_no_lex(train):
    train("-corpus c -do-steps 4-6 -score-options --NoLex")
    expected = read_table()
    train("-corpus c -do-steps 4-6 -no-lexical-weighting")
    assert read_table() == expected
    assert "le ||| the ||| 1  1  |||" in expected


def test_smoothing_none_overrides_recommended(train):
    flags = "-corpus c -last-step 6 --recommended --phrase-method consistent"
    flags += " --links model/aligned.grow-diag-final"
    train(flags, "--smoothing", "none")
    assert "le ||| the ||| 1 1 1 1 |||" in read_table()
    train(flags)
    assert "le ||| the ||| 1 1 1 1 |||" not in read_table()


@pytest.mark.parametrize(
    ("flags", "aligner"),
    [
        ("-hmm-align", "agreement"),
        ("-final-alignment-model 1", "ibm1"),
        ("-final-alignment-model 5", "agreement"),
        ("-final-alignment-model 5 --aligner diagonal", "diagonal"),
    ],
)
def test_giza_model_flags_select_the_aligner(train, monkeypatch, flags, aligner):
    calls = []
    monkeypatch.setattr("mosesplugin.pipeline.train.run.train", calls.append)
    train(f"-corpus c {flags}")
    assert calls[0].align.aligner == aligner


def test_labelled_heuristic_and_blank_values_are_accepted(train):
    train("-corpus c -last-step 3 -alignment -grow-diag-final-and -first-step 0", "")
    train("-do-steps 3 -alignment grow-diag-final-and", "-reordering", "", "-model-dir", "")
    links = Path("model/aligned.grow-diag-final-and").read_text()
    assert Path("model/aligned.-grow-diag-final-and").read_text() == links


@pytest.mark.parametrize("directory", ["run #2", "try n=5"])
def test_directory_unrepresentable_in_moses_ini_is_rejected(train, directory):
    assert "a moses.ini cannot name" in train("-corpus c -lm 0:3:lm -root-dir", directory, status=1)
    assert not Path(directory).exists()
    train("-corpus c -last-step 1 -root-dir", directory)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("both", lambda fr, en: f"{fr} ||| {en}"),
        ("both.tsv", lambda fr, en: f"{fr}\t{en}"),
        ("both.jsonl", lambda fr, en: json.dumps({"en": en, "de": "x", "fr": fr})),
    ],
)
def test_single_file_corpus_is_accepted(train, write, name, line):
    sides = (Path(f"c.{side}").read_text().splitlines() for side in ("fr", "en"))
    write(name, "".join(line(*pair) + "\n" for pair in zip(*sides, strict=True)))
    train("-last-step 6 --source c.fr --target c.en -o two")
    train(f"-last-step 6 -corpus {name}")
    assert "le chat ||| the cat ||| " in read_table() == read_table("two/model/phrase-table.gz")


def test_tokens_in_brackets_are_escaped_in_every_factor(train, write):
    write("c.fr", "le|D [1]|N\nle|D chien|N\n\nun|D chat|N gris|A\n")
    write("c.en", "the|D [1]|[N]\nthe|D dog|N\nhello|X\na|D grey|A cat|N\n")
    train("-do-steps 4-8 -corpus c -translation-factors 0-0,1 -generation-factors 0-1")
    assert "&#91;1&#93; ||| &#91;1&#93;|&#91;N&#93; ||| " in read_table(
        "model/phrase-table.0-0,1.gz"
    )
    assert "&#91;1&#93; &#91;N&#93; 1.0000000  1.0000000\n" in read_table("model/generation.0-1.gz")


def test_sentence_ids_are_never_taken_for_weights(train, write):
    train("-do-steps 4-6 -corpus c")
    plain = read_table()
    train("-do-steps 5 -corpus c -extract-options --IncludeSentenceId")
    train("-do-steps 6")
    assert read_table() == plain
    train("-do-steps 5 -corpus c -instance-weights-file", write("weights", "1\n2\n1\n1\n"))
    write("domains", "2 a\n4 b\n")
    assert "no sentence ids" in train("-do-steps 6 --domains domains", status=1)


def test_domain_scores_for_some_tables_only(train, write):
    write("domains", "1 a\n4 b\n")
    flags = "-translation-factors 0-0+0-0 -phrase-translation-table p -phrase-translation-table q"
    options = "--DomainIndicator domains table 1"
    train(
        f"-first-step 4 -corpus c -lm 0:3:lm -decoding-steps t0:t1 {flags} -score-options", options
    )
    assert "\nle ||| the ||| 1 1 1 1 ||| " in read_table("p.gz")
    assert "\nle ||| the ||| 1 1 1 1 2.718 2.718 ||| " in read_table("q.gz")
    assert re.findall(r"num-features=(.)", Path("model/moses.ini").read_text()) == ["4", "6"]


def test_max_lexical_reordering_extract_serves_any_model(train):
    train("-do-steps 7 -corpus c -reordering hier-mslr-bidirectional-fe -reordering-table direct")
    train("-do-steps 5 -corpus c -reordering monotonicity-fe -max-lexical-reordering")
    train("-do-steps 7 -reordering hier-mslr-bidirectional-fe -reordering-table later")
    assert read_table("later.hier-mslr-bidirectional-fe.gz") == read_table(
        "direct.hier-mslr-bidirectional-fe.gz"
    )
