"""The phrase-based decoder, which loads its models once and then translates under any weights.

`configuration` checks the moses.ini, `table_loading` reads the entries that the input needs,
`options` collects and weights the translation options, and `search` finds the best derivations.
"""

from collections.abc import Sequence

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.moses_ini import MosesIni, Weights
from mosesplugin.formats.moses.nbest import Derivations, NBest
from mosesplugin.formats.text import check_segmented, find_unspaced_tokens
from mosesplugin.lm.model import LanguageModel
from mosesplugin.runtime.arrays import Float64s, get_value_indices, to_offsets
from mosesplugin.runtime.errors import FormatError, SettingsError, format_excerpt
from mosesplugin.translate.markup import Markup, find_next_walls
from mosesplugin.translate.metrics import select_minimum_risk
from mosesplugin.translate.options import (
    OptionCollection,
    add_xml_options,
    build_search_input,
    collect_options,
)
from mosesplugin.translate.search import DROP_AT_END, DROP_EARLY, KEEP_REPEATS, search_text
from mosesplugin.translate.search_state import SearchResult
from mosesplugin.translate.settings import Search
from mosesplugin.translate.table_loading import COPIED, LoadedModel, SourcePhrases
from mosesplugin.translate.translator import Translator


class Decoder(Translator):
    """Loads the table entries that `texts` need, and translates only their sentences.

    A `LoadedModel` as `ini` makes a further decoder cheap. `with_links` also loads the tables' word
    alignments. Calls change no state and may run concurrently.

    With `is_continuation`, `texts` follow other lines of one input. They are not checked again for
    surplus factors or missing segmentation, which a few lines can suggest by chance.
    """

    def __init__(
        self,
        ini: MosesIni | LoadedModel,
        texts: Sequence[Text],
        threads: int | None = None,
        with_links: bool = False,
        is_continuation: bool = False,
    ) -> None:
        self.model = LoadedModel(ini, threads, store=False) if isinstance(ini, MosesIni) else ini
        self.ini, self._config, config = self.model.ini, self.model.config, self.model.config
        sources = SourcePhrases(texts, config.settings, detect_factors=not is_continuation)
        self._models, self._tables = self.model.read_entries(sources, with_links)
        for name, model in self._models.language_models.items():
            _check_single_factor(name, model, config.settings.factor_delimiter)
        self._options: OptionCollection | None = None  # None if they depend on the weights.
        if all(len(path.steps) == 1 for path in config.paths):
            self._options = self._collect_options(config.build_weight_vector({}))
            self._tables = {}
        # Unsegmented input is an error unless the tables have its tokens.
        for text in () if is_continuation else texts:
            if find_unspaced_tokens(sources.split(text)[config.settings.input_factors[0]]):
                check_segmented(self.find_unknown_words(text).prune_vocabulary(), "the input")

    def n_best(
        self,
        text: Text,
        count: int,
        weights: Weights | None = None,
        search: Search | None = None,
        threads: int | None = None,
        distinct: bool = True,
        markup: Markup | None = None,
    ) -> NBest:
        if count < 1:
            raise SettingsError(f"an n-best list needs at least 1 entry, not {count}")
        repeats = DROP_EARLY if distinct else KEEP_REPEATS
        return self._search(text, count, repeats, weights, search, threads, markup)

    def choose(
        self,
        text: Text,
        weights: Weights | None = None,
        search: Search | None = None,
        threads: int | None = None,
        markup: Markup | None = None,
    ) -> NBest:
        """Return each sentence's entry with the best score or, under -mbr, the minimum risk."""
        settings = self._config.settings
        size = settings.mbr_size if settings.minimum_bayes_risk else 1
        n_best = self._search(text, size, DROP_AT_END, weights, search, threads, markup)
        if size == 1:
            return n_best
        return n_best.select_entries(
            select_minimum_risk(n_best, settings.mbr_metric, settings.mbr_scale)
        )

    def find_unknown_words(self, text: Text) -> Text:
        """Return the words of each sentence that have no translation as one-word phrases."""
        pairs = self._collect_options(self._config.build_weight_vector({})).scored.pairs
        words = self._models.sources.lookup_spans(text)[:, 0]
        is_unknown = np.isin(words, pairs.phrases[pairs.origins == COPIED])
        return Text(text.vocabulary, text.tokens[is_unknown], to_offsets(is_unknown)[text.offsets])

    def _collect_options(self, weights: Float64s) -> OptionCollection:
        return self._options or collect_options(self._models, self._tables, weights)

    def _search(
        self,
        text: Text,
        count: int,
        repeats: int,
        weights: Weights | None,
        search: Search | None,
        threads: int | None,
        markup: Markup | None,
    ) -> NBest:
        models, settings = self._models, self._config.settings
        vector = self._config.build_weight_vector(weights or {})
        options, lists = self._collect_options(vector), models.sources.lookup_spans(text)
        tags, walls = markup or ([], [])
        if tags and settings.xml_input != "ignore":
            options, lists = add_xml_options(models, options, vector, lists, text.offsets, tags)
        surface = models.sources.split(text)[settings.input_factors[0]]
        next_walls = find_next_walls(surface, walls, settings.monotone_at_punctuation)
        inputs = build_search_input(models, options, vector, lists, text.offsets, next_walls)
        result = search_text(inputs, search or Search.from_ini(self.ini), count, repeats, threads)
        return self._to_n_best(result, options, vector)

    def _to_n_best(
        self, result: SearchResult, options: OptionCollection, weights: Float64s
    ) -> NBest:
        surface, pairs = options.surface, options.scored.pairs
        rows, offsets = result.phrases[:, 0], to_offsets(result.lengths)
        words, word_offsets = get_value_indices(surface.offsets, rows)
        tuneable, is_copied = self._config.get_tuneable_columns(), pairs.origins[rows] == COPIED
        return NBest(
            Text(surface.vocabulary, surface.tokens[words], word_offsets[offsets]),
            to_offsets(result.counts),
            {name: len(columns) for name, columns in tuneable.items()},
            result.features[:, [column for columns in tuneable.values() for column in columns]],
            np.einsum("ef,f->e", result.features, weights),
            Derivations(offsets, result.phrases[:, 1:], word_offsets, is_copied, rows, pairs.links),
        )


def _check_single_factor(name: str, model: LanguageModel, delimiter: str) -> None:
    """Reject a language model of factored tokens, for which every output word would be OOV."""
    words = model.vocabulary.words[:100]
    factored = [word for word in words if delimiter in word.strip(delimiter)]
    if 2 * len(factored) > len(words):
        raise FormatError(
            f"the language model {name} has whole factored tokens, such as "
            f"{format_excerpt(factored[0])}; build it on one factor: 'mosesplugin lm --factor N'"
        )
