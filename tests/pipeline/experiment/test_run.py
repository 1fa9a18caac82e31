import shutil
import sys

import pytest
from sacrebleu.metrics import BLEU

from mosesplugin.align.aligner import align
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.phrases.tables import iter_phrase_pairs
from mosesplugin.pipeline.experiment.plan import read_plan

BASELINE = "monotone grow-diag"
GOLD_ONLY = """
[corpus.sample]
train = ["train.es", "train.en"]
gold = "gold"
[baseline]
name = "monotone"
links = "links"
"""


def test_scores_match_translation_files(experiment):
    actual = experiment.get_systems(
        experiment.base + '[system.perfect]\ntranslations = "{test}.en"'
    )
    outputs = [
        experiment.read_lines(f"out/translations/sample/{BASELINE}/near.{n}.txt") for n in (1, 2)
    ]
    references = [experiment.read_lines("near.en")]
    expected = [BLEU(tokenize="none").corpus_score(one, references).score for one in outputs]
    assert actual[BASELINE]["tests"]["near"]["bleu"]["runs"] == pytest.approx(expected)
    assert min(expected) > 10
    versus = actual["perfect"]["mean"]["bleu"]["versus"][BASELINE]
    assert versus["difference"] == pytest.approx(100 - sum(expected) / 2)
    for example in actual["perfect"]["examples"]:
        assert example["baseline"] == outputs[0][example["line"] - 1] != example["system"]
    assert len(actual["perfect"]["examples"]) == 5

    plan, model = read_plan(experiment.directory / "x.toml"), actual[BASELINE]["model"]
    links = plan.supplied["sample", "baseline"].forward
    sources = [
        pair.source for pair in iter_phrase_pairs(plan.corpora[0].bitext, links, TableSettings())
    ]
    words = " ".join(experiment.read_lines("near.es")).split()
    assert model["phrase_pairs"] == len(sources)
    assert model["unknown_words"]["near"] == sum((w,) not in sources for w in words) / len(words)
    assert model["weights"][0] != model["weights"][1]


def test_systems_with_equal_links_share_stages(experiment):
    actual = experiment.get_systems(experiment.base + '[system.twin]\nlinks = "links"')
    assert [experiment.count_stages(kind) for kind in ("lm", "tables", "tune")] == [1, 1, 2]
    assert actual["twin"]["mean"]["bleu"]["versus"][BASELINE]["p"] == 1


def test_rerun_reuses_stages_and_writes_same_bytes(experiment):
    def read_outputs():
        return {path: path.read_bytes() for path in experiment.out.rglob("*") if path.is_file()}

    experiment.get_results(experiment.base)
    before = read_outputs()
    assert "tuning, pass" not in experiment.run(experiment.base).err
    assert read_outputs() == before


@pytest.mark.parametrize(
    ("old", "new", "tunes_again"),
    [
        ("[baseline]", 'far = ["far.es", "far.en"]\n[baseline]', False),
        ("resamples = 100", "resamples = 100\ntokenize = 'char'", False),
        ("lm_order = 3", "lm_order = 2", True),
        ("pop_limit = 20", "pop_limit = 2", True),
        ("runs = 2", "runs = 2\nseed = 7", True),
        ("runs = 2", "runs = 2\nsentences = 5", True),
        ("[tuning]", "[phrases]\nmax_phrase_length = 2\nreordering = []\n[tuning]", True),
        ('dev = "dev.tsv"', 'dev = "dev.tsv"\nlm_text = "far.en"', True),
    ],
)
def test_changed_settings_match_uncached_run(experiment, old, new, tunes_again):
    experiment.get_results(experiment.base)
    changed = experiment.get_results(experiment.base.replace(old, new), "--threads", 1)
    assert experiment.count_stages("tune") == (4 if tunes_again else 2)
    shutil.rmtree(experiment.out)
    assert experiment.get_results(experiment.base.replace(old, new), "--threads", 2) == changed


@pytest.mark.parametrize("name", ["train.es", "train.en", "near.es", "near.en", "dev.tsv"])
def test_changed_text_invalidates_cache(experiment, name):
    before = experiment.get_results(experiment.base)
    experiment.write(
        name,
        [line.replace("the", "eht").replace("la", "al") for line in experiment.read_lines(name)],
    )
    after = experiment.get_results(experiment.base)
    shutil.rmtree(experiment.out)
    assert before != after == experiment.get_results(experiment.base)


