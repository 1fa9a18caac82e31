"""Using links: symmetrizing, scoring, combining, retokenizing, viewing, lexicons, pre-ordering."""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mosesplugin.align.methods import DEFAULT_HEURISTIC
from mosesplugin.align.settings import AlignSettings
from mosesplugin.align.symmetrization import symmetrize as symmetrize_directions
from mosesplugin.api import inputs
from mosesplugin.api.inputs import FilePath, Link, LinkLists, LinksInput, TextInput
from mosesplugin.corpus.links import GoldLinks, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import AlignmentScore, score_alignment
from mosesplugin.formats.links import reading, validation
from mosesplugin.formats.links.link_file import LinkFile
from mosesplugin.formats.links.validation import LinkTransform, ReadOptions, reconcile_files
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.io.paths import check_paths, get_short_names
from mosesplugin.io.transaction import open_transaction
from mosesplugin.linguistics.tokenization.settings import RetokenizeSettings
from mosesplugin.pipeline.settings import CombineSettings, LexiconSettings
from mosesplugin.report.viewer_settings import ViewSettings
from mosesplugin.runtime.errors import FormatError, SettingsError

if TYPE_CHECKING:
    from mosesplugin.align.combiner.model import Combiner as CombinerModel
    from mosesplugin.align.refiners.pos_tendency import Translation
    from mosesplugin.pipeline.lexicon import WordProbability

CorpusInput = FilePath | tuple[TextInput, TextInput]


class CarriedLinks(NamedTuple):
    """Each pair's links under a new tokenization.

    Attributes:
        sure: The links that come from a sure link. An aligner's links are all sure.
        possible: These, and the links that come only from possible links of a gold standard.
    """

    sure: list[list[Link]]
    possible: list[list[Link]]


def symmetrize(
    forward: LinksInput,
    reverse: LinksInput,
    heuristic: str = DEFAULT_HEURISTIC,
    *,
    symmetrization: str | None = None,
) -> list[list[Link]]:
    """Join two directions of links, as Moses' step 3 does.

    Args:
        forward: Links with at most one for each target word, as a file or as lists.
        reverse: Links with at most one for each source word, also given source first.
        heuristic: One of Moses' heuristics, or "refined".
        symmetrization: The same under its flag's name. It overrides `heuristic`.

    Example:
        >>> symmetrize([[(0, 0), (1, 1)]], [[(0, 0), (2, 2)]], "intersect")
        [[(0, 0)]]
    """
    if isinstance(forward, str | PathLike) and isinstance(reverse, str | PathLike):
        directions = reading.read_directions(forward, reverse)
    else:
        files = inputs.as_link_file(forward, "forward"), inputs.as_link_file(reverse, "reverse")
        directions = reading.resolve_directions(*files, None, ReadOptions())
    return list(symmetrize_directions(directions, symmetrization or heuristic).sorted())


def score_links(
    links: LinkLists, sure: LinkLists, possible: LinkLists | None = None
) -> AlignmentScore:
    """Score the links of the first pairs, as many as have gold links.

    Args:
        links: Each pair's links.
        sure: Each gold pair's sure links.
        possible: Their possible links, which need not repeat the sure ones.

    Example:
        >>> score_links([[(0, 0), (1, 2)]], sure=[[(0, 0), (1, 1)]]).aer
        0.5
    """
    sure_rows = [list(row) for row in sure]
    possible_rows = sure_rows if possible is None else [list(row) for row in possible]
    if len(possible_rows) != len(sure_rows):
        raise FormatError(f"{len(sure_rows)} pairs have sure links, {len(possible_rows)} possible")
    both = (first + second for first, second in zip(sure_rows, possible_rows, strict=True))
    gold = GoldLinks(Links.from_pairs(sure_rows).sorted(), Links.from_pairs(both).sorted())
    files = LinkFile.from_links(gold.possible, "the gold"), inputs.as_link_file(links, "links")
    reference, system = reconcile_files(files, None)
    # The gold is first, so it may be shifted but is never swapped.
    if reference is not files[0]:
        gold = GoldLinks(LinkTransform(shift=-1).apply(gold.sure), reference.rows)
    return score_alignment(gold, system.rows)


