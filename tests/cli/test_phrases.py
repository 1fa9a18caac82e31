import gzip


def test_phrases_matches_moses_tables(cli, reference, tmp_path):
    files = "corpus.fr", "corpus.en", "model/aligned.grow-diag-final-and"
    flags = "-o", tmp_path / "phrase-table.gz", "--reordering", "msd-bidirectional-fe"
    assert cli("phrases", *(reference / name for name in files), *flags).status == 0
    for name in ("phrase-table.gz", "reordering-table.wbe-msd-bidirectional-fe.gz"):
        actual, expected = (
            (directory / name).read_bytes() for directory in (tmp_path, reference / "model")
        )
        assert gzip.decompress(actual).split(b"\n") == gzip.decompress(expected).split(b"\n")


def test_phrases_reads_one_file_and_writes_stdout(cli, write):
    corpus, links = write("corpus", "a b ||| x y\n"), write("links", "1-2 2-1\n")
    assert cli("phrases", corpus, links).out == cli("phrases", corpus, links, "--one-based").out
    flags = "--one-based", "--only-for", write("text", "b\n"), "--score-options", "--MinScore 0:1"
    outcome = cli("phrases", corpus, *flags, links)
    assert outcome.out == "b ||| x ||| 1 1 1 1 ||| 0-0 ||| 1 1 1 ||| |||\n"


def test_factored_corpus_gives_a_table_of_words(cli, write):
    corpus = write(
        "corpus", "cats|cat|NNS sleep|sleep|VB ||| chats|chat|NOUN dorment|dormir|VERB\n"
    )
    for text in ("cats\n", "cats|cat|NNS\n"):
        outcome = cli(
            "phrases", corpus, write("links", "0-0 1-1\n"), "--only-for", write("t", text)
        )
        assert outcome.out == "cats ||| chats ||| 1 1 1 1 ||| 0-0 ||| 1 1 1 ||| |||\n"
