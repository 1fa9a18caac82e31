"""A model that is cut short, filtered for other text or swapped is not used as it is."""

import gzip
import os
import shlex
import shutil
from pathlib import Path

import pytest

NOUNS = {"chien": "dog", "chat": "cat", "cheval": "horse", "lapin": "rabbit"}
VERBS = {"court": "runs", "dort": "sleeps", "mange": "eats"}
INI, TABLE = "w/model/moses.ini", Path("w/model/phrase-table.gz")
READERS = [
    f"decode -f {INI} -i first.fr",
    f"tune first.fr first.en -f {INI} -o tuned.ini --iterations 1",
    f"filter F {INI} first.fr",
    "mix v w -o M --weights 1,1",
]


@pytest.fixture
def run(cli):
    def run_command(command, status=0):
        outcome = cli(*shlex.split(command))
        assert outcome.status == status, outcome.err
        return outcome

    return run_command


def train_model(run, name, source="fr", target="en"):
    run(f"lm c.{target} --order 2 -o {name}.arpa")
    flags = f"-f {source} -e {target} -lm 0:2:{name}.arpa -reordering msd-bidirectional-fe"
    run(f"train -root-dir {name} -corpus c {flags} --threads 1")


@pytest.fixture(autouse=True)
def models(run, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("c.fr", "".join(f"un {noun} {verb}\n" for noun in NOUNS for verb in VERBS))
    write("c.en", "".join(f"a {n} {v}\n" for n in NOUNS.values() for v in VERBS.values()))
    write("first.fr", "un chien court\n")
    write("first.en", "a dog runs\n")
    train_model(run, "w")
    train_model(run, "v")


def read_files(directory):
    return {path.name: path.read_bytes() for path in Path(directory).iterdir()}


@pytest.mark.parametrize("command", READERS)
def test_table_that_ends_within_a_line_or_is_empty_is_rejected(run, command):
    table = gzip.decompress(TABLE.read_bytes())
    start = table.index(b"un lapin |||")
    line = table[start:].partition(b"\n")[0]
    for size in 5, 14, line.index(b"rabbit") + 13, line.index(b"0-0") + 2:
        TABLE.write_bytes(table[: start + size])
        line_number = table.count(b"\n", 0, start) + 1
        assert f"phrase-table.gz, line {line_number}" in run(command, 1).err
    for content in b"", gzip.compress(b""):
        TABLE.write_bytes(content)
        assert "has no phrases" in run(command, 1).err
    TABLE.write_bytes(table.rstrip(b"\n"))
    run(command)


@pytest.mark.parametrize("fraction", [0, 0.5, 0.95])
def test_truncated_language_model_is_rejected(run, fraction):
    os.truncate("w.arpa", int(Path("w.arpa").stat().st_size * fraction))
    assert "w.arpa" in run(READERS[0], 1).err
    assert "w.arpa" in run(READERS[-1], 1).err


def test_filter_quotes_the_printed_command(run):
    shutil.copy("first.fr", "a; b")
    command = run(f"filter 'my model' {INI} 'a; b'").out.splitlines()[-1]
    assert shlex.split(command) == ["moses", "-f", f"{Path.cwd()}/my model/moses.ini", "-i", "a; b"]


def test_filter_ignores_extra_factors_as_the_decoder_does(run, write):
    write("in", "un|un|DET chat|chat|N\n")
    run(f"filter F {INI} in")
    assert run("decode -f F/moses.ini -i in").out == "a cat \n"


def test_filter_matches_escaped_and_unescaped_spellings(run, write):
    TABLE.write_bytes(gzip.decompress(TABLE.read_bytes()).replace(b"un ", b"l&apos; "))
    write("in", "l' chat\n")
    run(f"filter F {INI} in")
    assert run("decode -f F/moses.ini -i in").out == run(f"decode -f {INI} -i in").out


def test_filter_rebuilds_a_damaged_table(run):
    run(READERS[2])
    expected = read_files("F")
    assert "up to date" in run(READERS[2]).err
    (table,) = Path("F").glob("reordering-table*")
    table.write_bytes(table.read_bytes().partition(b"\n")[0] + b"\n")
    assert f"{table.name} is cut short" in run("decode -f F/moses.ini -i first.fr", 1).err
    assert "up to date" not in run(READERS[2]).err
    assert read_files("F") == expected


def test_filtered_model_accepts_only_phrases_of_its_input(run, write):
    run(READERS[2])
    write("part.fr", "chien court\n\n")
    assert run("decode -f F/moses.ini -i part.fr").out.split() == ["dog", "runs"]
    for command in "decode -f F/moses.ini -i c.fr", "filter G F/moses.ini c.fr":
        assert "F was filtered for first.fr" in run(command, 1).err
    assert "is filtered" in run("mix F v -o M", 1).err


def test_hidden_words_are_no_other_input_to_a_filtered_model(run):
    run(READERS[2])
    tune = "tune -f F/moses.ini -o tuned.ini --iterations 1 --hide-rare"
    run(f"{tune} first.fr first.en")
    assert "filtered for first.fr" in run(f"{tune} c.fr c.en", 1).err


def test_empty_lexical_table_is_rejected(run, write):
    write("w/model/lex.e2f", "")
    assert "lex.e2f is empty" in run("train -root-dir w -corpus c -f fr -e en -do-steps 6", 1).err


def test_model_filtered_for_unknown_words_may_be_empty(run, write):
    write("in", "zèbre\n")
    run(f"filter F {INI} in")
    assert run("decode -f F/moses.ini -i in").out == "zèbre \n"


def test_failed_mix_keeps_the_earlier_model(run):
    run("mix w v -o M --weights 9,1")
    expected = read_files("M")
    os.truncate(next(Path("v/model").glob("reordering-table*")), 100)
    run("mix w v -o M --tables fill-up", 1)
    assert read_files("M") == expected
    run("mix w v -o N --tables fill-up", 1)
    assert not Path("N").exists()


def test_mix_does_not_replace_a_trained_model(run):
    train_model(run, "u")
    expected = Path("u/model/moses.ini").read_bytes()
    assert "moses.ini: it exists" in run("mix w v -o u/model", 1).err
    assert Path("u/model/moses.ini").read_bytes() == expected


def test_mix_rejects_swapped_languages(run):
    train_model(run, "back", "en", "fr")
    assert "back/model/moses.ini translates in the opposite" in run("mix w back -o M", 1).err
    assert "dev set translates in the opposite" in run("mix w v -o M --dev c.en c.fr", 1).err
    run("mix w v -o M --dev c.fr c.en")


@pytest.mark.parametrize("entry", ["café\tcoffee\n", "coffee\tcafé\n"])
def test_cover_reads_a_dictionary_in_the_resource_encoding(run, write, entry):
    write("in", "un café\n")
    write("terms.tsv", entry.encode("latin-1"))
    command = f"filter F {INI} in --cover --dictionary terms.tsv"
    assert "--resource-encoding" in run(command, 1).err
    run(f"{command} --resource-encoding latin1")
    assert "coffee" in run("decode -f F/moses.ini -i in").out


def test_mix_replaces_an_earlier_mix_without_a_manifest(run):
    run("mix w v -o expected --weights 1,9")
    run("mix w v -o M --weights 9,1")
    Path("M/.manifest.json").unlink()
    run("mix w v -o M --weights 1,9")
    assert Path("M/phrase-table.gz").read_bytes() == Path("expected/phrase-table.gz").read_bytes()
