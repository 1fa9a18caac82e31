import pytest

from mosesplugin.phrases.settings import RECOMMENDED
from mosesplugin.pipeline.experiment.plan import read_plan

SYSTEMS = """
[system.short]
recommended = true
cover = false
[system.long.phrases]
method = "weighted"
max_singleton_length = 4
smoothing = "kneser-ney"
noisy_or = true
reordering_smooth = 2
smooth_by_counts = true
reordering = "hier-mslr-bidirectional-fe"
[system.pruned]
recommended = true
cover = false
links = "links"
phrases = { significance = "a+e" }
"""


def test_recommended_key_equals_explicit_settings(experiment):
    systems = experiment.get_systems(experiment.base.replace("runs = 2", "runs = 0") + SYSTEMS)
    assert systems["short"]["model"] == systems["long"]["model"]
    assert experiment.count_stages("tables") == 3
    sizes = [systems[name]["model"]["phrase_pairs"] for name in ("pruned", "short")]
    assert 0 < sizes[0] < sizes[1] / 5


@pytest.mark.parametrize("value", ['"none"', "false", '""'])
def test_recommended_settings_can_be_disabled(experiment, value):
    keys = dict.fromkeys([*RECOMMENDED, "significance", "min_direct"], value)
    keys |= {"method": '"consistent"', "reordering_smooth": 0.5}
    lines = [experiment.base, "[phrases]", 'significance = "a+e"', "min_direct = 0.1"]
    lines += [f"smoothing = {value}", "[system.ablated]", "recommended = true"]
    experiment.write("x.toml", lines + [f"phrases.{key} = {text}" for key, text in keys.items()])
    assert read_plan(experiment.directory / "x.toml").systems[-1].tables.get_overrides() == {}


def test_recommended_key_requires_tables(experiment):
    outcome = experiment.run(experiment.base + "[system.a]\nrecommended = true\nebmt = {}\n")
    assert "recommended cannot go with ebmt" in outcome.err
