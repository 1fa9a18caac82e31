import json
import random
import re
from xml.etree import ElementTree

import pytest

from mosesplugin import InputError, align_characters, project_labels, project_markup, project_spans

NOUNS = {"dog": "perro", "cat": "gato", "horse": "caballo", "bird": "pájaro", "wolf": "lobo"}
COLOURS = {"red": "rojo", "black": "negro", "white": "blanco", "small": "pequeño"}
PAIRS = [
    (f"I see the {colour} {noun}.", f"Veo el {NOUNS[noun]} {COLOURS[colour]}.")
    for noun in NOUNS
    for colour in COLOURS
] + [(f"The {noun}, yes!", f"¡El {NOUNS[noun]}, sí!") for noun in NOUNS]
SOURCE, TARGET = map(list, zip(*PAIRS, strict=True))
SWAP = [[(0, 0), (1, 2), (2, 1)]]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("the <b>red</b> wine", "le vin <b>rouge</b>"),
        ('the <a t="/>"><b>red</b> wine</a>', 'le <a t="/>">vin <b>rouge</b></a>'),
        ("<p>the <i>red</i> <b>wine</b></p>", "<p>le <b>vin</b> <i>rouge</i></p>"),
        ("<x/>the<br/> red wine<!-- <b> -->", "<x/>le<br/> vin rouge<!-- <b> -->"),
        ("the <ph>&lt;br&gt;</ph>r<u>e</u>d wine", "le<ph>&lt;br&gt;</ph> vin <u>rouge</u>"),
    ],
)
def test_markup_follows_links(source, expected):
    assert project_markup([source], ["le vin rouge"], links=SWAP) == [expected]


@pytest.mark.parametrize(
    ("target", "expected"),
    [("&#233;&nbsp;&eacute;", "é\xa0é"), ("a\fb\x01c&#10;d", "a b c d"), ("R&D;", "R&amp;D;")],
)
def test_markup_resolves_references_and_replaces_controls_in_the_translation(target, expected):
    assert project_markup(["<b>x</b>"], [target], links=[[(0, 0)]]) == [f"<b>{expected}</b>"]


def test_command_rejects_two_inputs_from_stdin(cli):
    assert "only one file" in cli("project", "-", "-", "--offsets").err


def test_markup_escapes_the_translation_once():
    links = [[(0, 0), (2, 2)]] * 2
    actual = project_markup(["<b>A</b> &amp; B&nbsp;"] * 2, ["A & <", "A &amp; &lt;"], links=links)
    assert actual == ["<b>A</b> &amp; &lt;"] * 2


def generate_markup(rng, names, depth=0):
    parts = []
    for _ in range(rng.randrange(5)):
        name, choice = f"t{len(names)}", rng.random()
        if choice < 0.5:
            parts.append(rng.choice(["word ", "a", " &lt; ", " "]))
        else:
            names.append(name)
            is_empty = choice < 0.65 or depth == 3
            parts.append(
                f"<{name}/>"
                if is_empty
                else f"<{name}>{generate_markup(rng, names, depth + 1)}</{name}>"
            )
    return "".join(parts)


def test_projected_markup_is_well_formed_and_keeps_each_tag_and_its_parent():
    rng, sources, targets, links = random.Random(0), [], [], []
    for _ in range(1000):
        sources.append(generate_markup(rng, []))
        targets.append(" ".join(rng.choices(["uno", "<", "&", "dos"], k=rng.randrange(8))))
        counts = len(re.sub("<.*?>", "", sources[-1]).split()), len(targets[-1].split())
        cells = [(i, j) for i in range(counts[0]) for j in range(counts[1])]
        links.append([cell for cell in cells if rng.random() < 0.25])
    for source, target, line in zip(
        sources, targets, project_markup(sources, targets, links=links), strict=True
    ):
        old, new = (ElementTree.fromstring(f"<r>{text}</r>") for text in (source, line))
        edges = [sorted((a.tag, b.tag) for a in root.iter() for b in a) for root in (old, new)]
        assert edges[0] == edges[1]
        assert "".join(new.itertext()) == target


