"""Training a system for raw text, a Moses model or its parts, and adapting it to a domain."""

from collections.abc import Iterator, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mosesplugin.adaptation.settings import FilterSettings, MixSettings, SelectionSettings
from mosesplugin.api import inputs
from mosesplugin.api.inputs import FilePath, LinksInput, RawInput, TextInput
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.moses.instance_weights import SentenceWeights
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.formats.text import write_text
from mosesplugin.io.transaction import get_transaction, open_transaction
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.pipeline.settings import BuildSettings
from mosesplugin.pipeline.train.settings import Step, TrainSettings
from mosesplugin.runtime.errors import SettingsError

if TYPE_CHECKING:
    from mosesplugin.adaptation.mixing import Mixed
    from mosesplugin.adaptation.selection import Selection
    from mosesplugin.phrases.tables import PhrasePair
    from mosesplugin.pipeline.system.directory import System
    from mosesplugin.pipeline.train.run import ModelFiles


class TranslationSystem:
    """A system that translates raw text, as `mosesplugin translate` does. See `load_system`."""

    def __init__(self, system: "System", threads: int | None) -> None:
        self._system, self._threads = system, threads
        _ = system.model  # Open the files now, before a later build can replace them.

    def translate(self, sentences: RawInput) -> list[str]:
        """Return the raw translation of each sentence.

        Args:
            sentences: A list of raw sentences, or the path of a UTF-8 file with one a line.
        """
        lines = list(map(" ".join, inputs.as_raw_text(sentences)))
        batches = list(self._system.iter_inputs(lines, "the input"))
        return [line for text in batches for line in self._system.decode(text, self._threads)]


def load_system(directory: FilePath, *, threads: int | None = None) -> TranslationSystem:
    """Load a system that `build_system` or `mosesplugin build` wrote.

    Args:
        directory: The system's directory.
        threads: The number of threads. The default is one for each processor.

    Example:
        >>> _ = build_system(["Le chat dort."], ["The cat sleeps."], "system")
        >>> load_system("system").translate(["Le chat dort.", ""])
        ['The cat sleeps.', '']
    """
    from mosesplugin.pipeline.system.directory import read_system

    return TranslationSystem(read_system(directory), threads)


@open_transaction()
def build_system(
    source: RawInput,
    target: RawInput | None,
    output: FilePath,
    settings: BuildSettings | None = None,
    *,
    dev: FilePath | tuple[RawInput, RawInput] | None = None,
    lm_text: RawInput | None = None,
    encoding: str | None = None,
    languages: Sequence[str] | None = None,
    threads: int | None = None,
    **keywords: Any,
) -> TranslationSystem:
    """Build and return a tuned system for raw text, as `mosesplugin build` does.

    Args:
        source: The source text, as a file or a list of raw sentences, or a file with both sides.
        target: The target text, or None if `source` has both sides.
        output: The directory for the system.
        settings: The metric and so on.
        dev: The dev set's source and target, or a file with both. By default, pairs are held out.
        lm_text: More raw text in the target language.
        encoding: The files' encoding, if it is not UTF-8.
        languages: The two sides to take from a file that has named languages or columns.
        threads: The number of threads. The default is one for each processor.
        **keywords: Fields of the settings. They override `settings`.

    Example:
        >>> system = build_system(["Le chat dort."], ["The cat sleeps."], "system", metric="chrf")
    """
    from mosesplugin.pipeline.system import build

    def convert(source: RawInput, target: RawInput | None = None) -> CorpusFiles | Bitext:
        if target is not None and not all(isinstance(x, str | PathLike) for x in (source, target)):
            source, target = (inputs.as_raw_text(side, encoding) for side in (source, target))
        return inputs.as_corpus(source, target, encoding, languages)

    dev_sides = [dev] if isinstance(dev, str | PathLike) else dev
    if dev_sides is not None and not isinstance(dev, str | PathLike) and len(dev_sides) != 2:
        raise SettingsError("dev takes (source sentences, target sentences), or one file")
    texts = convert(source, target), convert(*dev_sides) if dev_sides else None
    added = None if lm_text is None else inputs.as_raw_text(lm_text, encoding)
    settings = (settings or BuildSettings()).changed(**keywords)
    build.build_system(*texts, added, Path(output), settings, threads)
    return load_system(output, threads=threads)