def combine_links(
    links: Sequence[LinksInput],
    source: TextInput | None = None,
    target: TextInput | None = None,
    *,
    method: str = "vote",
    min_votes: int | None = None,
    threads: int | None = None,
) -> list[list[Link]]:
    """Combine several aligners' links by a rule, as `mosesplugin combine` does.

    Args:
        links: Each aligner's links, as a file or as lists.
        source: The source sentences, or a file with both sides. Only "cowal" needs the corpus.
        target: The target sentences.
        method: "vote", "union", "intersection" or "cowal".
        min_votes: How many aligners must have a link. The default is more than half.
        threads: The number of threads. The default is one for each processor.

    Example:
        >>> combine_links([[[(0, 0), (1, 1)]], [[(0, 0), (1, 2)]]], method="intersection")
        [[(0, 0)]]
    """
    from mosesplugin.pipeline.combine import apply_rule

    settings = CombineSettings(method=method, min_votes=min_votes, threads=threads)
    bitext = None if source is None else inputs.as_bitext(source, target, threads=threads)
    systems = _read_systems(links, bitext)
    settings.check_inputs(len(systems), bitext is not None)
    if len(sizes := set(map(len, systems))) > 1:
        raise FormatError(f"one aligner has links for {min(sizes)} pairs, another for {max(sizes)}")
    return list(apply_rule(systems, bitext, settings))


class Combiner:
    """Weighs the default aligner's features, and any other aligners' links, as it has learned to
    from about 100 gold sentences. Make one with `train` or `load`.

    Example:
        >>> Combiner.train("corpus.fr", "corpus.en", "gold.align").save("fr-en.json")
        >>> links = Combiner.load("fr-en.json").apply("more.fr", "more.en")
    """

    def __init__(self, learned: "CombinerModel") -> None:
        self._learned = learned

    @classmethod
    def train(
        cls,
        source: TextInput,
        target: TextInput | None,
        gold: LinksInput,
        links: Sequence[LinksInput] = (),
        settings: AlignSettings | None = None,
        *,
        threads: int | None = None,
        **keywords: Any,
    ) -> "Combiner":
        """Align a corpus and learn from its gold, as `mosesplugin combine --learn` does.

        Args:
            source: The source sentences, as a file or as lists of tokens.
            target: The target sentences, or None if `source` is a file that holds both sides.
            gold: A gold file, or the sure links of the corpus' first pairs as lists.
            links: Each further aligner's links for the whole corpus, as a file or as lists.
            settings: The linguistic resources to draw on, and `max_tokens`.
            threads: The number of threads. The default is one for each processor.
            **keywords: Any of `AlignSettings`. They override `settings`.
        """
        from mosesplugin.align.combiner.training import TrainingGold, learn_combiner

        settings = (settings or AlignSettings()).changed(**keywords)
        bitext = inputs.as_bitext(source, target, threads=threads)
        if isinstance(gold, str | PathLike):
            gold_links = reading.read_gold(gold, bitext)
        else:
            sure = inputs.as_links(gold).sorted()
            first_pairs = bitext.take(np.arange(min(len(sure), len(bitext))))
            sure = reading.check_links(sure, first_pairs, "gold")
            gold_links = GoldLinks(sure, sure)
        training = TrainingGold.from_lines(bitext, gold_links, gold_links.get_pair_indices())
        return cls(learn_combiner(training, _read_systems(links, bitext), settings, threads)[0])

    @classmethod
    def load(cls, path: FilePath) -> "Combiner":
        """Open a saved combiner.

        Args:
            path: A file from `save` or from `mosesplugin combine --save-model`.
        """
        from mosesplugin.align.combiner.model import read_combiner

        return cls(read_combiner(path))

    def save(self, path: FilePath) -> None:
        """Write the combiner as JSON.

        Args:
            path: The output file.
        """
        self._learned.write(path)

    def apply(
        self,
        source: TextInput,
        target: TextInput | None = None,
        links: Sequence[LinksInput] = (),
        settings: AlignSettings | None = None,
        *,
        threads: int | None = None,
        **keywords: Any,
    ) -> list[list[Link]]:
        """Align a corpus in the languages that the combiner learned, and return each pair's links.

        Args:
            source: The source sentences, as a file or as lists of tokens.
            target: The target sentences, or None if `source` is a file that holds both sides.
            links: The links of the same aligners as in training, in the same order.
            settings: The same types of resource as in training.
            threads: The number of threads. The default is one for each processor.
            **keywords: Any of `AlignSettings`. They override `settings`.
        """
        from mosesplugin.align.combiner.model import build_feature_extractor

        settings = (settings or AlignSettings()).changed(**keywords)
        bitext = inputs.as_bitext(source, target, threads=threads)
        systems = _read_systems(links, bitext)
        features = build_feature_extractor(bitext, systems, settings, threads, self._learned)
        return list(self._learned.align(features).links())