@pytest.mark.parametrize(
    "line",
    ["<b>a", "a</b>", "<a><b>c</a></b>", "a < b", "<a b=c>d</a>", "<a>" * 999 + "</a>" * 999],
)
def test_malformed_markup_names_its_line(line):
    with pytest.raises(InputError, match="line 2: malformed markup"):
        project_markup(["fine", line], ["bien", "mal"])


def test_translation_with_tags_is_rejected():
    with pytest.raises(InputError, match="line 1: the translation already has tags"):
        project_markup(["<b>a</b>"], ["<b>a</b>"])


def test_labels_are_contiguous_and_do_not_overlap():
    links = [[(0, 3), (1, 1), (2, 0), (3, 3), (3, 4)]]
    actual = project_labels(
        ["a b c d"],
        ["v w x y z"],
        ["I-PER I-PER B-PER B-LOC"],
        links=[[(0, 3), (1, 1), (2, 0), (3, 4)]],
    )
    assert actual == [["B-PER", "B-PER", "I-PER", "I-PER", "B-LOC"]]
    actual = project_labels(["a b c d"], ["v w x y z"], ["B-PER O O B-LOC"], links=links)
    assert actual == [["O", "O", "O", "B-LOC", "I-LOC"]]


@pytest.mark.parametrize(
    ("labels", "message"), [("O", "1 labels for 2 tokens"), ("O PER", "not 'PER'")]
)
def test_labels_that_do_not_fit_name_their_line(labels, message):
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        project_labels(["a", "b c"], ["x", "y"], ["O", labels])


def test_span_ignores_a_stray_link_and_is_none_without_links():
    links = [[(0, 0), (0, 1), (0, 4), (1, 2), (1, 3)]]
    spans = [[(0, 1, "A"), (4, 5)]]
    assert project_spans(["a b c"], ["v w x y z"], spans, links=links) == [[(0, 3, "A"), None]]


@pytest.mark.parametrize("row", [[(2, 9)], [(1, 1)], [3], "[[0", '{"a": 1}'])
def test_invalid_spans_name_their_line(row):
    with pytest.raises(InputError, match="line 1: expected a list"):
        project_spans(["abc"], ["x"], [row])


def test_different_line_counts_are_rejected():
    with pytest.raises(InputError, match="the source has 2 lines but the target has 1"):
        project_markup(["a", "b"], ["x"])


def test_offsets_index_the_raw_lines():
    source, target = ["  I see\u00a0the  red dog.", *SOURCE], ["Veo el\tperro rojo.", *TARGET]
    links = align_characters(source, target)[0]
    words = {(source[0][slice(*a)], target[0][slice(*b)]) for a, b in links}
    assert {("red", "rojo"), ("dog", "perro"), (".", ".")} <= words


def test_command_projects_with_a_saved_model(cli, write, tmp_path):
    corpus = write("en", "\n".join(SOURCE) + "\n"), write("es", "\n".join(TARGET) + "\n")
    model = "--model", tmp_path / "model.npz"
    cli("align", *corpus, "--tokenize", "en", "es", "--lowercase", "--save-model", model[1])
    raw, target = write("raw", "I see the red dog.\r\n\r\n"), write("tgt", "Veo el perro rojo.\n\n")
    tagged = write("xml", '<g id="1">I see the <b>red</b> dog.</g>\n\n')
    expected = '<g id="1">Veo el perro <b>rojo</b>.</g>\n\n'
    assert cli("project", tagged, target, "--markup", *model).out == expected
    spans = write("spans", '[[14, 17, "é"]]\n')
    assert cli("project", raw, target, "--spans", spans, *model).out == '[[7, 12, "é"]]\n[]\n'
    offsets = cli("project", raw, target, "--offsets", *model).out.splitlines()
    assert [[10, 13], [13, 17]] in json.loads(offsets[0])
    labels, links = write("bio", "O O O B-X O\n"), write("links", "0-0 3-3 4-2\n\n")
    assert cli("project", raw, target, "--labels", labels, "--links", links).out == "O O O B-X\n\n"
