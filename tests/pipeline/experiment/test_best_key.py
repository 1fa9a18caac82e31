"""`best = true`, and the keys that leave out its parts."""

SYSTEMS = """
[system.best]
best = true
links = "links"
[system."no mbr"]
best = true
links = "links"
mbr = false
"""


def test_best_tunes_its_class_model_once_and_translates_by_minimum_risk(experiment):
    systems = experiment.get_systems(experiment.base.replace("runs = 2", "runs = 1") + SYSTEMS)
    [weights] = systems["best"]["model"]["weights"]
    assert systems["no mbr"]["model"]["weights"] == [weights]
    assert "ClassLM" in weights
    # The other two systems are the baseline with and without `cover`.
    assert (experiment.count_stages("tune"), experiment.count_stages("translate")) == (3, 4)
    configurations = [path.read_text() for path in experiment.out.rglob("moses.ini")]
    assert sum("[minimum-bayes-risk]" in text for text in configurations) == 1
