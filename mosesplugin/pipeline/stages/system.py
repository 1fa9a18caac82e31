"""A phrase-based system as cached stages: tables, language model, tuning and translation."""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, product
from pathlib import Path
from typing import Any, NamedTuple

from mosesplugin.adaptation.oov.simulation import simulate_oov_words
from mosesplugin.adaptation.settings import FilterSettings
from mosesplugin.adaptation.table_filter import filter_tables
from mosesplugin.corpus.text import Text
from mosesplugin.formats.factors import escape_for_moses
from mosesplugin.formats.moses.instance_weights import SentenceWeights
from mosesplugin.formats.moses.moses_ini import Feature, MosesIni, Weights
from mosesplugin.formats.text import read_text, write_text
from mosesplugin.io.reading import read_lines, read_utf8
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.phrases.occurrences import CorpusContext
from mosesplugin.phrases.settings import (
    DEFAULT_PHRASE_METHOD,
    PHRASE_METHODS,
    PHRASE_SCORES,
    TableSettings,
)
from mosesplugin.pipeline.cache_keys import (
    Stage,
    StageCache,
    compute_alignment_key,
    compute_code_key,
    compute_digest,
    compute_method_key,
)
from mosesplugin.pipeline.lm import write_language_model
from mosesplugin.pipeline.stages.configuration import (
    MBR_SECTIONS,
    ReorderingFile,
    TableFile,
    build_moses_ini,
)
from mosesplugin.pipeline.stages.links import LinkedCorpus
from mosesplugin.pipeline.stages.tables import TableStage
from mosesplugin.pipeline.train.settings import LanguageModelFile
from mosesplugin.pipeline.tune import tune_normalized
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.metrics import select_minimum_risk
from mosesplugin.translate.settings import DecodingSettings, Search, TuningSettings
from mosesplugin.translate.translator import MosesProgram, Translator

PHRASE_TABLE, LANGUAGE_MODEL, TRANSLATIONS = "phrase-table.gz", "lm.arpa", "translations.txt"
_MBR_SIZE = DecodingSettings().mbr_size
_MAX_DECODED_LENGTH = DecodingSettings().max_phrase_length
_SINGLE_WORD_SOURCE = re.compile(rb"\n([^ \n]+) \|\|\| ")


class Model(NamedTuple):
    """An untuned model. `key` is a digest of its files, and `dev_key` of their entries for the dev
    set, so that a new test set needs no new tuning. `oov_rates` are by test set."""

    ini: MosesIni
    key: str
    dev_key: str
    phrase_pair_count: int
    oov_rates: dict[str, float]
    seconds: float


