import pytest

UNTUNED = """
lm_order = 3
[corpus.sample]
train = ["train.es", "train.en"]
[test]
near = ["near.es", "near.en"]
[baseline]
symmetrization = []
[scores]
metrics = ["bleu"]
resamples = 100
[system.ebmt]
links = "links"
"""


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        ("{}", ""),
        ("{ language_model = true }", "--lm lm"),
        ("{ scoring = 'frequency' }", "--scoring frequency"),
        ("{ extension = 'either' }", "--extension either"),
    ],
)
def test_ebmt_system_matches_command_without_dev_set(experiment, cli, monkeypatch, keys, flags):
    monkeypatch.chdir(experiment.directory)
    assert (
        "example-based" in experiment.get_systems(f"{UNTUNED}ebmt = {keys}")["ebmt"]["description"]
    )
    cli("lm", "train.en", "-o", "lm", "--order", 3)
    expected = cli(
        "ebmt", "train.es", "train.en", "--links", "links", "-i", "near.es", *flags.split()
    )
    assert (
        experiment.read_lines("out/translations/sample/ebmt/near.1.txt")
        == expected.out.splitlines()
    )
    assert experiment.count_stages("tables") == 0


def test_ebmt_dictionary_is_used_and_invalidates_cache(experiment):
    for side in "es", "en":
        (experiment.directory / f"near.{side}").write_text("ornitorrinco\n")
    for word in "platypus", "duckbill":
        (experiment.directory / "words.tsv").write_text(f"ornitorrinco\t{word}\nagua\twater\n")
        experiment.get_results(f"{UNTUNED}ebmt = {{}}\ndictionaries = ['words.tsv']")
        assert experiment.read_lines("out/translations/sample/ebmt/near.1.txt") == [word]


def test_ebmt_stage_reruns_only_on_changed_inputs(experiment):
    plain, fluent = f"{UNTUNED}ebmt = {{}}", f"{UNTUNED}ebmt = {{ language_model = true }}"
    for text, stages in [
        (plain, 1),
        (plain.replace("lm_order = 3", "lm_order = 2"), 1),
        (fluent, 2),
        (fluent.replace("lm_order = 3", "lm_order = 2"), 3),
        (fluent.replace("[test]", "lm_text = 'far.en'\n[test]"), 4),
        (plain.replace('links = "links"', ""), 5),
    ]:
        experiment.get_results(text)
        assert experiment.count_stages("ebmt") == stages


def test_ebmt_runs_beside_phrase_based_systems(experiment):
    systems = experiment.get_systems(
        experiment.base + "[system.ebmt]\nebmt = {}\n"
        "[system.table]\nlinks = 'links'\nphrases = { method = 'examples' }"
    )
    baseline = "monotone grow-diag"
    assert (
        0 < systems["table"]["model"]["phrase_pairs"] < systems[baseline]["model"]["phrase_pairs"]
    )
    assert list(systems["ebmt"]["mean"]["bleu"]["versus"]) == [baseline]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (UNTUNED + "ebmt = {}\nphrases = { max_phrase_length = 3 }", "phrases cannot go with ebmt"),
        (UNTUNED + "ebmt = { scoring = 'yong' }", "did you mean 'yang'"),
        (
            UNTUNED.replace('links = "links"', "translations = 'near.en'\nebmt = {}"),
            "ebmt cannot go with",
        ),
        (
            UNTUNED.replace('[test]\nnear = ["near.es", "near.en"]', "gold = 'links'")
            + "ebmt = {}",
            "ebmt needs a test set",
        ),
    ],
)
def test_invalid_settings_are_rejected(experiment, text, message):
    outcome = experiment.run(text)
    assert outcome.status == 1 and message in outcome.err