@open_transaction()
def train_model(
    source: TextInput | None = None,
    target: TextInput | None = None,
    output: FilePath | None = None,
    settings: TrainSettings | None = None,
    *,
    links: LinksInput | None = None,
    weights: FilePath | Sequence[float] | None = None,
    **keywords: Any,
) -> "ModelFiles":
    """Train a Moses model, as `mosesplugin train` does.

    Args:
        source: The source text, as a file or as lists of tokens, or a file with both sides.
            Whatever is given as lists is first written to `corpus/given.*` under `output`.
        target: The target text, likewise.
        output: The directory for the run's files, which is train-model.perl's `-root-dir`.
        settings: How to train. The defaults are Moses'.
        links: The corpus' links, as a file or as lists of (source, target) positions. They
            replace steps 1 to 3.
        weights: A number for each sentence pair, by which its counts are multiplied, or a file
            with one a line.
        **keywords: Changes to the settings: fields of `TrainSettings`, `AlignSettings` and
            `TableSettings`. Without `lm`, the run stops before it would write moses.ini.

    Returns:
        The paths of moses.ini, the links and the tables.

    Example:
        >>> model = train_model("corpus.fr", "corpus.en", "work", lm="lm.arpa", recommended=True)
        >>> model.configuration.name
        'moses.ini'
    """
    from mosesplugin.pipeline.train.plan import MosesLayout
    from mosesplugin.pipeline.train.run import train

    settings = (settings or TrainSettings()).changed(**keywords)
    settings = settings.changed(root_dir=output or settings.root_dir)
    if not settings.lm and settings.last_step > Step.GENERATE >= settings.first_step:
        settings = settings.changed(last_step=Step.GENERATE.value)
    stem, files = MosesLayout(settings).prepared / "given", dict[str, Any]()
    if source is not None and _are_files(source, target):
        files |= {"source": source, "target": target}
    elif source is not None:
        bitext = inputs.as_bitext(source, target, settings.encoding)
        files |= {"source": f"{stem}.{settings.f}", "target": f"{stem}.{settings.e}"}
        files["encoding"] = None
        write_text(files["source"], bitext.source)
        write_text(files["target"], bitext.target)
    elif target is not None:
        raise SettingsError("the source text is missing")
    if links is not None:
        files["links"] = links if _are_files(links) else f"{stem}.links"
        if not _are_files(links):
            write_pharaoh(files["links"], inputs.as_links(links))
    if isinstance(weights, str | PathLike):
        files["instance_weights_file"] = weights
    elif weights is not None:
        files["instance_weights_file"] = f"{stem}.weights"
        write_text(f"{stem}.weights", SentenceWeights.from_numbers(weights, len(weights)).text)
    get_transaction().commit()  # Training reads these files.
    return train(settings.changed(**files))


@open_transaction()
def write_phrase_table(
    source: TextInput,
    target: TextInput | None,
    links: LinksInput,
    output: FilePath,
    settings: TableSettings | None = None,
    *,
    reordering_table: FilePath | None = None,
    only_for: TextInput | None = None,
    weights: FilePath | Sequence[float] | None = None,
    resources: ResourceSettings | None = None,
    encoding: str | None = None,
    languages: Sequence[str] | None = None,
    threads: int | None = None,
    recommended: bool = False,
    **keywords: Any,
) -> list[Path]:
    """Write a phrase table and any reordering tables, as `mosesplugin phrases` does.

    Args:
        source: The source text, as a file or as lists of tokens, or a file with both sides.
        target: The target text, or None if `source` has it.
        links: The corpus' links, as a file or as lists of (source, target) positions.
        output: The phrase table's file. A name that ends in `.gz` is compressed.
        settings: What the tables hold. The defaults are Moses'.
        reordering_table: Each reordering model goes to this stem, its name and `.gz`. The default
            is `reordering-table`, beside the phrase table.
        only_for: A text to translate. The tables then hold only its source phrases.
        weights: A number for each sentence pair, by which its counts are multiplied, or a file
            with one a line.
        resources: The linguistic resources, for a phrase method that uses them.
        encoding: The encoding of the files, if it is not UTF-8.
        languages: The two sides to take from a file that has named languages or columns.
        threads: The number of threads. The default is one for each processor.
        recommended: Whether to use the set-up that translates best.
        **keywords: Changes to the settings, by the names of `TableSettings`' fields.

    Returns:
        The paths of the phrase table and of the reordering tables.

    Example:
        >>> write_phrase_table([["le", "chat"]], [["the", "cat"]], [[(0, 0), (1, 1)]], "table.gz")
        [PosixPath('table.gz')]
    """
    from mosesplugin.pipeline.settings import TableFiles
    from mosesplugin.pipeline.stages.tables import write_table_files

    settings = settings or TableSettings()
    settings = TableSettings.recommended(settings) if recommended else settings
    corpus = inputs.as_corpus(source, target, encoding, languages)
    values = {"only_for": only_for, "instance_weights_file": weights}
    paths = {name: value for name, value in values.items() if _are_files(value)}
    files = TableFiles().changed(output=output, reordering_table=reordering_table, **paths)
    return write_table_files(
        corpus,
        fspath(links) if isinstance(links, str | PathLike) else inputs.as_links(links),
        settings.changed(**keywords),
        files,
        resources or ResourceSettings(),
        threads,
        only_for=None if only_for is None or files.only_for else inputs.as_text(only_for),
        weights=None if isinstance(weights, str | PathLike) else weights,
    )