@dataclass(frozen=True)
class ModelBuilder:
    """Builds models for the source texts `dev` and `tests`. If it `filters_tables`, they have only
    the phrases of those texts. `label` starts each log line. With `uses_mbr`, a model's
    configuration asks for minimum Bayes risk decoding."""

    cache: StageCache
    label: str
    lm_order: int
    threads: int | None = None
    dev: Text | None = None
    tests: Mapping[str, Text] = field(default_factory=dict)
    filters_tables: bool = False
    uses_mbr: bool = False

    def build(
        self,
        linked: LinkedCorpus,
        settings: TableSettings,
        lm_text: Text | None = None,
        weights: SentenceWeights | None = None,
    ) -> Model:
        """Return the model of `linked`, whose pairs' counts are multiplied by `weights`.

        The language model is of `lm_text`, or else of the corpus' target side.
        """
        tables = self._make_tables(linked, settings, weights)
        lm = self.make_language_model(lm_text or linked.resources.bitext.target)
        models = settings.list_class_models(table := tables.directory / PHRASE_TABLE)
        ini = build_moses_ini(
            [TableFile(table, settings.score_count, class_models=models)],
            [LanguageModelFile("0", None, lm.directory / LANGUAGE_MODEL, "KENLM")],
            _list_reordering_tables(tables.directory, settings),
        )
        ini.sections.update(MBR_SECTIONS if self.uses_mbr else {})
        pair_count, dev_entries = tables.result
        inputs, paths = [tables.checksums, dict(self.tests)], [table]
        oov_rates = self.cache.run("score", inputs, lambda _: self.compute_oov_rates(paths)).result
        key = compute_digest([lm.checksums, tables.checksums])
        dev_key = compute_digest([lm.checksums, dev_entries]) if dev_entries and not models else key
        return Model(ini, key, dev_key, pair_count, oov_rates, tables.seconds)

    def make_language_model(self, text: Text) -> Stage:
        def make(directory: Path) -> None:
            write_language_model(text, directory / LANGUAGE_MODEL, settings)

        settings = LanguageModelSettings(self.lm_order)
        return self.cache.run("lm", [text, settings], make, f"{self.label}: language model")

    def derive(
        self, model: Model, inputs: Any, write_model: Callable[[Path], MosesIni], action: str
    ) -> Model:
        """Return the model that `write_model` puts into a directory, from `model` and `inputs`."""
        root = self.cache.directory

        def make(directory: Path) -> list[Any]:
            # Stored paths are relative, so that the cache can be moved.
            ini = _map_paths(write_model(directory), lambda path: path.relative_to(root))
            return [list(map(astuple, ini.features)), ini.weights, ini.sections]

        inputs = [model.key, model.ini.sections, inputs]
        stage = self.cache.run("domains", inputs, make, f"{self.label}: {action}")
        features, weights, sections = stage.result
        ini = MosesIni([Feature(*fields) for fields in features], weights, sections)
        key, seconds = stage.directory.name, model.seconds + stage.seconds
        ini = _map_paths(ini, root.joinpath)
        return model._replace(ini=ini, key=key, dev_key=key, seconds=seconds)

    def add_oov_entries(self, model: Model, resources: ResourceSettings) -> Model:
        """Return the unfiltered `model` as `filter --cover` writes it for `dev` and `tests`."""
        dictionaries, encoding = resources.dictionaries, resources.resource_encoding
        settings = FilterSettings(
            cover=True, dictionaries=dictionaries, resource_encoding=encoding, strip_xml=False
        )
        files, texts = [ResourceSettings(dictionaries=dictionaries).files(), encoding], self._texts
        write_model = partial(
            filter_tables, model.ini, texts, settings=settings, threads=self.threads
        )
        derived = self.derive(model, ["cover", texts, files], write_model, "covering unknown words")
        # A word's entries do not depend on the other words, so a new test set needs no new tuning.
        dev_key = compute_digest([model.key, files, compute_code_key("domains")])
        return derived._replace(dev_key=dev_key)

    def filter(self, model: Model) -> Model:
        """Return `model` with only the entries for `dev` and `tests`, which Moses loads faster."""
        settings, texts = FilterSettings(strip_xml=False), self._texts
        write_model = partial(
            filter_tables, model.ini, texts, settings=settings, threads=self.threads
        )
        return self.derive(model, texts, write_model, "filtering")._replace(dev_key=model.dev_key)

    def compute_oov_rates(self, phrase_tables: Iterable[Path]) -> dict[str, float]:
        """Return the fraction of each test set's tokens that have no entry in `phrase_tables`."""
        blocks = (b"\n" + block for path in phrase_tables for block in read_utf8(path))
        words = {word.decode() for block in blocks for word in _SINGLE_WORD_SOURCE.findall(block)}
        rates = {}
        for name, text in zip(self.tests, map(escape_for_moses, self.tests.values()), strict=True):
            is_oov = [word not in words for word in text.vocabulary.words]
            rates[name] = float(text.count_words()[is_oov].sum() / len(text.tokens))
        return rates

    @property
    def _texts(self) -> list[Text]:
        return [*filter(None, [self.dev]), *self.tests.values()]

    def _make_tables(
        self, linked: LinkedCorpus, settings: TableSettings, weights: SentenceWeights | None
    ) -> Stage:
        """Its result: the unfiltered pair count, and a digest of the dev entries."""

        def make(directory: Path) -> list[Any]:
            table = directory / PHRASE_TABLE
            reordering = [file.path for file in _list_reordering_tables(directory, settings)]
            only_for = Text.from_sentences(chain(*self._texts)) if self.filters_tables else None
            context = CorpusContext(linked.resources, linked.posteriors, weights, linked.settings)
            stage = TableStage(settings, table, reordering, self.threads, only_for)
            size = stage.run(linked.resources.bitext, linked.links, context)
            dev = self.dev if self.filters_tables else None
            dev_entries = dev and _compute_entry_digest([table, *reordering], dev)
            return [size.pair_count, dev_entries]

        method = compute_method_key(PHRASE_METHODS, settings.method)
        inputs = [linked.resources.bitext, linked.links, settings, method, weights]
        inputs += [self.filters_tables and [self.dev, dict(self.tests), _MAX_DECODED_LENGTH]]
        inputs += [compute_method_key(PHRASE_SCORES, name) for name in settings.scores]
        if settings.method != DEFAULT_PHRASE_METHOD or settings.scores:
            inputs += [linked.corpus, compute_alignment_key(linked.settings), linked.posteriors]
        return self.cache.run("tables", inputs, make, f"{self.label}: tables")


