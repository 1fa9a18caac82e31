COVERED = "[system.covered]\ncover = true\n"
BASELINE = "monotone grow-diag"


def translate_first_line(experiment, system):
    (directory,) = [
        one for one in (experiment.out / "translations/sample").iterdir() if system(one.name)
    ]
    return (directory / "near.1.txt").read_text("utf-8").splitlines()[0]


def test_oov_handling_adds_second_baseline(experiment):
    for name, line in ("near.es", "corte el xoconostle"), ("near.en", "cut the sour pear"):
        experiment.write(name, [line, *experiment.read_lines(name)])
    experiment.write("words.tsv", ["xoconostle\tsour pear", "agua\twater"])
    text = (
        experiment.base.replace("runs = 2", "runs = 0") + COVERED + 'dictionaries = "words.tsv"\n'
    )
    systems = experiment.get_systems(text)
    assert list(systems) == [BASELINE, f"{BASELINE} + cover", "covered"]
    assert [one["baseline"] for one in systems.values()] == [True, True, False]
    plain, covered = (systems[name]["model"] for name in list(systems)[:2])
    assert plain["unknown_words"] == covered["unknown_words"]
    assert "xoconostle" in translate_first_line(experiment, lambda name: "cover" not in name)
    assert "sour pear" in translate_first_line(
        experiment, lambda name: "monotone" in name and "cover" in name
    )
    assert "sour pear" in translate_first_line(experiment, lambda name: name == "covered")


def test_cover_reads_dictd_in_resource_encoding(experiment):
    for name, line in ("near.es", "corte el níspero"), ("near.en", "cut the loquat"):
        experiment.write(name, [line, *experiment.read_lines(name)])
    (experiment.directory / "words.dict").write_bytes("níspero\nloquat\n".encode("latin-1"))
    (experiment.directory / "words.index").write_bytes("níspero\tA\tP\n".encode("latin-1"))
    keys = 'dictionaries = "words"\nresource_encoding = "latin-1"\n'
    experiment.get_results(experiment.base.replace("runs = 2", "runs = 0") + COVERED + keys)
    assert "loquat" in translate_first_line(experiment, lambda name: name == "covered")


def test_new_test_set_reuses_tuning(experiment):
    text = experiment.base.replace("runs = 2", "runs = 1") + COVERED
    experiment.get_results(text)
    tuned = experiment.count_stages("tune")
    experiment.get_results(text.replace("[test]", '[test]\nfar = ["far.es", "far.en"]'))
    assert experiment.count_stages("tune") == tuned == 3


def test_recommended_implies_oov_handling_unless_disabled(experiment):
    text = experiment.base.replace("runs = 2", "runs = 0") + "[system.a]\nrecommended = true\n"
    assert len(experiment.get_systems(text)) == 3
    assert len(experiment.get_systems(text + "cover = false\n")) == 2


def test_hide_rare_changes_tuning_set(experiment):
    text = experiment.base.replace("runs = 2", "runs = 1")
    plain = experiment.get_systems(text)[BASELINE]["model"]
    hidden = experiment.get_systems(text.replace("[tuning]", "[tuning]\nhide_rare = true"))
    assert hidden[BASELINE]["model"]["weights"] != plain["weights"]