def extract_phrases(
    source: TextInput,
    target: TextInput | None,
    links: LinksInput,
    *,
    max_length: int | None = None,
    threads: int | None = None,
    settings: TableSettings | None = None,
    **keywords: Any,
) -> "Iterator[PhrasePair]":
    """Yield the entries of Moses' phrase table.

    Args:
        source: The source sentences, as a file or as lists of tokens.
        target: The target sentences, or None if `source` is a file that holds both sides.
        links: Each pair's links, as a file or as lists.
        max_length: Another name for the keyword `max_phrase_length`.
        threads: The number of threads. The default is one for each processor.
        settings: Any of the table's settings.
        **keywords: Any of `TableSettings`, such as `smoothing`. They override `settings`.

    Example:
        >>> [pair.target for pair in extract_phrases([["chat"]], [["cat"]], [[(0, 0)]])]
        [('cat',)]
    """
    from mosesplugin.phrases.tables import iter_phrase_pairs

    inputs.add_aliases(keywords, max_phrase_length=max_length)
    settings = (settings or TableSettings()).changed(**keywords)
    bitext = inputs.as_bitext(source, target, threads=threads)
    return iter_phrase_pairs(bitext, inputs.as_links(links, bitext), settings, threads)


@open_transaction()
def build_language_model(
    text: TextInput,
    output: FilePath,
    settings: LanguageModelSettings | None = None,
    *,
    encoding: str | None = None,
    **keywords: Any,
) -> None:
    """Estimate a modified Kneser-Ney language model and write it, as `mosesplugin lm` does.

    Args:
        text: The path of a file of tokenized sentences, or lists of tokens.
        output: The file for the model. A name that ends in .gz, .bz2, .xz or .zst compresses an
            ARPA file.
        settings: The order, pruning and so on. The default is an unpruned 5-gram model.
        encoding: The encoding of the text's file, if it is not UTF-8.
        **keywords: Fields of the settings. They override `settings`.

    Example:
        >>> build_language_model("train.en", "lm.arpa", order=4, prune=(0, 0, 1))
    """
    from mosesplugin.pipeline.lm import write_language_model

    settings = (settings or LanguageModelSettings()).changed(**keywords)
    write_language_model(inputs.as_path_or_text(text), output, settings, encoding)


