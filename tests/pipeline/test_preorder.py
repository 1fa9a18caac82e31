import json

import numpy as np
import pytest

import mosesplugin
from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics.resources import Resources
from mosesplugin.pipeline.preorder import preorder_corpus
from mosesplugin.pipeline.stages.links import LinkedCorpus
from mosesplugin.pipeline.system import build
from mosesplugin.pipeline.system.directory import read_system
from tests.head_final import format_lines, generate_corpus

SOURCE, TARGET, LINKS = generate_corpus(1000)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "order.npz"
    mosesplugin.preorder(SOURCE, TARGET, links=LINKS, save_model=path)
    return path


def test_command_learns_from_corpus_and_saved_model_repeats_it(cli, write, tmp_path):
    source, target = write("c.f", format_lines(SOURCE)), write("c.e", format_lines(TARGET))
    learned = cli("preorder", source, target, "--save-model", tmp_path / "m")
    assert "pre-ordering is on" in learned.err
    lines = learned.out.upper().splitlines()
    assert sum(map(str.__eq__, lines, format_lines(TARGET).splitlines())) > 900
    assert cli("preorder", source, "--model", tmp_path / "m").out == learned.out


def test_command_reports_disabled_model(cli, write, tmp_path):
    source = write("c.f", format_lines(SOURCE))
    links = write("links", format_lines([f"{i}-{i}" for i in range(len(x))] for x in SOURCE))
    learned = cli("preorder", source, source, "--links", links, "--save-model", tmp_path / "m")
    assert "pre-ordering is off" in learned.err
    assert learned.out == source.read_text()
    assert cli("preorder", source, "--model", tmp_path / "m").out == learned.out


def test_positions_refer_to_input_lines(cli, write, model, tmp_path):
    text = write("text", "\nn1 ga n2 wo v1 .\r\nn3\n")
    outcome = cli("preorder", text, "--model", model, "--positions", tmp_path / "p")
    assert outcome.out == "\nn1 ga v1 wo n2 .\nn3\n"
    assert (tmp_path / "p").read_text() == "\n0 1 4 3 2 5\n0\n"
    assert mosesplugin.preorder(text, model=model)[1] == [[], [0, 1, 4, 3, 2, 5], [0]]


def test_factors_move_with_their_words(model):
    words = [f"{word}|{index}" for index, word in enumerate(["n1", "ga", "n2", "wo", "v1", "."])]
    assert mosesplugin.preorder([words], model=model)[0] == [[words[n] for n in (0, 1, 4, 3, 2, 5)]]


@pytest.mark.parametrize(
    "element", ['<n translation="x y">n2 wo v2</n>', "<a> n2 wo </a>", "<b />"]
)
def test_xml_elements_are_not_split(model, element):
    words = f"n1 ga n2 wo v1 , n1 ga {element} wo v1 .".split()
    line = " ".join(mosesplugin.preorder([["n1"], words], model=model)[0][1])
    assert line.startswith("n1 ga v1 wo n2 ,")
    assert element in line
    assert sorted(line.split()) == sorted(words)


def test_model_with_target_is_rejected(cli, write, model):
    text = write("text", "n1\n")
    assert "incompatible with TGT" in cli("preorder", text, text, "--model", model).err
    with pytest.raises(mosesplugin.SettingsError, match="incompatible with target"):
        mosesplugin.preorder(text, text, model=model)


def test_stage_moves_links_and_posteriors_with_their_tokens():
    corpus, links = Bitext.from_sentences(SOURCE, TARGET), Links.from_pairs(LINKS).sorted()
    posteriors = Posteriors(links, *[links.target.astype(np.float32)] * 3)
    linked = LinkedCorpus(corpus, Resources(corpus), AlignSettings(), links, posteriors)
    moved, _ = preorder_corpus(linked, 1)
    assert np.mean(moved.links.source == moved.links.target) > 0.98
    for source, target, pairs in zip(
        moved.resources.bitext.source, TARGET, moved.links, strict=True
    ):
        assert [source[i].upper() for i, _ in pairs] == [target[j] for _, j in pairs]
    assert list(moved.posteriors.links) == list(moved.links)
    assert np.array_equal(moved.posteriors.probabilities, moved.links.target)


EXPERIMENT = """
lm_order = 2
system_directories = true
corpus.c = { train = ["c.f", "c.e"] }
test.t = ["t.f", "t.e"]
baseline = { name = "exact", links = "links" }
system.reordered = { links = "links", preorder = true }
tuning.runs = 0
search = { pop_limit = 5, distortion_limit = 0 }
scores = { metrics = ["bleu"], resamples = 100 }
"""


def test_experiment_reorders_input_but_reports_original_order(cli, write, tmp_path):
    source, target, _ = generate_corpus(10, seed=1)
    links = [[f"{i}-{j}" for i, j in sorted(pairs)] for pairs in LINKS]
    for name, lines in {"c.f": SOURCE, "c.e": TARGET, "t.f": source, "t.e": target}.items():
        write(name, format_lines(lines))
    write("links", format_lines(links))
    outcome = cli("experiment", write("x.toml", EXPERIMENT), "--out", tmp_path / "out")
    assert outcome.status == 0, outcome.err
    system = tmp_path / "out/systems/c/reordered"
    assert (system / "links.align").read_text() == format_lines(links)
    assert cli("translate", system, tmp_path / "t.f").out == format_lines(target)
    examples = list(iter_examples(json.loads((tmp_path / "out/results.json").read_text())))
    assert examples
    for example in examples:
        assert example["source"].split() == source[example["line"] - 1]
        for source_phrase, target_phrase in example["system_phrases"]:
            assert source_phrase in example["source"]
            assert sorted(source_phrase.upper().split()) == sorted(target_phrase.split())


def iter_examples(value):
    if isinstance(value, dict) and "line" in value:
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from iter_examples(item)


def test_best_system_translates_with_its_stored_model(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "_FULL_ITERATIONS", 1)
    source, target = ([" ".join(words).lower() for words in side] for side in (SOURCE, TARGET))
    dev = source[:12], target[:12]
    mosesplugin.build_system(source[12:], target[12:], tmp_path, dev=dev, best=True)
    (text,) = read_system(tmp_path).iter_inputs(["n1 ga n2 wo v1."], "text")
    assert " ".join(text.words(0)) == "n1 ga v1 wo n2 ."
    assert mosesplugin.load_system(tmp_path).translate(["n1 ga n2 wo v1 ."]) == ["n1 ga v1 wo n2 ."]
    (tmp_path / "preordering.npz").unlink()
    with pytest.raises(mosesplugin.FileAccessError, match="pre-ordering model"):
        mosesplugin.load_system(tmp_path)