@open_transaction()
def retokenize_links(
    links: LinksInput,
    old: CorpusInput,
    new: CorpusInput,
    settings: RetokenizeSettings | None = None,
    *,
    output: FilePath | None = None,
    encoding: str | None = None,
    languages: Sequence[str] | None = None,
    **keywords: Any,
) -> CarriedLinks:
    """Map links to another tokenization of the same text, as `mosesplugin retokenize` does.

    Args:
        links: A file of links or gold links, or each pair's (source, target) positions. They may
            cover only the first pairs.
        old: The corpus whose tokens the links count: (source, target), each a file or lists of
            tokens, or one file with both sides.
        new: The corpus whose tokens they are to count, in the same forms.
        settings: Whether the given links count from 1, or are swapped.
        output: A file to write the result to.
        encoding: The encoding of input files that are not UTF-8.
        languages: The two languages or columns to take from a file with both sides.
        **keywords: Any of `RetokenizeSettings`. They override `settings`.

    Example:
        >>> old, new = ([["l'eau"]], [["water"]]), ([["l'", "eau"]], [["water"]])
        >>> retokenize_links([[(0, 0)]], old, new).sure
        [[(0, 0), (1, 0)]]
    """
    from mosesplugin.pipeline.prepare import retokenize

    def convert_corpus(corpus: CorpusInput) -> CorpusFiles | Bitext:
        if isinstance(corpus, str | PathLike):
            return inputs.as_corpus(corpus, None, encoding, languages)
        if len(corpus) != 2:
            raise SettingsError("a corpus is (source, target), or one file with both sides")
        return inputs.as_corpus(corpus[0], corpus[1], encoding)

    input_links = links if isinstance(links, str | PathLike) else Links.from_pairs(links)
    settings = (settings or RetokenizeSettings()).changed(**keywords)
    corpora = convert_corpus(old), convert_corpus(new)
    gold = retokenize(input_links, *corpora, settings, output, encoding)
    return CarriedLinks(list(gold.sure), list(gold.possible))


@open_transaction()
def view_links(
    source: TextInput,
    target: TextInput | None,
    output: FilePath,
    links: FilePath | Sequence[FilePath] = (),
    gold: FilePath | None = None,
    settings: ViewSettings | None = None,
    **keywords: Any,
) -> None:
    """Write an HTML page on which to view and correct links, as `mosesplugin view` does.

    Args:
        source: The source sentences, as a file or as lists of tokens.
        target: The target sentences, or None if `source` is a file that holds both sides.
        output: The file for the page.
        links: The files of one or two systems' links. Without any, the corpus is aligned.
        gold: A gold file, such as an earlier export.
        settings: How the files are read, and which pairs go on the page.
        **keywords: Fields of the settings. They override `settings`.

    Example:
        >>> view_links("corpus.fr", "corpus.en", "page.html", "links.align", lines="1-100")
    """
    from mosesplugin.report.viewer import write_viewer

    settings = (settings or ViewSettings()).changed(**keywords)
    systems = [links] if isinstance(links, str | PathLike) else list(links)
    texts = [text for text in (source, target) if isinstance(text, str | PathLike)]
    check_paths([str(path) for path in (*texts, *systems, gold) if path], [output])
    bitext = inputs.as_bitext(source, target, settings.encoding, threads=settings.threads)
    title = " – ".join(get_short_names(texts)) or "links"
    write_viewer(output, title, bitext, systems, gold, settings)


