import json
import subprocess
import sys

import numpy as np
import pytest
from sacrebleu.metrics import BLEU

from mosesplugin import read_corpus
from mosesplugin.api.translation import ExampleTranslator
from mosesplugin.formats.links.reading import read_links


@pytest.fixture
def corpus(write):
    pairs = "le chat noir ||| the black cat\n ||| \nle chien ||| the dog\n"
    return write("corpus", pairs), "--links", write("links", "0-0 1-2 2-1\n\n0-0 1-1\n")


@pytest.fixture
def saved(cli, corpus, tmp_path):
    assert cli("ebmt", *corpus, "--save-base", tmp_path / "base")[:2] == (0, "")
    return tmp_path / "base"


def test_one_base_translates_both_ways_line_for_line(cli, corpus, saved, write):
    text = write("text", "\ufeffchat  noir\r\n\r\nle a|b x\u2028y <s>\r\nchien")
    expected = "black cat\n\nthe a|b x\u2028y <s>\ndog\n"
    assert cli("ebmt", *corpus, "-i", text).out == expected
    assert cli("ebmt", "--base", saved, "-i", text).out == expected
    assert (
        cli("ebmt", "--base", saved, "--reverse", "-i", write("back", "black cat\n")).out
        == "chat noir\n"
    )


def test_stdin_is_translated_line_by_line(saved):
    command = [sys.executable, "-m", "mosesplugin", "ebmt", "--base", saved]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(b"le chat noir\n")
        process.stdin.flush()
        assert process.stdout.readline() == b"the black cat\n"
    assert process.returncode == 0


def test_default_aligner_with_language_model(cli, write, sample, tmp_path):
    source, target = ([" ".join(words) for words in side] for side in sample)
    files = [write(name, "\n".join(side[::2])) for name, side in [("es", source), ("en", target)]]
    assert cli("lm", files[1], "-o", tmp_path / "lm", "--order", 3).status == 0
    assert cli("ebmt", *files, "--save-base", tmp_path / "base").status == 0
    command = "ebmt", "--base", tmp_path / "base", "-i", write("text", "\n".join(source[1::2]))
    plain, fluent, frequent = (
        BLEU(tokenize="none", force=True)
        .corpus_score(cli(*command, *flags).out.splitlines(), [target[1::2]])
        .score
        for flags in ([], ["--lm", tmp_path / "lm"], ["--scoring", "frequency"])
    )
    assert min(plain, fluent, frequent) > 15 and len({plain, fluent, frequent}) == 3


def test_dictionary_applies_to_corpus_base_and_api(cli, corpus, saved, write):
    words = write("words.tsv", "chien\tdog\nrenne\treindeer\nété\tsummer\n".encode("latin-1"))
    flags = "--dictionary", words, "--resource-encoding", "latin-1"
    french, english = write("fr", "le renne été\n"), write("en", "the reindeer summer\n")
    assert cli("ebmt", *corpus, *flags, "-i", french).out == "the reindeer summer\n"
    assert cli("ebmt", "--base", saved, *flags, "--reverse", "-i", english).out == "le renne été\n"
    translator = ExampleTranslator.load(saved, dictionaries=[words], resource_encoding="latin-1")
    assert translator.translate(["le", "renne"]) == ["the", "reindeer"]


def test_dictionary_helps_the_aligner(cli, write):
    corpus, text = write("corpus", "aaa bbb ||| xxx yyy\n"), write("text", "aaa\n")
    for first, second in ("xxx", "yyy"), ("yyy", "xxx"):
        words, base = write("words.tsv", f"aaa\t{first}\nbbb\t{second}\n"), corpus.parent / first
        assert "again" in cli("ebmt", corpus, "--dictionary", words, "--save-base", base).err
        assert cli("ebmt", "--base", base, "-i", text).out == f"{first}\n"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", "A B"),
        ("--extension either", "A"),
        ("--scoring frequency", "A"),
        ("--scoring frequency --extension both", "A B"),
    ],
)
def test_one_sided_extension_is_optional(cli, write, flags, expected):
    corpus = write("corpus", "a b ||| A\nb ||| B\n"), "--links", write("links", "0-0\n0-0\n")
    assert cli("ebmt", *corpus, "-i", write("text", "a b\n"), *flags.split()).out == f"{expected}\n"


