"""The factored row of Lee et al.'s table 3, trained, tuned and tested as in config/lee-bleu.toml.

The model translates lemmas with their tags, and generates each word from the two. It has language
models of words and of tags, and Model 4's links on lemma/POS.
"""

import tempfile
import tomllib
from itertools import islice
from pathlib import Path
from statistics import mean

from mosesplugin import Translator, build_language_model, train_model, tune
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.factors import select_factors
from tools.common import ROOT, create_parser
from tools.corpora import (
    align_kyoto_with_ibm4,
    compute_bleu,
    load_factored_kyoto,
    read_factored_kyoto,
)

CONFIG = tomllib.loads((ROOT / "config/lee-bleu.toml").read_text())
WORD, TAG = 0, 2


def get_factor(text: Text, index: int) -> list[list[str]]:
    return list(select_factors(text, [index], "the target text"))


def compute_mean_bleu(translator: Translator, tests: list[Bitext]) -> float:
    """All `tests` are translated in one call, which reads the tables once."""
    lines = map(" ".join, translator.translate([line for test in tests for line in test.source]))
    return mean(
        compute_bleu([*islice(lines, len(test))], [*map(" ".join, get_factor(test.target, WORD))])
        for test in tests
    )


def tune_and_score(
    links: Links, language_models: list[str], limit: int, directory: Path
) -> list[float]:
    """Return the mean BLEU over the test sets for each tuning run. `limit` is the table limit."""
    corpus, tuning = load_factored_kyoto(), CONFIG["tuning"]
    model = train_model(
        list(corpus.source),
        list(corpus.target),
        directory,
        links=list(links),
        lm=language_models,
        translation_factors="1,2-1,2",
        generation_factors="1,2-0",
        reordering_factors="1,2-1,2",
        decoding_steps="t0,g0",
        reordering=["msd-bidirectional-fe"],
    )
    assert model.configuration is not None
    ini, table = Path(model.configuration), "PhraseDictionaryMemory"
    ini.write_text(ini.read_text().replace(table, f"{table} table-limit={limit}"))
    search = {"cube_pruning": True, **CONFIG["search"]}
    dev = read_factored_kyoto("domains/dev-HST").take(range(tuning["sentences"]))
    tests = [read_factored_kyoto(f"domains/test-{name}") for name in CONFIG["test"]]
    scores = []
    for run in range(tuning["runs"]):
        tuned = tune(
            model.configuration,
            list(dev.source),
            get_factor(dev.target, WORD),
            iterations=tuning["iterations"],
            seed=tuning["seed"] + run,
            **search,
        )
        translator = Translator(model.configuration, weights=tuned.weights, **search)
        scores.append(compute_mean_bleu(translator, tests))
    return scores


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--symmetrization", nargs="+", default=CONFIG["baseline"]["symmetrization"])
    parser.add_argument("--table-limit", type=int, default=20, help="translations of a phrase")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        directory, language_models = Path(name), []
        for number in WORD, TAG:
            path, text = (
                directory / f"{number}.arpa",
                get_factor(load_factored_kyoto().target, number),
            )
            build_language_model(text, path, order=5)
            language_models.append(f"{number}:5:{path}")
        print("BLEU of each tuning run, and their mean")
        for heuristic in arguments.symmetrization:
            links = align_kyoto_with_ibm4("lemma-tags").links(heuristic)
            scores = tune_and_score(
                links, language_models, arguments.table_limit, directory / heuristic
            )
            print(f"{heuristic:16}", *(f"{s:5.2f}" for s in [*scores, mean(scores)]), flush=True)
