"""One system of an experiment: the stages that it runs, from its links to its translations.

Under domain adaptation the complete training text is aligned at once, because a small domain is
aligned much better together with a large one.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mosesplugin.adaptation.mixing import mix_models
from mosesplugin.adaptation.selection import select_in_domain
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.ebmt.settings import ExampleSettings
from mosesplugin.ebmt.translator import ExampleTranslator
from mosesplugin.formats.factors import escape_token
from mosesplugin.formats.moses.instance_weights import SentenceWeights
from mosesplugin.formats.moses.moses_ini import MosesIni
from mosesplugin.formats.text import read_text, write_text
from mosesplugin.linguistics.preordering import Preorderer
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.tokenization.reversible import parse_lines
from mosesplugin.lm.estimation import estimate_default_model
from mosesplugin.lm.model import LanguageModel
from mosesplugin.pipeline.cache_keys import StageCache, compute_alignment_key
from mosesplugin.pipeline.ebmt import make_translator
from mosesplugin.pipeline.experiment.corpora import Corpus
from mosesplugin.pipeline.experiment.plan import ExperimentPlan, Translations, split_by_domain
from mosesplugin.pipeline.experiment.preparation import CorpusPreparation, prepare_corpus
from mosesplugin.pipeline.experiment.results import ModelSummary
from mosesplugin.pipeline.experiment.settings import MIX, SELECT, WEIGHTS, EbmtSettings, System
from mosesplugin.pipeline.preorder import preorder_corpus, reorder_text
from mosesplugin.pipeline.stages.links import LinkedCorpus, align_corpus
from mosesplugin.pipeline.stages.system import (
    LANGUAGE_MODEL,
    TRANSLATIONS,
    Model,
    ModelBuilder,
    ModelDecoder,
)
from mosesplugin.pipeline.system.directory import System as TunedSystem
from mosesplugin.runtime.arrays import to_offsets
from mosesplugin.runtime.parallel.executor import get_cluster
from mosesplugin.runtime.progress import show_progress
from mosesplugin.translate.settings import DecodingSettings


class SystemFiles(NamedTuple):
    """The content of a system directory. `tokens` is the aligned text, if it is not the corpus'."""

    links: Links
    tokens: Bitext | None
    system: TunedSystem | None = None


class SystemOutput(NamedTuple):
    """All that is scored of one system on one corpus. `seconds` are by stage.

    `segmentations` has for each test set and line of the first run its (source phrase, target
    phrase) in output order, if the decoder gives them. `files` are by the name from
    `split_by_domain`, and `stages` are the cache entries that were used.
    """

    translations: Translations
    links: Links | None
    model: ModelSummary | None
    seconds: dict[str, float]
    segmentations: dict[str, list[list[tuple[str, str]]]]
    files: dict[str, SystemFiles]
    stages: frozenset[Path] = frozenset()


def run_systems(
    plan: ExperimentPlan, corpus: Corpus, stages: StageCache, threads: int | None
) -> dict[str, SystemOutput]:
    """Return each system's output. Systems run in turn, or on a cluster each on one thread."""
    systems = [each for each in plan.systems if corpus.tests or not each.settings.translations]
    cluster = get_cluster()
    runner = _SystemRunner(plan, corpus, stages, 1 if cluster else threads)
    outputs = cluster.map(runner, systems, ()) if cluster else map(runner, systems)
    by_name = {system.name: output for system, output in zip(systems, outputs, strict=True)}
    stages.used.update(*(output.stages for output in by_name.values()))  # From the workers.
    return by_name


