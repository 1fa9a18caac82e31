"""Short forms of the tables and configuration stages, for the tests of any layer."""

from pathlib import Path

from mosesplugin.formats.moses.instance_weights import SentenceWeights
from mosesplugin.phrases.occurrences import CorpusContext
from mosesplugin.phrases.settings import ReorderingModel
from mosesplugin.pipeline.stages.configuration import ReorderingFile, TableFile, build_moses_ini
from mosesplugin.pipeline.stages.tables import TableStage
from mosesplugin.pipeline.train.settings import LanguageModelFile


def write_tables(bitext, links, settings, *stage_arguments, weights=None, **stage_keywords):
    if weights is not None:
        weights = SentenceWeights.from_numbers(weights, len(bitext))
    stage = TableStage(settings, *stage_arguments, **stage_keywords)
    return stage.run(bitext, links, CorpusContext(weights=weights))


def build_default_ini(phrase_table, language_model, reordering=None, score_count=4):
    """Return an untuned model. `reordering` maps types, such as wbe-msd-fe, to tables."""
    return build_moses_ini(
        [TableFile(Path(phrase_table).absolute(), score_count)],
        [LanguageModelFile("0", None, Path(language_model).absolute(), "KENLM")],
        [
            ReorderingFile(Path(path).absolute(), ReorderingModel.parse(name))
            for name, path in (reordering or {}).items()
        ],
    )