def test_factors_are_left_out_of_translation(experiment):
    plain = experiment.get_results(experiment.base)
    for name in ("train.es", "train.en", "near.es", "near.en"):
        experiment.write(
            name, [line.replace(" ", "|x|T ") + "|x|T" for line in experiment.read_lines(name)]
        )
    assert experiment.get_results(experiment.base) == plain


def test_bar_in_token_round_trips(experiment):
    for name in ("train.es", "train.en", "near.es", "near.en"):
        experiment.write(name, [line.replace(" .", " |||") for line in experiment.read_lines(name)])
    experiment.get_results(experiment.base.replace("runs = 2", "runs = 0"))
    output = " ".join(experiment.read_lines(f"out/translations/sample/{BASELINE}/near.1.txt"))
    assert "|||" in output
    assert "&#124;" not in output


def test_gold_alone_gives_link_scores(experiment):
    # The links of line 2 are 0-0 to 5-5. Two are sure, one is possible, and one sure is missed.
    experiment.write("gold", ["0-1", "0-0 1-1 2?2 3-4"])
    actual = experiment.get_systems(
        GOLD_ONLY.replace('gold = "gold"', 'gold = "gold"\nskip_gold = 1')
    )
    expected = {"precision": 50, "recall": 200 / 3, "f": 400 / 7, "aer": 400 / 9}
    assert actual["monotone"]["alignment"] == pytest.approx(expected)
    assert experiment.count_stages("tables") == 0


@pytest.mark.parametrize("heuristic", ["posterior", "grow-diag"])
def test_cached_alignment_equals_direct_alignment(experiment, heuristic):
    bitext = read_bitext(experiment.directory / "train.es", experiment.directory / "train.en")
    write_pharaoh(experiment.directory / "gold", align(bitext).select_links(heuristic))
    actual = experiment.get_systems(
        GOLD_ONLY + f'[system.ours]\nsymmetrization = ["{heuristic}", "union"]'
    )
    assert actual[f"ours {heuristic}"]["alignment"]["aer"] == 0
    assert experiment.count_stages("align") == 1


def test_sizes_create_separate_corpora(experiment):
    experiment.write("gold", experiment.read_lines("links")[:10])
    text = GOLD_ONLY.split("[baseline]")[0] + "sizes = [20, 200]"
    actual = experiment.get_results(text)["corpora"]
    assert [(one["name"], one["pairs"]) for one in actual] == [
        ("sample-20", 20),
        ("sample-200", 200),
    ]
    assert "AER, % (baseline aligner: agreement)" in experiment.run(text).out


def test_first_system_is_baseline_without_baselines(experiment):
    text = experiment.base.replace('"grow-diag"', "[]").replace('dev = "dev.tsv"', "")
    text += '[system.a]\ntranslations = "far.en"\n[system.b]\ntranslations = "near.en"'
    assert experiment.get_systems(text)["b"]["mean"]["bleu"]["versus"]["a"]["p"] < 0.05


def test_external_decoder_is_used(experiment):
    program = experiment.directory / "moses"
    program.write_text(
        f"#!{sys.executable}\n"
        "with open('n-best', 'w') as out:\n"
        "    for n, _ in enumerate(open('input', 'rb')):\n"
        "        print(n, '||| from moses ||| LM0= -1 ||| -1', file=out)\n"
    )
    program.chmod(0o755)
    assert (
        experiment.get_results('moses = "moses"' + experiment.base)["settings"]["decoder"]
        == "moses"
    )
    assert set(experiment.read_lines(f"out/translations/sample/{BASELINE}/near.1.txt")) == {
        "from moses"
    }


def test_real_moses_scores_match_builtin_decoder(experiment, moses_tree):
    text = experiment.base.replace("runs = 2", "runs = 0").replace("pop_limit = 20", "")
    builtin, moses_result = (
        experiment.get_systems(start + text)[BASELINE]["mean"]["bleu"]["score"]
        for start in ("", f"moses = '{moses_tree.absolute()}/bin/moses'")
    )
    assert builtin == pytest.approx(moses_result, abs=1)