@dataclass
class _SystemRunner:
    """Consecutive systems share their `resources`, such as tags, if their settings are equal."""

    plan: ExperimentPlan
    corpus: Corpus
    stages: StageCache
    threads: int | None
    resources: tuple[Bitext, Resources] | None = None

    def __call__(self, system: System) -> SystemOutput:
        """Run `system`. Its first model represents it, and the others are listed by test set."""
        supplied = self.plan.supplied[self.corpus.name, system.key]
        if isinstance(supplied, dict):
            return SystemOutput(supplied, None, None, {}, {}, {})
        corpora = split_by_domain(self.corpus, system.settings, self.plan.settings.tuning.runs)
        outputs = [self._run(system, supplied, corpus) for corpus in corpora]
        by_test = {test: output for output in outputs for test in output.translations}
        translations = {test: by_test[test].translations[test] for test in self.corpus.tests}
        if (model := outputs[0].model) is not None:
            models = {test: each for test in translations if (each := by_test[test].model)}
            oov_rates = {test: each.unknown_words[test] for test, each in models.items()}
            others = {test: each for test, each in models.items() if each is not model}
            model = replace(model, unknown_words=oov_rates, by_test=others)
        seconds = {name: sum(each.seconds[name] for each in outputs) for name in outputs[0].seconds}
        segmentations = dict(chain(*(output.segmentations.items() for output in outputs)))
        files = dict(chain(*(output.files.items() for output in outputs)))
        links, stages = outputs[0].links, frozenset(self.stages.used)
        return SystemOutput(translations, links, model, seconds, segmentations, files, stages)

    def _run(self, system: System, links: Directions | Links | None, raw: Corpus) -> SystemOutput:
        plan, stages, threads = self.plan, self.stages, self.threads
        label, heuristic = f"{raw.name}, {system.name}", system.symmetrization
        corpus, preparation = raw, CorpusPreparation()
        if system.key in plan.preparation:
            corpus, preparation = prepare_corpus(stages, raw, plan.preparation[system.key], label)
        bitext, order = corpus.factored, system.settings.lm_order or plan.settings.lm_order
        settings, last = plan.alignment[self.corpus.name, system.key], self.resources
        if last is None or last[0] is not bitext or last[1].settings != settings.resources():
            self.resources = last = bitext, Resources(bitext, settings.resources())
        linked, times = align_corpus(stages, *last, settings, heuristic, links, threads, label)
        files = SystemFiles(linked.links, None if bitext is self.corpus.factored else bitext)
        seconds = {"align": sum(times)} if times else {}
        output = SystemOutput({}, linked.links, None, seconds, {}, {raw.name: files})
        if not corpus.tests:
            return output
        if system.settings.ebmt:
            output = self._run_ebmt(system, corpus, linked, output)
        else:
            preorderer = Preorderer()
            if system.settings.has_preordering:
                linked, preorderer = preorder_corpus(linked, threads)
                corpus = replace(corpus, factored=linked.corpus)
            ordered = {n: reorder_text(preorderer, t.source) for n, t in corpus.tests.items()}
            tests = {name: text for name, (text, _) in ordered.items()}
            dev = reorder_text(preorderer, corpus.dev.source)[0] if corpus.dev else None
            if dev and corpus.dev:
                corpus = replace(corpus, dev=replace(corpus.dev, source=dev))
            filters = not (system.oov_key or plan.settings.system_directories)
            uses_mbr = system.settings.best if system.settings.mbr is None else system.settings.mbr
            builder = ModelBuilder(stages, label, order, threads, dev, tests, filters, uses_mbr)
            model = complete = _build_adapted_model(builder, corpus, linked, system)
            if system.oov_key:
                resources = plan.alignment[self.corpus.name, system.oov_key]
                model = builder.add_oov_entries(complete, resources)
            elif plan.moses and not filters:
                model = builder.filter(complete)
            if dev and raw.dev:  # Tuning compares restored translations with raw references.
                corpus = replace(corpus, dev=replace(raw.dev, source=dev))
            output = self._translate(model, corpus, ordered, preparation, output, label)
            if plan.settings.system_directories and output.model:
                ini = self._get_tuned_ini(complete, output.model)
                metric = plan.settings.tuning.metric
                mbr_size = 1 if metric == "bleu" else DecodingSettings().mbr_size
                tuned = TunedSystem(preparation.source, preparation.target, ini, metric, mbr_size)
                tuned = replace(tuned, cover=bool(system.oov_key), preorderer=preorderer)
                output.files[raw.name] = files._replace(system=tuned)
        for runs in output.translations.values() if preparation.key else ():
            runs[:] = (parse_lines(preparation.target.restore(text)) for text in runs)
        return output

    def _get_tuned_ini(self, model: Model, summary: ModelSummary) -> MosesIni:
        """Use the first run's weights, less that of the OOV marker, which `model` lacks."""
        ini, search = model.ini, self.plan.settings.search.to_sections()
        weights = {name: row[: len(ini.weights[name])] for name, row in summary.weights[0].items()}
        return replace(ini.with_weights(weights), sections=ini.sections | search)

    def _translate(
        self,
        model: Model,
        corpus: Corpus,
        tests: dict[str, tuple[Text, Text]],
        preparation: CorpusPreparation,
        output: SystemOutput,
        label: str,
    ) -> SystemOutput:
        """Return `output` with each tuning run's translations of `tests`, from `reorder_text`."""
        search, tuning = self.plan.settings.search, self.plan.settings.tuning
        dev = (corpus.dev.source, corpus.dev.references) if corpus.dev and tuning.runs else None
        sources = [source for source, _ in tests.values()]
        restore = preparation.target.restore if preparation.key else None
        options = self.plan.moses, self.threads, restore, preparation.key
        decoder = ModelDecoder(self.stages, model, search, tuning, dev, sources, *options)
        labels = (f"{label}: tuning {run + 1} of {tuning.runs}" for run in range(tuning.runs))
        tuned = [decoder.tune(seed, each) for seed, each in enumerate(labels, tuning.seed)]
        weights = [stage.result["weights"] for stage in tuned] or [model.ini.weights]
        with show_progress(f"{label}: translating"):
            runs = [[decoder.translate(source, each) for each in weights] for source in sources]
        # Tables escape some tokens, but translations are scored with the corpus' tokens.
        words = chain(*(text.vocabulary.words for text in (corpus.bitext.target, *sources)))
        originals = {escaped: word for word in words if (escaped := escape_token(word)) != word}
        for (test, (_, order)), run in zip(tests.items(), runs, strict=True):
            texts = [each.text.map_words(lambda word: originals.get(word, word)) for each in run]
            output.translations[test] = texts
            if spans := run[0].spans:
                lines = zip(corpus.tests[test].source, order, texts[0], spans, strict=True)
                output.segmentations[test] = [
                    [(_join_tokens(tokens, row[i:j]), " ".join(words[k:m])) for i, j, k, m in each]
                    for tokens, row, words, each in lines
                ]
        output.seconds.update(tables=model.seconds, tune=sum(stage.seconds for stage in tuned))
        output.seconds["translate"] = sum(each.seconds for each in chain(*runs))
        bleu, pair_count = [stage.result["bleu"] for stage in tuned], model.phrase_pair_count
        summary = ModelSummary(pair_count, model.oov_rates, bleu, weights, corpus.dev_overlap)
        return output._replace(model=summary)

    def _run_ebmt(
        self, system: System, corpus: Corpus, linked: LinkedCorpus, output: SystemOutput
    ) -> SystemOutput:
        """Return `output` with example-based translations. Nothing is tuned."""
        ebmt, resources = system.settings.ebmt or EbmtSettings(), linked.settings
        order = system.settings.lm_order or self.plan.settings.lm_order
        lm_text = (corpus.lm_text or corpus.bitext.target) if ebmt.language_model else None
        files, encoding = resources.dictionaries, resources.resource_encoding
        settings = ExampleSettings(dictionaries=files, resource_encoding=encoding)
        settings = settings.changed(scoring=ebmt.scoring, extension=ebmt.extension)
        inputs = [corpus.bitext, linked.links, ebmt, lm_text and [lm_text, order]]
        inputs += [compute_alignment_key(resources)] if resources.dictionaries else []

        @cache
        def get_translator() -> ExampleTranslator:
            model = LanguageModel(estimate_default_model(lm_text, order)) if lm_text else None
            return make_translator(corpus.bitext, linked.links, settings, model)

        def make(text: Text, directory: Path) -> None:
            sentences = map(get_translator().translate, text)
            write_text(directory / TRANSLATIONS, Text.from_sentences(sentences))

        output.seconds["translate"] = 0
        for name, test in corpus.tests.items():
            action = partial(make, test.source), f"{corpus.name}: translating {name} by examples"
            stage = self.stages.run("ebmt", [inputs, test.source], *action)
            output.translations[name] = [read_text(stage.directory / TRANSLATIONS)]
            output.seconds["translate"] += stage.seconds
        return output


