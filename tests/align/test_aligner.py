"""The alignment run: streaming, and swapped, factored, unspaced, copied or very long text."""

from io import BytesIO
from itertools import product
from pathlib import Path

import pytest

from mosesplugin import Aligner, InputError, align_corpus, register_refiner
from mosesplugin.align.agreement import batched
from mosesplugin.align.aligner import AlignmentRun
from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.methods import HEURISTICS, REFINERS
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.links.reading import read_links

NOUNS = {"perro": "dog", "gato": "cat", "caballo": "horse", "toro": "bull", "lobo": "wolf"}
COLORS = {"negro": "black", "blanco": "white", "rojo": "red", "gris": "grey"}
VERBS = {"corre": "runs", "duerme": "sleeps", "come": "eats"}
WORDS = list(product(NOUNS, COLORS, VERBS))
SOURCE = [f"hoy , el {noun} {color} {verb} ." for noun, color, verb in WORDS]
TARGET = [f"today , the {COLORS[c]} {NOUNS[n]} {VERBS[v]} ." for n, c, v in WORDS]
UNSPACED = "今日はその大きな犬が公園の中で静かに走っています。"


def write_lines(name, lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines), "utf-8")


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lines("source", SOURCE)
    write_lines("target", TARGET)
    return lambda command: cli(*command.split())


@pytest.fixture(scope="module")
def aligner():
    return Aligner.train(SOURCE, TARGET)


@pytest.fixture
def add_refiner(monkeypatch):
    monkeypatch.setattr(REFINERS, "_methods", dict(REFINERS._methods))
    return register_refiner


def test_saved_model_is_applied_in_reverse_to_swapped_text(run):
    run("align source target -o links --save-model model --scores scores --forward forward")
    write_lines("both", map("{} ||| {}".format, TARGET, SOURCE))
    for corpus in "target source", "both":
        run(f"align {corpus} --model model -o swapped --scores new-scores --reverse reverse")
        assert list(read_links("swapped").swapped().sorted()) == list(read_links("links"))
        assert list(read_links("reverse").swapped().sorted()) == list(read_links("forward"))
        assert Path("new-scores").read_text() == Path("scores").read_text()


@pytest.mark.parametrize(
    ("training", "applying"),
    [
        ("", "--continue-training"),
        ("--tokenize es en", ""),
        ("--pieces 40 40", ""),
        ("--pieces 40 none", "--links-on pieces"),
    ],
)
def test_swapped_text_is_rejected_where_the_model_is_not_reversible(run, training, applying):
    run(f"align source target --save-model model {training}")
    assert run(f"align source target --model model {applying}").status == 0
    status, out, err = run(f"align target source --model model {applying}")
    assert (status, out) == (1, "") and "are swapped" in err


def test_aligner_transposes_one_swapped_pair(aligner):
    source, target = SOURCE[0].split(), TARGET[0].split()
    expected = {(j, i): value for (i, j), value in aligner.probabilities(source, target).items()}
    assert aligner.probabilities(target, source) == expected


def test_aligner_splits_strings_at_spaces():
    aligner = Aligner.train([["un", "chat"], ["un", "chien"]], [["a", "cat"], ["a", "dog"]])
    assert aligner.align("un  chat\n", "a cat") == [(0, 0), (1, 1)]
    assert aligner.tokenize("un chat", "a cat") == (["un", "chat"], ["a", "cat"])


@pytest.mark.parametrize("factors", ["|X", "|lemma|X"])
def test_factored_text_is_aligned_on_its_words(aligner, factors):
    source, target = (
        [[word + factors for word in line.split()] for line in side] for side in (SOURCE, TARGET)
    )
    expected = aligner.align_corpus(SOURCE, TARGET)
    assert align_corpus(source, target) == aligner.align_corpus(source, target) == expected
    assert aligner.probabilities(source[0], target[0]) == pytest.approx(
        aligner.probabilities(SOURCE[0], TARGET[0]), abs=1e-3
    )


@pytest.mark.parametrize(
    "command",
    [
        "align unspaced target",
        "align unspaced target --aligner hmm",
        "align unspaced target --pieces 30 none",
        "view unspaced target -o page.html",
    ],
)
def test_unspaced_text_is_rejected(run, command):
    write_lines("unspaced", [UNSPACED] * len(TARGET))
    status, _, err = run(command)
    assert status == 1 and "source text has no spaces" in err


def test_aligner_rejects_an_unspaced_string(aligner):
    with pytest.raises(InputError, match="no spaces"):
        aligner.align(UNSPACED, TARGET[0])


