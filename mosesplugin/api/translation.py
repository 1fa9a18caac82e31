"""Translating with a moses.ini or by examples, and tuning weights."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from itertools import islice, pairwise
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any, NamedTuple

from mosesplugin.align.settings import AlignSettings
from mosesplugin.api import inputs
from mosesplugin.api.inputs import FilePath, Link, LinksInput, TextInput
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.ebmt.settings import ExampleSettings
from mosesplugin.formats.links.reading import check_links
from mosesplugin.formats.moses.moses_ini import MosesIni, Weights, read_moses_ini
from mosesplugin.formats.moses.nbest import NBest
from mosesplugin.io.transaction import open_transaction
from mosesplugin.lm.model import LanguageModel
from mosesplugin.pipeline.decode import parse_thread_count, read_input
from mosesplugin.runtime.settings import get_setting_types
from mosesplugin.translate.configuration import DecoderConfig
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.markup import Markup
from mosesplugin.translate.settings import Search, TuningSettings, apply_settings
from mosesplugin.translate.table_loading import LoadedModel

if TYPE_CHECKING:
    from mosesplugin.translate.tuning import Tuned


class Translation(NamedTuple):
    """One entry of an n-best list. `links` are those that the phrase tables give, as (source
    position, target position); `features` has the values of the features that can be tuned."""

    words: list[str]
    score: float
    features: Weights
    links: list[Link]


class Translator:
    """A phrase-based system that translates as `mosesplugin decode` does.

    The first call memory-maps the model, after indexing it if no earlier run has. A further call
    reads only the table entries that its sentences need.

    Args:
        config: The path of a moses.ini.
        weights: Weights that replace the file's, by feature name, such as {"LM0": [0.4]}.
        search: The search settings, instead of all those of the file.
        threads: The number of threads. The default is the file's, or else one for each processor.
        encoding: The encoding of files to translate, if it is not UTF-8.
        **settings: Single fields of `Search` and `DecodingSettings`, which override the rest.

    Example:
        >>> translator = Translator("model/moses.ini", cube_pruning=True, drop_unknown=True)
        >>> [words] = translator.translate([["le", "chat"]])
    """

    def __init__(
        self,
        config: FilePath,
        *,
        weights: Mapping[str, Sequence[float]] | None = None,
        search: Search | None = None,
        threads: int | None = None,
        encoding: str | None = None,
        **settings: Any,
    ) -> None:
        ini = _read_configuration(config, search, settings).with_weights(weights or {})
        self._system, self._search = DecoderConfig.from_ini(ini), Search.from_ini(ini)
        self._threads, self._encoding = threads or parse_thread_count(ini), encoding

    @property
    def weights(self) -> Weights:
        """Every feature's weights, by its name."""
        return {name: list(values) for name, values in self._system.resolve_weights({}).items()}

    def translate(self, sentences: TextInput) -> list[list[str]]:
        """Return the translation of each sentence, as a list of tokens.

        Args:
            sentences: The path of a file of tokenized sentences, or lists of tokens.
        """
        decoder, text, markup = self._load(sentences, with_links=False)
        return list(decoder.choose(text, None, self._search, self._threads, markup).translations)

    def n_best(
        self, sentences: TextInput, count: int, *, distinct: bool = True
    ) -> list[list[Translation]]:
        """Return the best translations of each sentence, best first.

        Args:
            sentences: The path of a file of tokenized sentences, or lists of tokens.
            count: The maximum number of translations of a sentence.
            distinct: Whether to leave out entries with the same words as a better one.
        """
        decoder, text, markup = self._load(sentences, with_links=True)
        n_best = decoder.n_best(text, count, None, self._search, self._threads, distinct, markup)
        lists = pairwise(n_best.offsets.tolist())
        return [[_get_translation(n_best, entry) for entry in range(*ends)] for ends in lists]

    def _load(self, sentences: TextInput, with_links: bool) -> tuple[Decoder, Text, Markup | None]:
        text, markup = read_input(inputs.as_path_or_text(sentences), self._system, self._encoding)
        return Decoder(self._model, [text], with_links=with_links), text, markup

    @cached_property
    def _model(self) -> LoadedModel:
        return LoadedModel(self._system.ini, self._threads)