class Translation(NamedTuple):
    """`text` has escaped tokens. `spans` has for each line its phrases in output order, as source
    start and stop and target start and stop. Only our decoder gives them."""

    text: Text
    spans: list[list[list[int]]] | None
    seconds: float


@dataclass
class ModelDecoder:
    """Tunes `model` on `dev`, a source text and its references, and translates any of `tests`.

    The model is loaded once, if a stage is not cached. A `moses` program replaces our decoder.
    If the references are raw, `postprocess` turns tokens into such lines, and `postprocess_key`
    is a digest of what it does.
    """

    cache: StageCache
    model: Model
    search: Search
    tuning: TuningSettings
    dev: tuple[Text, list[Text]] | None
    tests: Sequence[Text]
    moses: Path | None = None
    threads: int | None = None
    postprocess: Callable[[Text], list[str]] | None = None
    postprocess_key: str | None = None

    def tune(self, seed: int, label: str) -> Stage:
        """Return the stage whose result has the tuned `weights` and their dev `bleu`."""
        tuning, start, search = self.tuning, self.model.ini.weights, self.search

        def make(_: Path) -> dict[str, Any]:
            (source, references), n_best = self._tuning_set, self._translator.n_best
            decode = partial(n_best, source, tuning.n_best, search=search, threads=self.threads)
            options = seed, tuning.iterations, tuning.metric, self.postprocess
            return tune_normalized(decode, start, references, *options)._asdict()

        inputs = [search, self.moses, self.model.dev_key, self.dev, start, seed, tuning.iterations]
        inputs += [tuning.n_best, tuning.hide_rare and compute_code_key("domains")]
        inputs += [tuning.metric, self.postprocess_key]
        return self.cache.run("tune", inputs, make, label)

    def translate(self, text: Text, weights: Weights) -> Translation:
        """Return the best translation of `text` or, if tuning is for chrF, that of minimum risk."""
        options, metric = (weights, self.search, self.threads), self.tuning.metric

        def make(directory: Path) -> list[Any] | None:
            if metric == "bleu":
                best = self._translator.choose(text, *options)
            else:
                n_best = self._translator.n_best(text, _MBR_SIZE, *options)
                lines = self.postprocess(n_best.translations) if self.postprocess else None
                best = n_best.select_entries(select_minimum_risk(n_best, metric, lines=lines))
            write_text(directory / TRANSLATIONS, best.translations)
            if best.derivations is None:
                return None
            return [
                [[p.source.start, p.source.stop, p.target.start, p.target.stop] for p in phrases]
                for phrases in map(best.get_phrases, range(len(text)))
            ]

        inputs = [self.search, self.moses, self.model.key, self.model.ini.sections, weights, text]
        stage = self.cache.run("translate", [inputs, metric, self.postprocess_key], make)
        return Translation(read_text(stage.directory / TRANSLATIONS), stage.result, stage.seconds)

    @cached_property
    def _tuning_set(self) -> tuple[Text, list[Text]]:
        assert self.dev is not None
        return simulate_oov_words(self.model.ini, *self.dev) if self.tuning.hide_rare else self.dev

    @cached_property
    def _translator(self) -> Translator:
        if self.moses is not None:
            return MosesProgram(self.moses, self.model.ini)
        texts = [*self.tests, *([self._tuning_set[0]] if self.dev else [])]
        return Decoder(self.model.ini, texts, threads=self.threads)


def _list_reordering_tables(directory: Path, settings: TableSettings) -> list[ReorderingFile]:
    return [
        ReorderingFile(directory / f"reordering-table.{model.name}-{model.features}.gz", model)
        for model in settings.reordering
    ]


def _compute_entry_digest(tables: list[Path], text: Text) -> str:
    """Return a digest of the lines of `tables` that a decoder would use for `text`."""
    lengths = range(1, _MAX_DECODED_LENGTH + 1)
    phrases = {
        " ".join(words[start : start + length])
        for words in escape_for_moses(text)
        for start, length in product(range(len(words)), lengths)
    }
    digest = hashlib.sha256()
    for table in tables:
        digest.update(f"{table.name}\n".encode())
        for line in read_lines(table):
            if line.partition(" ||| ")[0] in phrases:
                digest.update(f"{line}\n".encode())
    return digest.hexdigest()


def _map_paths(ini: MosesIni, convert: Callable[[Path], Path]) -> MosesIni:
    features = [replace(feature, attributes=dict(feature.attributes)) for feature in ini.features]
    for attributes in (feature.attributes for feature in features if "path" in feature.attributes):
        attributes["path"] = str(convert(Path(attributes["path"])))
    return replace(ini, features=features)