def test_untranslated_copies_score_zero():
    copies = [SOURCE[0], TARGET[1], SOURCE[2].upper().rstrip(" .")]
    source, target = [*SOURCE, SOURCE[0], TARGET[1], SOURCE[2]], [*TARGET, *copies]
    scores = Aligner.train(source, target).score_pairs(source, target)
    assert scores[-3:] == [0, 0, 0] and min(scores[:-3]) > 0.5


def test_copied_names_and_numbers_are_not_penalized():
    source, target = ["Ana : " + line for line in SOURCE], ["Ana : " + line for line in TARGET]
    source, target = [*source, "1 2 3 4 5 6 7 8"], [*target, "1 2 3 4 5 6 7 8"]
    assert min(Aligner.train(source, target).score_pairs(source, target)) > 0.5


@pytest.mark.parametrize("refining", ["", "--refine rule-posterior"])
def test_input_links_of_long_pair_are_kept(run, refining):
    long_line = " ".join(f"w{index}" for index in range(1001))
    write_lines("both", [f"{SOURCE[0]} ||| {TARGET[0]}", f"{long_line} ||| {long_line}"])
    write_lines("links", ["0-0 1-1", "0-0 5-5"])
    for files in "--links links", "--links links --reverse-links links":
        assert run(f"align both {files} {refining}").out.splitlines()[1] == "0-0 5-5"
    assert run(f"align both --links links --max-tokens 10 {refining}").out.splitlines()[1] == ""


@pytest.mark.parametrize("heuristic", HEURISTICS)
def test_identity_refiner_changes_no_link(run, add_refiner, heuristic):
    add_refiner("identity", lambda alignment, _: alignment.links())
    write_lines("both", ["a b c d e ||| v w x y z"])
    write_lines("forward", ["0-0 1-2 2-1 3-3 3-4"])
    write_lines("reverse", ["0-0 1-2 2-1 3-3 4-0"])
    command = f"align both --links forward --reverse-links reverse --symmetrization {heuristic}"
    assert run(f"{command} --refine identity").out == run(command).out != ""


def test_identity_refiner_keeps_probabilities(run, add_refiner):
    add_refiner("identity", lambda alignment, _: list(alignment.links()))
    command = "align source target --format probabilities"
    assert run(f"{command} --refine identity").out == run(command).out != ""


def test_filtering_refiner_removes_only_its_links_from_the_union(run, add_refiner):
    add_refiner("no-y", lambda links, _: [[(i, j) for i, j in links.links().pairs(0) if j != 3]])
    write_lines("both", ["a b c d e ||| v w x y z"])
    write_lines("forward", ["0-0 1-2 2-1 3-3 3-4"])
    write_lines("reverse", ["0-0 1-2 2-1 3-3 4-0"])
    command = "align both --links forward --reverse-links reverse --symmetrization union"
    assert set(run(f"{command} --refine no-y").out.split()) == {"0-0", "1-2", "2-1", "3-4", "4-0"}


def test_aligner_does_not_save_to_a_file_named_after_a_buffer(aligner):
    with pytest.raises(TypeError):
        aligner.save(BytesIO())


def test_streamed_blocks_equal_collected_posteriors(sample, monkeypatch):
    monkeypatch.setattr(batched, "_BLOCK_CELLS", 20_000)
    bitext = Bitext.from_sentences([[], *sample[0]], [["empty"], *sample[1]])
    alignment_run = AlignmentRun(bitext, AlignSettings())
    assert alignment_run.can_stream
    with alignment_run.stream(lambda posteriors: posteriors) as (_, stream):
        blocks = list(stream)
    actual, expected = Posteriors.concatenate(blocks), alignment_run.collect().alignment.posteriors
    assert len(blocks) > 1 and list(actual.links) == list(expected.links)
    assert actual.probabilities.tolist() == expected.probabilities.tolist()


@pytest.mark.parametrize(
    "settings", [{"refine": ["pos-tendency"]}, {"aligner": "hmm"}, {"compounds": ["dates", None]}]
)
def test_run_that_needs_all_links_cannot_stream(settings):
    bitext = Bitext.from_sentences([["a"]], [["b"]])
    assert not AlignmentRun(bitext, AlignSettings(**settings)).can_stream


def test_streamed_subword_links_equal_collected_ones(cli, write, sample, tmp_path):
    rows = (
        f"{' '.join(source)}\t{' '.join(target)}\n" for source, target in zip(*sample, strict=True)
    )
    command = "align", write("c", "".join(rows)), "--pieces", "300", "300", "--links-on", "pieces"
    outputs = []
    for name, options in ("streamed", []), ("collected", ["--scores", tmp_path / "scores"]):
        tokens = tmp_path / f"{name}.source", tmp_path / f"{name}.target"
        links = cli(*command, "--tokens", *tokens, *options).out
        outputs.append([links, *(path.read_bytes() for path in tokens)])
    assert outputs[0] == outputs[1] and all(outputs[0])