@open_transaction()
def tune(
    config: FilePath,
    source: TextInput,
    *references: TextInput,
    output: FilePath | None = None,
    settings: TuningSettings | None = None,
    search: Search | None = None,
    threads: int | None = None,
    encoding: str | None = None,
    **keywords: Any,
) -> "Tuned":
    """Tune a system's weights for BLEU or chrF on a dev set, as `mosesplugin tune` does.

    Args:
        config: The path of the moses.ini to start from.
        source: The dev set's source text, as a path or as lists of tokens.
        *references: One or more translations of it, each a path, strings or lists of tokens.
        output: Where to write the tuned moses.ini, if anywhere.
        settings: The seed, the number of rounds and so on.
        search: The search settings, instead of all those of the file.
        threads: The number of threads. The default is the file's, or else one for each processor.
        encoding: The encoding of the dev set's files, if it is not UTF-8.
        **keywords: Single fields of `TuningSettings`, `Search` and `DecodingSettings`, which
            override the rest.

    Returns:
        The `weights`, their dev `bleu` and `score` in the `metric`, and each pass's in `history`.

    Example:
        >>> tuned = tune("model/moses.ini", "dev.fr", "dev.en", output="tuned.ini", iterations=2)
        >>> translator = Translator("model/moses.ini", weights=tuned.weights)
    """
    from mosesplugin.pipeline.tune import tune_files

    tuning_values = {
        name: keywords.pop(name) for name in get_setting_types(TuningSettings) if name in keywords
    }
    return tune_files(
        _read_configuration(config, search, keywords),
        inputs.as_path_or_text(source),
        [fspath(r) if isinstance(r, str | PathLike) else inputs.as_raw_text(r) for r in references],
        None if output is None else fspath(output),
        (settings or TuningSettings()).changed(**tuning_values),
        threads,
        encoding,
    )


class ExampleTranslator:
    """Translates by the examples of an aligned corpus, as `mosesplugin ebmt` does.

    Make one with `train` or `load`.

    Example:
        >>> translator = ExampleTranslator.train("corpus.fr", "corpus.en", scoring="frequency")
        >>> words = translator.translate(["le", "chat", "noir"])
    """

    def __init__(self, bitext: Bitext, links: Links, settings: ExampleSettings) -> None:
        from mosesplugin.pipeline.ebmt import make_translator

        model = LanguageModel.load(settings.lm) if settings.lm else None
        self._bitext, self._links = bitext, links
        self._translator = make_translator(bitext, links, settings, model)

    @classmethod
    def train(
        cls,
        source: TextInput,
        target: TextInput | None = None,
        links: LinksInput | None = None,
        settings: ExampleSettings | None = None,
        *,
        alignment: AlignSettings | None = None,
        threads: int | None = None,
        **keywords: Any,
    ) -> "ExampleTranslator":
        """Extract the examples from a corpus.

        Args:
            source: The source sentences, as a file or as lists of tokens.
            target: The target sentences, or None if `source` is a file that holds both sides.
            links: The corpus' links, as a file or as lists. Without them, it is aligned.
            settings: The scoring, the language model, the dictionaries and the direction.
            alignment: How to align the corpus, if there are no `links`.
            threads: The number of threads. The default is one for each processor.
            **keywords: Fields of the settings. They override `settings`.
        """
        from mosesplugin.align.alignment import Alignment
        from mosesplugin.pipeline.ebmt import align_examples

        settings = (settings or ExampleSettings()).changed(**keywords)
        bitext, input_links = inputs.as_bitext(source, target, threads=threads), None
        if links is not None:
            input_links = Alignment.from_links(
                check_links(inputs.as_links(links, bitext), bitext, "links")
            )
        return cls(*align_examples(bitext, input_links, settings, alignment, threads), settings)

    @classmethod
    def load(
        cls, path: FilePath, settings: ExampleSettings | None = None, **keywords: Any
    ) -> "ExampleTranslator":
        """Open a saved base, which serves both directions.

        Args:
            path: A file from `save` or from `mosesplugin ebmt --save-base`.
            settings: The scoring, the language model, the dictionaries and the direction. A base
                keeps none of them.
            **keywords: Fields of the settings. They override `settings`.
        """
        from mosesplugin.ebmt.example_base import read_base

        return cls(*read_base(path), (settings or ExampleSettings()).changed(**keywords))

    def save(self, path: FilePath) -> None:
        """Write the corpus and its links as a base.

        Args:
            path: The output file.
        """
        from mosesplugin.ebmt.example_base import write_base

        write_base(path, self._bitext, self._links)

    def translate(self, sentence: Sequence[str]) -> list[str]:
        """Translate one sentence.

        Args:
            sentence: Its tokens, cased and tokenized like the corpus.
        """
        return self.translate_corpus([sentence])[0]

    def translate_corpus(self, text: TextInput) -> list[list[str]]:
        """Translate many sentences.

        Args:
            text: The sentences, as a file or as lists of tokens.
        """
        return self._translator.translate_text(inputs.as_text(text), "the input")


def _read_configuration(
    config: FilePath, search: Search | None, settings: dict[str, Any]
) -> MosesIni:
    return apply_settings(read_moses_ini(config), (asdict(search) if search else {}) | settings)


def _get_translation(n_best: NBest, entry: int) -> Translation:
    values = iter(n_best.features[entry].tolist())
    return Translation(
        n_best.translations.words(entry),
        float(n_best.scores[entry]),
        {name: list(islice(values, size)) for name, size in n_best.layout.items()},
        [link for phrase in n_best.get_phrases(entry) for link in phrase.links],
    )