@open_transaction()
def mix_models(
    models: Sequence[FilePath],
    output: FilePath,
    settings: MixSettings | None = None,
    *,
    dev_source: TextInput | None = None,
    dev_target: TextInput | None = None,
    add_lm: Sequence[FilePath] = (),
    encoding: str | None = None,
    **keywords: Any,
) -> "Mixed":
    """Join the models of several domains into one Moses model, as `mosesplugin mix` does.

    Args:
        models: Each model's moses.ini or directory. The in-domain model comes first.
        output: The directory for the mixed tables, language model and moses.ini.
        settings: How tables and language models are joined. The default interpolates both.
        dev_source: In-domain sentences, on which the interpolation weights are fitted:
            a path, or lists of tokens. A file may hold both sides.
        dev_target: Their translations.
        add_lm: Further language models to mix in, such as one of the domain's monolingual text.
        encoding: The encoding of the dev set's files, if it is not UTF-8.
        **keywords: Fields of the settings. They override `settings`.

    Returns:
        The mixed model's configuration, which still needs tuning, and the interpolation weights.

    Example:
        >>> mixed = mix_models(["news", "general"], "mixed", dev_source="dev.tsv")
        >>> news_weight, general_weight = mixed.weights["LM0"]
    """
    from mosesplugin.adaptation import mixing

    settings = (settings or MixSettings()).changed(**keywords)
    if dev_source is None and dev_target is not None:
        raise SettingsError("dev_target needs dev_source")
    dev = None if dev_source is None else inputs.as_bitext(dev_source, dev_target, encoding)
    paths, added = ([one] if isinstance(one, str | PathLike) else one for one in (models, add_lm))
    return mixing.mix_models(list(map(mixing.read_model, paths)), output, settings, dev, added)


def select_sentences(
    source: TextInput,
    target: TextInput | None = None,
    settings: SelectionSettings | None = None,
    *,
    domain_source: TextInput | None = None,
    domain_target: TextInput | None = None,
    encoding: str | None = None,
    **keywords: Any,
) -> "Selection":
    """Weight and rank a corpus' lines by similarity to a domain, as `mosesplugin select` does.

    Each text is a path or lists of tokens. The sides for which the domain has text are compared.

    Args:
        source: The corpus' source side, or a corpus of one language.
        target: Its target side, if it has one.
        settings: How many lines to select, and how they are scored.
        domain_source: In-domain text in the language of `source`.
        domain_target: Text of that domain in the language of `target`. It need not be parallel.
        encoding: The encoding of the files, if it is not UTF-8.
        **keywords: Fields of the settings. They override `settings`.

    Returns:
        Each line's cross-entropy difference and weight, and the numbers of the best lines.

    Example:
        >>> selection = select_sentences("train.fr", "train.en", domain_target="news.en", keep=0.2)
        >>> best_lines = selection.selected.tolist()
    """
    from mosesplugin.adaptation.selection import select_in_domain

    settings = (settings or SelectionSettings()).changed(**keywords)
    if target is None:
        sides = [inputs.as_text(source, encoding)]
    else:
        bitext = inputs.as_bitext(source, target, encoding)
        sides = [bitext.source, bitext.target]
    texts = {"source": domain_source, "target": domain_target}
    domain = {
        side: inputs.as_text(text, encoding) for side, text in texts.items() if text is not None
    }
    if not domain or (target is None and "target" in domain):
        raise SettingsError("give domain_source, or domain_target for a corpus that has a target")
    if len(domain) == 1:
        settings = settings.changed(side=next(iter(domain)))
    return select_in_domain(sides, list(domain.values()), settings)


@open_transaction()
def filter_model(
    folder: FilePath,
    configuration: FilePath,
    text: TextInput,
    settings: FilterSettings | None = None,
    *,
    encoding: str | None = None,
    **keywords: Any,
) -> Path:
    """Reduce a Moses model to the entries that a text needs, as `mosesplugin filter` does.

    Args:
        folder: The directory for the tables and moses.ini. It must be new or empty, or come from an
            earlier call with the same configuration and text.
        configuration: The path of the model's moses.ini, tuned or not.
        text: The path of the tokenized text to translate, or lists of tokens.
        settings: Whether to add entries for OOV words, with which dictionaries, and so on.
        encoding: The encoding of the text's file, if it is not UTF-8.
        **keywords: Fields of the settings. They override `settings`.

    Returns:
        The path of the new moses.ini.

    Example:
        >>> filter_model("filtered", "model/moses.ini", "test.fr", cover=True)
    """
    from mosesplugin.pipeline.filter import write_filtered_model

    settings = (settings or FilterSettings()).changed(**keywords)
    settings = settings.changed(resource_encoding=settings.resource_encoding or encoding)
    name = str(text) if isinstance(text, str | PathLike) else "-"
    return write_filtered_model(
        folder, configuration, inputs.as_text(text, encoding), name, settings
    )


def _are_files(*values: object) -> bool:
    return all(isinstance(value, str | PathLike | None) for value in values)