def _join_tokens(tokens: list[str], positions: list[str]) -> str:
    return " ".join(tokens[position] for position in sorted(map(int, positions)))


def _build_adapted_model(
    builder: ModelBuilder, corpus: Corpus, linked: LinkedCorpus, system: System
) -> Model:
    """Return the model of `system`. `corpus` ends with the adaptation text, if there is any."""
    adaptation, tables, lm_text = system.settings.adaptation, system.tables, corpus.lm_text
    size, added_count = len(corpus.bitext), corpus.adaptation_pairs
    general_size = size - added_count
    general_lm_text = lm_text and lm_text.part(0, len(lm_text) - added_count).prune_vocabulary()
    mix, dev = system.settings.mix, corpus.dev.to_bitext() if corpus.dev else None

    def mix_into(models: list[Model], added_lms: list[Path], directory: Path) -> MosesIni:
        return mix_models([model.ini for model in models], directory, mix, dev, added_lms).ini

    if adaptation == MIX and len(corpus.domain_sizes) + bool(added_count) > 1:
        # One model for each domain. The adaptation text's comes first, which fill-up needs.
        domains = [(span, general_lm_text) for span in pairwise(to_offsets(corpus.domain_sizes))]
        domains[:0] = [((general_size, size), None)] if added_count else []
        models = [builder.build(linked.select(np.arange(*span)), tables, t) for span, t in domains]
        total = models[0]._replace(
            phrase_pair_count=sum(model.phrase_pair_count for model in models),
            seconds=sum(model.seconds for model in models),
        )
        inputs = [[model.key for model in models], mix, dev]
        mixed = builder.derive(total, inputs, partial(mix_into, models, []), "mixing")
        features = (each for each in mixed.ini.features if each.type.startswith("PhraseDict"))
        paths = [Path(feature.attributes["path"]) for feature in features]
        return mixed._replace(oov_rates=builder.compute_oov_rates(paths))
    if adaptation not in (WEIGHTS, SELECT):
        return builder.build(linked, tables, lm_text)
    general = corpus.bitext.part(0, general_size)
    domain = corpus.bitext.part(general_size, size) if added_count else dev
    assert domain is not None, "the plan has checked this"
    sides = [general.source, general.target], [domain.source, domain.target]
    selection = select_in_domain(*sides, system.settings.selection)
    if adaptation == SELECT:
        pairs = np.append(selection.selected, np.arange(general_size, size))
        return builder.build(linked.select(pairs), tables, lm_text and lm_text.prune_vocabulary())
    weights = SentenceWeights.from_numbers(np.append(selection.weights, np.ones(added_count)), size)
    if not added_count:
        return builder.build(linked, tables, lm_text, weights)
    # Weights affect only the tables, so the adaptation text's language model is mixed in.
    general_lm_text = general_lm_text or general.target.prune_vocabulary()
    model = builder.build(linked, tables, general_lm_text, weights)
    lm = builder.make_language_model(domain.target)
    write_model = partial(mix_into, [model], [lm.directory / LANGUAGE_MODEL])
    return builder.derive(model, [lm.checksums, mix, dev], write_model, "mixing")
