import json

import pytest

TEXT = "The cats ran\n\nhome\n"
FACTORED = "The|the|DT cats|cat|NNS ran|run|VBD\n\nhome|home|NN\n"


def test_annotate_keeps_lines_and_escapes_bars(cli, write):
    status, out, _ = cli("annotate", write("t", "Walking a|b .\n\nhome\n"))
    rows = [[token.split("|") for token in line.split()] for line in out.splitlines()]
    assert status == 0
    assert [[word for word, _, _ in row] for row in rows] == [
        *[["Walking", "a&#124;b", "."], [], ["home"]]
    ]


def test_annotate_writes_chunks_as_fourth_factor(cli, write):
    assert cli("annotate", write("t", FACTORED), "--chunks").out == (
        "The|the|DT|B-NP cats|cat|NNS|I-NP ran|run|VBD|B-VP\n\nhome|home|NN|B-NP\n"
    )


def test_factors_round_trip_through_conllu(cli, write):
    conllu = cli("annotate", write("f", FACTORED), "--format", "conllu", "--chunks").out
    assert conllu.endswith(
        "# sent_id = 3\n# text = home\n1\thome\thome\tNOUN\tNN\t_\t_\t_\t_\tChunk=B-NP\n\n"
    )
    assert cli("annotate", write("t", TEXT), "--annotation", write("c", conllu)).out == FACTORED


def test_annotate_writes_dictionary_candidates(cli, write, tmp_path):
    dictionary, path = write("d", "gato;cat\n"), tmp_path / "candidates"
    cli("annotate", write("f", FACTORED), "--dictionary", dictionary, "--write-candidates", path)
    assert list(map(json.loads, path.read_text().splitlines())) == [
        {"format": "mosesplugin-candidates", "version": 1},
        *[[{"source": [1], "target": ["gato"]}], [], []],
    ]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("\n", [], "no sentence to annotate"),
        (TEXT, ["--write-candidates", "c"], "needs --translator or --dictionary"),
        (TEXT, ["--annotation", "factors"], "line 1: 'The' has no factors"),
        (FACTORED + "a|DT\n", [], "line 4: 'a|DT'"),
    ],
)
def test_annotate_errors_leave_no_output(cli, write, tmp_path, text, options, message):
    status, _, err = cli("annotate", write("t", text), *options, "-o", tmp_path / "out")
    assert (status, (tmp_path / "out").exists()) == (1, False)
    assert message in err