@open_transaction()
def build_lexicon(
    source: TextInput,
    target: TextInput | None = None,
    output: FilePath | None = None,
    *,
    links: LinksInput | None = None,
    settings: LexiconSettings | None = None,
    threads: int | None = None,
    **keywords: Any,
) -> "list[Translation | WordProbability]":
    """List each source word's translations, as `mosesplugin lexicon` does.

    Args:
        source: The source sentences, as a file or as lists of tokens.
        target: The target sentences, or None if `source` is a file that holds both sides.
        output: A file to write the lexicon to as well.
        links: The corpus' links, as a file or as lists. By default the corpus is aligned.
        settings: What the lexicon lists, and how the corpus is aligned.
        threads: The number of threads. The default is one for each processor.
        **keywords: Fields of the settings, such as `top=3` or `format="marian"`.

    Returns:
        The entries by source word, the best first. Each has `source`, `target` and `probability`,
        and in the ranked format the other columns of the file too.

    Example:
        >>> entries = build_lexicon("corpus.fr", "corpus.en", top=1)
        >>> best = {entry.source: entry.target for entry in entries}
    """
    from mosesplugin.align.alignment import Alignment
    from mosesplugin.pipeline import lexicon
    from mosesplugin.report.spreadsheet import write_lexicon_entries

    settings = (settings or LexiconSettings()).changed(**keywords)
    settings.check()
    files = [one for one in (source, target, links) if isinstance(one, str | PathLike)]
    check_paths([*files, *settings.files()], [output])
    bitext = inputs.as_bitext(source, target, threads=threads)
    rows = None if links is None else inputs.as_links(links, bitext)
    alignment = None if rows is None else Alignment.from_links(rows, None, threads)
    entries = list(lexicon.build_lexicon(bitext, settings, alignment, threads))
    if output is not None:
        write_lexicon_entries(output, entries, settings.format)
    return entries


def _read_systems(links: Sequence[LinksInput], bitext: Bitext | None) -> list[Links]:
    systems = [links] if isinstance(links, str | PathLike) else links
    files = [
        inputs.as_link_file(one, f"links[{index}]", bitext) for index, one in enumerate(systems)
    ]
    files = validation.normalize_files(files, [bitext] * len(files), ReadOptions())
    files = reconcile_files(files, bitext)
    return [reading.resolve_usable_links(file, bitext, ReadOptions()) for file in files]


@open_transaction()
def preorder(
    source: TextInput,
    target: TextInput | None = None,
    *,
    links: LinksInput | None = None,
    model: FilePath | None = None,
    save_model: FilePath | None = None,
    encoding: str | None = None,
    threads: int | None = None,
) -> tuple[list[list[str]], list[list[int]]]:
    """Put source sentences into the target's word order, as `mosesplugin preorder` does.
    Returns the reordered sentences, and each token's position in its original sentence.

    Args:
        source: A tokenized file, or lists of tokens.
        target: The target side, from which the order is learned if there is no `model`.
        links: The links of the corpus. By default it is aligned.
        model: A saved model to apply to `source`.
        save_model: A file for the learned model.
        encoding: The encoding of input files that are not UTF-8.
        threads: The number of threads. The default is one for each processor.

    Example:
        >>> sentences, positions = preorder("corpus.fr", "corpus.en", save_model="order.npz")
    """
    from mosesplugin.pipeline.preorder import Preorderer, learn_preorderer, reorder_text

    if model is None:
        corpus = inputs.as_bitext(source, target, encoding)
        input_links = None if links is None else inputs.as_links(links, corpus)
        text, preorderer = corpus.source, learn_preorderer(corpus, input_links, threads)
    elif target is not None or links is not None:
        raise SettingsError("model reorders one text, and is incompatible with target and links")
    else:
        text, preorderer = inputs.as_text(source, encoding), Preorderer.load(model)
    if save_model is not None:
        preorderer.save(save_model)
    reordered, positions = reorder_text(preorderer, text, threads)
    return list(reordered), [list(map(int, row)) for row in positions]
