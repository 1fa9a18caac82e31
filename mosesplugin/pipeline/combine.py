"""The `combine` and `symmetrize` jobs: one set of links from several files of links."""

from collections.abc import Sequence
from typing import NamedTuple

from mosesplugin.align.combiner.model import Combiner, build_feature_extractor, read_combiner
from mosesplugin.align.combiner.training import (
    TrainingGold,
    exclude_training_pairs,
    learn_combiner,
    locate_gold_text,
)
from mosesplugin.align.cowal.filtering import filter_link_union, vote_links
from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.links import GoldLinks, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import FileComparison, compare_files
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.links.reading import (
    get_read_options,
    read_directions,
    read_link_files,
    resolve_usable_links,
)
from mosesplugin.formats.links.validation import check_same_length, reconcile_files, resolve_gold
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import FilePath
from mosesplugin.pipeline.settings import CombineSettings, SymmetrizeSettings
from mosesplugin.runtime.errors import Setting, SettingsError, format_path


class _CombineInputs(NamedTuple):
    """The `link_sets` have equal lengths. They are `open_ended` if the corpus length is unknown."""

    link_sets: list[Links]
    open_ended: bool
    bitext: Bitext | None
    gold: GoldLinks | None
    training: TrainingGold | None


def _read_inputs(
    paths: Sequence[str], settings: CombineSettings, corpus: CorpusFiles | None
) -> _CombineInputs:
    bitext = text = corpus.read(settings.threads) if corpus else None
    if corpus and settings.gold_text:
        source, target, *_ = *settings.gold_text, None
        text = corpus._replace(source=source, target=target).read(settings.threads)
    golds = [(path, b) for path, b in ((settings.gold, bitext), (settings.learn, text)) if path]
    corpora = [bitext] * len(paths) + [gold_corpus for _, gold_corpus in golds]
    files = read_link_files([*paths, *(path for path, _ in golds)], corpora, settings)
    count = sum(corpus is bitext for corpus in corpora)
    files[:count] = reconcile_files(files[:count], bitext, settings.swap_links)
    systems, options = files[: len(paths)], get_read_options(settings)
    link_sets = [resolve_usable_links(file, bitext, options) for file in systems]
    check_same_length(systems)
    gold = resolve_gold(files[len(paths)], bitext, options) if settings.gold else None
    training = None
    if settings.learn and bitext is not None and text is not None:
        learned = resolve_gold(files[-1], text, options)
        training = _select_training_gold(bitext, text, learned, settings, bool(paths))
    size = max(map(len, link_sets), default=0)
    open_ended = bitext is None and all(file.is_open_ended for file in systems)
    link_sets = [links.resized(size) for links in link_sets]
    return _CombineInputs(link_sets, open_ended, bitext, gold, training)


def _select_training_gold(
    bitext: Bitext, text: Bitext, gold: GoldLinks, settings: CombineSettings, has_links: bool
) -> TrainingGold:
    """Return the gold to learn from. `gold` belongs to `text`, which may be `bitext` itself."""
    lines, line_count = gold.get_pair_indices(), settings.gold_lines
    if line_count and line_count > len(lines):
        cause = f": {format_path(settings.learn or '')} has gold for {len(lines)} pairs"
        raise SettingsError(Setting("gold_lines", line_count), cause)
    training_gold = TrainingGold.from_lines(text, gold, lines[:line_count])
    if text is bitext:
        return training_gold
    gold_text = text.take(training_gold.pairs)
    return locate_gold_text(bitext, gold_text, training_gold.gold, settings.alignment, has_links)


def combine_files(
    paths: Sequence[str],
    settings: CombineSettings,
    corpus: CorpusFiles | None,
    output: FilePath,
    save_model: FilePath | None = None,
) -> FileComparison | None:
    """Write the combination of the files `paths`. Return their comparison, if there is gold."""
    corpus_paths = corpus.paths if corpus else []
    check_paths([*paths, *corpus_paths, *settings.list_files()], [output, save_model])
    settings.check_inputs(len(paths), corpus is not None)
    inputs = _read_inputs(paths, settings, corpus)
    if inputs.bitext is not None and settings.is_learned:
        links, combiner = _apply_combiner(inputs, inputs.bitext, settings)
    else:
        links, combiner = apply_rule(inputs.link_sets, inputs.bitext, settings), None
    comparison = None
    if inputs.gold is not None:
        size = len(inputs.gold.sure) if inputs.open_ended else len(links)
        *link_sets, scored = (each.resized(size) for each in (*inputs.link_sets, links))
        gold, skip = inputs.gold, settings.skip_gold
        if combiner is not None and inputs.bitext is not None:
            gold = exclude_training_pairs(gold, skip, inputs.bitext, combiner.training_pairs)
            skip = 0
        comparison = compare_files(gold, paths, link_sets, scored, skip)
    if combiner and save_model:
        combiner.write(save_model)
    write_pharaoh(output, links)
    return comparison


def apply_rule(
    link_sets: Sequence[Links], bitext: Bitext | None, settings: CombineSettings
) -> Links:
    if settings.method == "cowal":
        assert bitext is not None, "check_inputs rejects cowal without a corpus"
        return filter_link_union(link_sets, bitext, settings.threads)
    min_votes = {"union": 1, "intersection": len(link_sets), "vote": settings.min_votes}
    return vote_links(link_sets, min_votes[settings.method or "vote"])


def _apply_combiner(
    inputs: _CombineInputs, bitext: Bitext, settings: CombineSettings
) -> tuple[Links, Combiner]:
    arguments = inputs.link_sets, settings.alignment, settings.threads
    if inputs.training is not None:
        combiner, features = learn_combiner(inputs.training, *arguments)
    else:
        combiner = read_combiner(settings.model or "")
        features = build_feature_extractor(bitext, *arguments, combiner)
    return combiner.align(features).links().resized(len(bitext)), combiner


def symmetrize_files(
    forward: FilePath, reverse: FilePath, output: FilePath, settings: SymmetrizeSettings
) -> None:
    check_paths([forward, reverse], [output])
    options = {"one_based": settings.one_based, "swap_reverse": settings.swap_links}
    encoding, threads = settings.encoding, settings.threads
    directions = read_directions(forward, reverse, None, encoding, threads, **options)
    write_pharaoh(output, symmetrize(directions, settings.symmetrization, settings.threads))
