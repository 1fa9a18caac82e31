import json
from pathlib import Path

import pytest

import mosesplugin

SAMPLE = Path(mosesplugin.__file__).parent / "sample"

TRANSLATING = """
lm_order = 3
[corpus.sample]
train = ["train.es", "train.en"]
dev = "dev.tsv"
[test]
near = ["near.es", "near.en"]
[baseline]
name = "monotone"
forward = "links"
reverse = "links"
symmetrization = "grow-diag"
[tuning]
runs = 2
iterations = 1
n_best = 10
[search]
pop_limit = 20
[scores]
metrics = ["bleu", "chrf"]
resamples = 100
"""


class ExperimentFixture:
    """A directory with a small corpus, and experiment files run in it."""

    def __init__(self, directory, cli):
        self.directory, self.out, self._cli = directory, directory / "out", cli
        self.base = TRANSLATING
        lines = (SAMPLE / "cooking.tsv").read_text("utf-8").splitlines()
        self.write("dev.tsv", lines[200:215])
        for name, part in {
            "train": lines[:200],
            "near": lines[230:250],
            "far": lines[250:],
        }.items():
            for side, language in enumerate(("es", "en")):
                self.write(f"{name}.{language}", [line.split("\t")[side] for line in part])
        shorter = [min(len(side.split()) for side in line.split("\t")) for line in lines[:200]]
        self.write("links", [" ".join(f"{n}-{n}" for n in range(size)) for size in shorter])

    def write(self, name, lines):
        (self.directory / name).write_bytes("".join(f"{line}\n" for line in lines).encode())

    def read_lines(self, name):
        return (self.directory / name).read_text("utf-8").splitlines()

    def run(self, text, *flags):
        (self.directory / "x.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        return self._cli("experiment", self.directory / "x.toml", "--out", self.out, *flags)

    def get_results(self, text, *flags):
        """results.json, less its times."""
        outcome = self.run(text, *flags)
        assert outcome.status == 0, outcome.err
        return json.loads(
            (self.out / "results.json").read_bytes(),
            object_hook=lambda table: {key: table[key] for key in table if key != "seconds"},
        )

    def get_systems(self, text, *flags):
        return {one["name"]: one for one in self.get_results(text, *flags)["corpora"][0]["systems"]}

    def count_stages(self, stage_type):
        return len(list((self.out / "cache" / stage_type).glob("*")))


@pytest.fixture
def experiment(tmp_path, cli):
    return ExperimentFixture(tmp_path, cli)