def test_factored_text_uses_surface_forms(cli, write):
    corpus = write("corpus", "chats|chat|N ||| cats|cat|N\n")
    assert (
        cli("ebmt", corpus, "--links", write("links", "0-0\n"), "-i", write("text", "chats\n")).out
        == "cats\n"
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "either a corpus or --base"),
        ("corpus --base base", "either a corpus or --base"),
        ("--base base --links links", "--links is incompatible with --base"),
        ("--base missing", "no such file"),
        ("--base corpus", "not a file from --save-base"),
        ("-", "only one file can come from standard input"),
        ("corpus --save-base corpus", "also an input"),
        ("corpus --save-base -", "needs a file name"),
        ("corpus --save-base new --reverse", "add -i FILE"),
        ("corpus --links links --symmetrize union", "add --reverse-links"),
        ("corpus --links links --dictionary none --save-base new", "does not keep --dictionary"),
        ("--base base --dictionary gone -i corpus -o new", "cannot read gone"),
        ("--base base --dictionary none -i corpus -o none", "also an input"),
        ("corpus --links none --save-base new", "no links"),
        ("--base base -i latin -o new", "latin, line 2"),
    ],
)
def test_invalid_input_is_rejected(cli, saved, write, monkeypatch, words, message):
    monkeypatch.chdir(saved.parent)
    write("none", "\n\n\n")
    write("latin", b"le\n\xe9t\xe9\n")
    outcome = cli("ebmt", *words.split())
    assert outcome.status == 1 and message in outcome.err
    assert not (saved.parent / "new").exists()


def as_bytes(text):
    return np.frombuffer(text, np.uint8)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("source.tokens", np.int32([0, 1, 2, 0, 4])),
        ("target.tokens", np.int32([0, 1, 2, 0, -1])),
        ("source.tokens", np.int64([0, 1, 2, 0, 3])),
        ("source.offsets", np.int64([0, 3, 3, 6])),
        ("source.offsets", np.int64([1, 3, 3, 5])),
        ("target.offsets", np.int64([0, 4, 3, 5])),
        ("target.offsets", np.int64([])),
        ("links.offsets", np.int64([0, 3, 5])),
        ("links.source", np.int32([0, 1, 2, 0, 2])),
        ("links.target", np.int32([0, 3, 1, 0, 1])),
        ("source.words", as_bytes(b"a\nb\nc\na\n")),
        ("source.words", as_bytes(b"a\nb\nc\nd e\n")),
        ("target.words", as_bytes(b"a\nb\n\nd\n")),
    ],
)
def test_every_array_is_checked(cli, saved, tmp_path, name, value):
    with np.load(saved) as arrays:
        np.savez(tmp_path / "bad.npz", **{**arrays, name: value})
    outcome = cli("ebmt", "--base", tmp_path / "bad.npz")
    assert outcome.status == 1 and f"(bad {name})" in outcome.err


def test_later_version_and_truncated_file_are_rejected(cli, saved, write, tmp_path):
    header = json.dumps({"format": "mosesplugin example base", "version": 2}).encode()
    np.savez(tmp_path / "later.npz", header=as_bytes(header))
    assert "format version 2" in cli("ebmt", "--base", tmp_path / "later.npz").err
    assert "damaged" in cli("ebmt", "--base", write("cut", saved.read_bytes()[:-30])).err


def test_ebmt_python_api(saved, tmp_path):
    text, links = tmp_path / "corpus", tmp_path / "links"
    made = ExampleTranslator.train(*read_corpus(text), list(read_links(links)))
    made.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()
    back = ExampleTranslator.load(saved, reverse=True)
    assert made.translate(back.translate(["black", "cat"])) == ["black", "cat"]
    assert back.translate_corpus([["cat"], []]) == [["chat"], []]
