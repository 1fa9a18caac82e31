"""A synthetic language pair, whose gold follows a rule that no aligner can know."""

import json
import random
import re
import sys
from pathlib import Path

import pytest

from mosesplugin import read_corpus
from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.combiner import model as combiner
from mosesplugin.align.combiner import training
from mosesplugin.align.settings import AlignSettings
from mosesplugin.api.links import Combiner, combine_links
from mosesplugin.corpus.links import Directions
from mosesplugin.formats.links.reading import read_links
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.pipeline.experiment.plan import read_plan
from mosesplugin.runtime.errors import InputError

pytest.importorskip("scipy")

PAIRS, SEEN = 200, 60
LEARN = f"--source text --learn joined --gold-lines {SEEN}"


def generate_pair(rng):
    """The target has a particle after some words. `joined` gives it to that word, `apart` to none,
    and `whim` drops links at random."""
    words, target, apart, particles = rng.sample(range(30), rng.randint(4, 7)), [], [], []
    for position, word in enumerate(words):
        apart.append(f"{position}-{len(target)}")
        target.append(chr(0x3B1 + word % 15) * (2 + word // 15))
        if rng.random() < 0.3:
            particles.append(f"{position}-{len(target)}")
            target.append("ga")
    source = [chr(0x62 + word % 15) + "ou"[word // 15] for word in words]
    return {
        "text": [*source, "|||", *target],
        "apart": apart,
        "joined": sorted(apart + particles, key=lambda link: int(link.split("-")[1])),
        "whim": [link for link in apart if link == "0-0" or rng.random() < 0.6],
    }


def read_lines(name):
    return Path(name).read_text("utf-8").splitlines()


def save(name, rows):
    Path(name).write_text("".join(f"{row}\n" for row in rows), "utf-8")


def compute_error_rate(out, name, first=SEEN):
    """The fraction of the later lines that differ from a file's."""
    pairs = list(zip(out.splitlines(), read_lines(name), strict=True))[first:]
    return sum(one != other for one, other in pairs) / len(pairs)


@pytest.fixture
def combine(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = random.Random(0)
    pairs = [generate_pair(rng) for _ in range(PAIRS)]
    for name in pairs[0]:
        save(name, (" ".join(pair[name]) for pair in pairs))
    return lambda words: cli("combine", *words.split())


@pytest.mark.parametrize("rule", ["joined", "apart"])
def test_either_annotation_convention_is_learned(combine, rule):
    assert (
        compute_error_rate(combine(f"--source text --learn {rule} --gold-lines {SEEN}").out, rule)
        < 0.05
    )


def test_accurate_file_gets_weight(combine):
    words = f"--source text --learn whim --gold-lines {SEEN}"
    assert compute_error_rate(combine(words).out, "whim") > 0.5
    assert compute_error_rate(combine(f"joined whim {words}").out, "whim") < 0.05


def test_translator_candidates_get_weight(combine):
    rows = [{"format": "mosesplugin-candidates", "version": 1}]
    for text, links in zip(read_lines("text"), read_lines("whim"), strict=True):
        target = text.split(" ||| ")[1].split()
        ends = (map(int, link.split("-")) for link in links.split())
        rows.append([{"source": [i], "target": [target[j]]} for i, j in ends])
    save("candidates", map(json.dumps, rows))
    out = combine(f"--source text --learn whim --gold-lines {SEEN} --candidates candidates").out
    assert compute_error_rate(out, "whim") < 0.05


def test_possible_links_raise_threshold(combine):
    rows = zip(read_lines("apart"), read_lines("joined"), strict=True)
    save(
        "gold",
        (f"{sure} {every.replace('-', '?') * (n % 3 > 0)}" for n, (sure, every) in enumerate(rows)),
    )
    assert (
        compute_error_rate(combine(f"--source text --learn gold --gold-lines {SEEN}").out, "apart")
        < 0.05
    )


def test_only_selected_gold_lines_are_used(combine):
    expected = combine(LEARN).out
    save("mixed", read_lines("joined")[:SEEN] + read_lines("whim")[SEEN:])
    save("padded", read_lines("joined")[:SEEN] + [""] * 100)
    assert combine(f"--source text --learn mixed --gold-lines {SEEN}").out == expected
    assert combine("--source text --learn padded").out == expected


def test_scattered_corrections(combine):
    rows = [f"{n}\t{row}" for n, row in enumerate(read_lines("joined"), 1) if n % 4 == 0]
    save("export", ["# mosesplugin-gold version=1", *rows[::-1], "3"])
    _, out, err = combine("--source text --learn export")
    assert compute_error_rate(out, "joined", 0) < 0.05
    assert "on 51 gold pairs" in err


def test_gold_text_in_the_corpus(combine):
    save("gold", read_lines("whim")[:-51:-1])
    save("source", (line.split(" ||| ")[0] for line in read_lines("text")[:-51:-1]))
    save("target", (line.split(" ||| ")[1] for line in read_lines("text")[:-51:-1]))
    out = combine("whim --source text --learn gold --gold-text source target").out
    assert compute_error_rate(out, "whim", 0) < 0.05


def test_gold_text_outside_the_corpus(combine):
    for name in "text", "joined":
        save(f"{name}.dev", read_lines(name)[:SEEN])
        save(name, read_lines(name)[SEEN:])
    words = "--source text --learn joined.dev --gold-text text.dev"
    assert compute_error_rate(combine(words).out, "joined", 0) < 0.05
    assert f"lacks {SEEN} of the gold's pairs" in combine(f"joined {words}").err


def test_plain_gold_text_for_a_factored_corpus(combine):
    sides = [
        [f"{w}|{w}|X" if w != "|||" else w for w in line.split()] for line in read_lines("text")
    ]
    save("factored", map(" ".join, sides))
    save("short", map(" ".join, sides[1:]))
    words = f"--learn joined --gold-lines {SEEN} --gold-text text --source"
    assert compute_error_rate(combine(f"{words} factored").out, "joined") < 0.05
    assert "lacks 1 of the gold's pairs" in combine(f"{words} short").err


def test_saved_model_gives_the_same_links_without_scipy(combine, monkeypatch):
    learned = combine(f"whim {LEARN} --save-model model.gz --threads 1").out
    combine(f"whim {LEARN} --save-model again.gz --threads 3")
    assert Path("model.gz").read_bytes() == Path("again.gz").read_bytes()
    monkeypatch.setitem(sys.modules, "scipy", None)
    monkeypatch.setattr(combiner, "_CELLS_PER_SHARD", 300)
    assert combine("whim --source text --model model.gz --threads 3 --quiet") == (0, learned, "")
    assert "pip install 'scipy>=1.13'" in combine(LEARN).err


def test_saved_model_on_another_corpus(combine):
    combine(f"{LEARN} --save-model model")
    save(
        "other", [*read_lines("text")[SEEN:], "unseen ||| words", "alone ||| ", "a " * 30 + "||| b"]
    )
    save("expected", read_lines("joined")[SEEN:])
    *out, _, empty, long = combine("--source other --model model --max-tokens 20").out.splitlines()
    assert compute_error_rate("\n".join(out), "expected", 0) < 0.05
    assert empty == long == ""


def test_combiner_is_not_scored_on_its_training_pairs(combine):
    scoring = "--gold joined --json -o out"
    expected = combine(f"{LEARN} --save-model model {scoring} --skip-gold {SEEN}").out
    assert json.loads(expected)["combined"]["sentences"] == PAIRS - SEEN
    for command in LEARN, f"{LEARN} --skip-gold 10", "--source text --model model":
        assert combine(f"{command} {scoring}").out == expected
    status, _, err = combine(f"--source text --learn joined {scoring}")
    assert status == 1 and "no gold pair is left" in err


def test_experiment_does_not_score_the_training_pairs_of_a_combiner(combine):
    combine(f"{LEARN} --save-model model")
    for name, side in zip(("source", "target"), read_corpus("text"), strict=True):
        save(name, map(" ".join, side))
    corpus = "[corpus.toy]", 'train = ["source", "target"]', 'gold = "joined"'
    system = "[system.learned]", 'refine = ["learned"]', 'combiner = "model"'
    save("experiment.toml", ["version = 1", *corpus, *system])
    [corpus] = read_plan(Path("experiment.toml")).corpora
    assert corpus.gold.get_pair_indices(corpus.skip_gold).tolist() == list(range(SEEN, PAIRS))


def test_combiner_that_does_worse_keeps_the_default_links(combine, cli, monkeypatch):
    monkeypatch.setattr(
        training._DesignMatrix, "predict_by_cross_validation", lambda self, labels: 1.0 - labels
    )
    assert combine(LEARN).out == cli("align", "text").out


def test_mismatched_inputs_are_rejected(combine):
    save("words", ["bo\tαα"])
    combine(f"joined whim {LEARN} --dictionary words --save-model model")
    apply = "--source text --model model"
    assert "from 2 files of links, but is given 1" in combine(f"joined {apply}").err
    assert "a dictionary, but is given" in combine(f"joined whim {apply}").err
    assert "is unlike" not in combine(f"joined whim {apply} --dictionary words").err
    assert "file 1 of links is unlike" in combine(f"whim joined {apply} --dictionary words").err


def test_swapped_and_other_languages_are_rejected(combine):
    combine(f"{LEARN} --save-model model")
    pairs = [line.split(" ||| ") for line in read_lines("text")]
    save("swapped", (f"{target} ||| {source}" for source, target in pairs))
    save("other", (f"{source} ||| {target.replace(' ', 's ')}s" for source, target in pairs))
    status, out, err = combine("--source swapped --model model")
    assert (status, out) == (1, "") and "the opposite direction" in err
    status, _, err = combine("--source other --model model --quiet")
    assert status == 1 and "target seems to be in another" in err


def test_version_1_combiner_keeps_links_and_detects_swapped_languages(cli):
    directory = Path(__file__).parents[1] / "release/fixtures"
    spanish, english, saved = (
        directory / "corpus.es",
        directory / "corpus.en",
        directory / "combiner/1",
    )
    words = "combine", "--model", saved / "combiner.json.xz", "--source"
    assert cli(*words, spanish, "--target", english).out == (saved / "combiner.links").read_text()
    assert "the opposite direction" in cli(*words, english, "--target", spanish).err


def test_combiner_python_api(combine):
    expected = combine(f"whim {LEARN} --save-model model").out
    gold, whim = list(read_links("joined"))[:SEEN], list(read_links("whim"))
    Combiner.train(*read_corpus("text"), gold, [whim]).save("again")
    assert Path("again").read_bytes() == Path("model").read_bytes()
    save("expected", expected.splitlines())
    assert Combiner.load("model").apply("text", links="whim") == list(read_links("expected"))
    assert combine_links(["apart", whim], method="intersection") == whim
    with pytest.raises(InputError, match="links for 60 pairs, another for 200"):
        combine_links([gold, whim])


def test_damaged_models_are_rejected(combine):
    combine(f"{LEARN} --save-model model")
    complete = Path("model").read_bytes()
    model = json.loads(complete)
    first = model["regressions"][0]
    changes = [{"format": "other"}, {"threshold": 7}, {"regressions": []}, {"files": [{}]}]
    for part in {"numbers": {}}, {"patterns": {"1": float("nan")}}, {"patterns": {"9" * 30: 1}}:
        changes.append({"regressions": [first | part]})
    contents = [json.dumps(model | change).encode() for change in changes]
    for content in [*contents, b"", b"[]", complete[:-99], b"\xff\x00\x80", b"PK\x03\x04"]:
        Path("bad").write_bytes(content)
        status, _, err = combine("--source text --model bad -o out")
        assert status == 1 and "is damaged" in err, content[:200]
    save("bad", [json.dumps(model | {"version": 99})])
    assert "format version 99" in combine("--source text --model bad -o out").err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--source text", "give the files of links"),
        ("--learn joined", "need the corpus"),
        (f"{LEARN} --model m", "cannot go with --model"),
        (f"{LEARN} --method vote", "cannot go with --learn"),
        (f"{LEARN} --save-model joined", "also an input"),
        (f"{LEARN} --gold-text a b c", "a source and a target"),
        ("joined --save-model m", "need --learn"),
        ("joined --dictionary whim", "need --learn or --model"),
        ("--source text --model absent", "cannot read absent"),
        ("--source text --learn joined --gold-lines 201", "has gold for 200 pairs"),
        ("--source text --learn joined --gold-lines 9", "too little gold"),
        ("--source text --learn joined --gold-lines 12 --max-tokens 5", "too little gold"),
        ("--source text --learn empty", "too little gold"),
        ("--source text --learn outside", "outside, line 2: the link 0-99"),
        ("--source text --learn long", "has 400 lines"),
        ("--source text --learn export", "no pair 201"),
    ],
)
def test_invalid_input_is_rejected(combine, words, message):
    save("empty", [])
    save("outside", ["0-0", "0-99"])
    save("long", read_lines("joined") * 2)
    save("export", ["# mosesplugin-gold version=1", "201\t0-0"])
    status, _, err = combine(f"{words} -o out")
    assert status == 1 and message in err
    assert not Path("out").exists()


def run_refiner(base=None, model="model"):
    settings = AlignSettings(refine="learned", combiner=model)
    return align(read_bitext("text"), settings, base).alignment


def test_refiner_after_the_default_aligner(combine):
    combine(f"{LEARN} --save-model model -o out")
    expected, actual = list(read_links("out")), run_refiner()
    assert list(actual.links()) == expected
    assert actual.posteriors.lookup_probabilities(actual.links()).min() > 0.25
    with pytest.raises(InputError, match="would discard the given ones"):
        run_refiner(Alignment(actual.directions))
    with pytest.raises(InputError, match="needs a combiner"):
        run_refiner(model=None)


@pytest.mark.parametrize("names", [["whim"], ["apart", "whim"]])
def test_refiner_on_other_aligners_links(combine, names):
    combine(
        f"{' '.join(names)} --source text --learn whim --gold-lines 60 --save-model model -o out"
    )
    parts = list(map(read_links, names))
    base = Alignment(Directions(*parts)) if len(parts) == 2 else Alignment.from_links(*parts)
    assert list(run_refiner(base).links()) == list(read_links("out"))
    with pytest.raises(InputError, match="but is given 0"):
        run_refiner()


def test_align_and_train_take_a_combiner(combine, cli):
    expected = combine(f"{LEARN} --save-model model").out
    refine = "--refine", "learned", "--combiner", "model"
    assert cli("align", "text", *refine).out == expected
    assert "need each other" in cli("align", "text", *refine[:2]).err
    assert "need each other" in cli("align", "text", *refine[2:]).err
    for side, language in enumerate("fe"):
        save(f"c.{language}", (line.split(" ||| ")[side] for line in read_lines("text")))
    train = ["train", "-corpus", "c", "-f", "f", "-e", "e", "-root-dir", "run", "-last-step", 3]
    assert cli(*train, "-alignment", "posterior", *refine).status == 0
    assert read_lines("run/model/aligned.posterior") == expected.splitlines()


def test_experiment_file_names_a_combiner(combine, cli):
    combine(f"{LEARN} --save-model model -o expected")
    corpus = ["[corpus.made-up]", 'train = "text"', 'gold = "expected"']
    save("x.toml", [*corpus, "[system.learned]", 'refine = ["learned"]', 'combiner = "model"'])
    assert cli("experiment", "x.toml", "--out", "run").status == 0
    systems = json.loads(Path("run/results.json").read_text("utf-8"))["corpora"][0]["systems"]
    assert systems[-1]["alignment"]["aer"] == 0


def test_learning_on_real_dev_gold(cli, shared):
    directory = shared / "data/xlwa/es"
    words = ["--source", directory / "train.en", "--target", directory / "train.es"]
    words += ["--learn", directory / "dev.align", "--gold-lines", 100]
    status, _, err = cli(
        "combine", *words, "--gold-text", directory / "dev.en", directory / "dev.es"
    )
    assert status == 0 and float(re.search(r"AER is (\S+) by cross-validation", err)[1]) < 14
