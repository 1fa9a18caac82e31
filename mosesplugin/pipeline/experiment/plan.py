"""An experiment file with everything that it names, read and checked before any work starts."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from mosesplugin.align.combiner.model import read_combiner
from mosesplugin.align.combiner.training import exclude_training_pairs
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext, Text, concatenate_bitexts, concatenate_texts
from mosesplugin.formats.factors import select_factors
from mosesplugin.formats.links.reading import read_directions, read_links
from mosesplugin.formats.text import read_text
from mosesplugin.io.reading import FilePath
from mosesplugin.io.toml import ValidationErrors
from mosesplugin.linguistics.tokenization.settings import PreparationSettings
from mosesplugin.pipeline.experiment.corpora import Corpus, CorpusReader, drop_seen_dev_pairs
from mosesplugin.pipeline.experiment.settings import (
    CONCATENATE,
    CORPUS,
    MIX,
    NO_ADAPTATION,
    SELECT,
    TEST_DOMAIN,
    WEIGHTS,
    CorpusSettings,
    ExperimentSettings,
    Paths,
    System,
    SystemSettings,
    list_systems,
    read_preparation,
    read_settings,
)
from mosesplugin.runtime.errors import FormatError, SettingsError, format_excerpt
from mosesplugin.translate.translator import find_moses

Translations = dict[str, list[Text]]  # By test set, one text for each run.
Supplied = Directions | Links | Translations | None  # The content of a system's files.


@dataclass(frozen=True, eq=False)
class ExperimentPlan:
    """`supplied` and `alignment` are keyed by a corpus' name and a system's `key`.

    `preparation` has the keys of the systems that prepare raw text.
    """

    settings: ExperimentSettings
    corpora: list[Corpus]
    systems: list[System]
    supplied: dict[tuple[str, str], Supplied]
    alignment: dict[tuple[str, str], AlignSettings]
    preparation: dict[str, PreparationSettings]
    moses: Path | None


def read_plan(path: Path, *replaced: Path) -> ExperimentPlan:
    """Return the plan of the file `path`, or raise one error that lists all its faults.

    `replaced` are the directories whose files the run replaces.
    """
    errors = ValidationErrors(str(path))
    settings = read_settings(path, errors)
    paths = Paths(path.absolute().parent, settings.paths, *replaced)
    systems = list_systems(settings, errors)
    _check_scoring(settings, systems, errors)
    moses = None
    if settings.moses is not None:
        with errors.collect("moses"):
            name, beside = settings.moses, paths.expand(settings.moses)
            moses = find_moses(beside) if "/" in name else find_moses(beside, name)
    readers = (CorpusReader(name, settings, paths, errors) for name in settings.corpus)
    corpora = [corpus for reader in readers for corpus in reader.read()]
    for name, count in Counter(corpus.name for corpus in corpora).items():
        if count > 1:
            errors.add("corpus", f"{count} corpora are named {format_excerpt(name)}")
    supplied, alignment, preparation, encoding = {}, {}, {}, settings.encoding
    for key, options in {system.key: system.settings for system in systems}.items():
        if settings.has_raw_text and options.uses_aligner:
            table = (settings.prepare or {}) | (options.prepare or {})
            location = f"{key}.prepare" if options.prepare else "prepare"
            preparation[key] = read_preparation(table, location, paths, errors)
        for corpus in corpora:
            with errors.collect("dev"):
                _check_adaptation(corpus, options, settings.tuning.runs, key, errors)
            with errors.collect(key):
                supplied[corpus.name, key] = _read_supplied(options, corpus, paths, encoding)
            with errors.collect(key):
                alignment[corpus.name, key] = _find_resources(options, corpus, paths)
    for index, corpus in enumerate(corpora):
        with errors.collect(f"corpus.{corpus.name}.gold"):
            combiners = {one.combiner for key, one in alignment.items() if key[0] == corpus.name}
            corpora[index] = _drop_learned_gold(corpus, filter(None, combiners))
    errors.raise_if_any()
    return ExperimentPlan(settings, corpora, systems, supplied, alignment, preparation, moses)


def split_by_domain(corpus: Corpus, system: SystemSettings, tuning_runs: int) -> list[Corpus]:
    """Return one corpus for each model that `system` needs: first that of the test sets that share
    a model, and then one for each test set with its own dev set or adaptation text."""
    corpora, shared_tests = [], dict(corpus.tests)
    for test, domain in corpus.test_domains.items():
        dev = domain.dev if system.tune_on == TEST_DOMAIN and not system.ebmt else None
        adapt = None if system.adaptation == NO_ADAPTATION else domain.adapt
        if dev or adapt:
            name, tests = f"{corpus.name} for {test}", {test: shared_tests.pop(test)}
            variant = replace(corpus, name=name, dev=dev or corpus.dev, tests=tests)
            corpora.append(_append_adaptation_text(variant, adapt) if adapt else variant)
    if shared_tests or not corpora:
        corpora.insert(0, replace(corpus, tests=shared_tests))
    is_tuned = tuning_runs and not (system.ebmt or system.translations)
    return list(map(drop_seen_dev_pairs, corpora)) if is_tuned else corpora


def _append_adaptation_text(corpus: Corpus, text: Bitext) -> Corpus:
    """`text` comes last, so that the gold links keep their line numbers."""
    factored = concatenate_bitexts([corpus.factored, text])
    adapted = replace(corpus, factored=factored, adaptation_pairs=len(text))
    if corpus.lm_text is None:
        return adapted
    added = adapted.bitext.target.part(len(corpus.factored), len(factored))
    return replace(adapted, lm_text=concatenate_texts([corpus.lm_text, added]))


def _drop_learned_gold(corpus: Corpus, combiner_paths: Iterable[FilePath]) -> Corpus:
    """No system is scored on the gold pairs that any system's combiner learned from."""
    digests: Counter[str] = Counter()
    for path in combiner_paths if corpus.gold else ():
        digests |= Counter(read_combiner(path).training_pairs)
    if not (corpus.gold and digests):
        return corpus
    gold = exclude_training_pairs(corpus.gold, corpus.skip_gold, corpus.bitext, digests.elements())
    return replace(corpus, gold=gold, skip_gold=0)


def _check_scoring(
    settings: ExperimentSettings, systems: list[System], errors: ValidationErrors
) -> None:
    if not settings.corpus:
        errors.add("", "there is no [corpus.NAME] table with the training text")
    any_tests = False
    for name, corpus in settings.corpus.items():
        tests = settings.get_tests(corpus)
        any_tests |= bool(tests)
        if not tests and corpus.gold is None:
            errors.add(f"corpus.{name}", "nothing to score: give test sets, gold links or both")
        if _is_dev_missing(corpus, settings):
            errors.add(f"corpus.{name}", "give dev files to tune on, or set runs = 0 in [tuning]")
        if corpus.gold and settings.has_raw_text:
            errors.add(f"corpus.{name}", "gold cannot go with prepare, which changes the tokens")
        if corpus.skip_gold and corpus.gold is None:
            errors.add(f"corpus.{name}", "skip_gold needs gold")
    for system in systems:
        if system.settings.translations and not any_tests:
            errors.add(system.key, "translations need a test set")
        if system.settings.ebmt and not any_tests:
            errors.add(system.key, "ebmt needs a test set")


def _check_adaptation(
    corpus: Corpus, system: SystemSettings, tuning_runs: int, key: str, errors: ValidationErrors
) -> None:
    variants = [each for each in split_by_domain(corpus, system, tuning_runs) if each.tests]
    is_adapted = any(variant.adaptation_pairs for variant in variants)
    if is_adapted and not system.uses_aligner:
        errors.add(key, "link files lack the adaptation text, so adaptation needs an aligner")
    has_domains = system.adaptation == MIX and len(corpus.domain_sizes) > 1
    if system.adaptation in (CONCATENATE, MIX) and not (is_adapted or has_domains):
        errors.add(key, f"{corpus.name} has no text to adapt with; give adapt in [domain.TEST]")
    for variant in (variant for variant in variants if variant.dev is None):
        if system.adaptation in (WEIGHTS, SELECT) and not variant.adaptation_pairs:
            errors.add(key, f"adaptation by {system.adaptation} needs adapt or dev files")


def _is_dev_missing(corpus: CorpusSettings, settings: ExperimentSettings) -> bool:
    """Whether some system has to be tuned for a test set of `corpus` that has no dev set."""
    tuned = [each for each in settings.system.values() if not (each.translations or each.ebmt)]
    has_baseline = settings.baseline.symmetrization != ()
    origins = {each.tune_on for each in [*tuned, *[settings.baseline] * has_baseline]}
    if corpus.dev or not settings.tuning.runs or not origins:
        return False
    with_dev = {test for test, domain in settings.get_domains(corpus).items() if domain.dev}
    return any(CORPUS in origins or test not in with_dev for test in settings.get_tests(corpus))


def _find_resources(system: SystemSettings, corpus: Corpus, paths: Paths) -> AlignSettings:
    settings = system.alignment().map_paths(lambda p: str(paths.expand(p, corpus=corpus.name)))
    settings.check()
    return settings


def _read_supplied(
    system: SystemSettings, corpus: Corpus, paths: Paths, encoding: str | None
) -> Supplied:
    """Return the links or translations in the files that `system` names, if any."""
    find, bitext = partial(paths.find, corpus=corpus.name), corpus.bitext
    one_based, swap = system.one_based, system.swap_links
    if system.links:
        return read_links(find(system.links), bitext, encoding, one_based=one_based, swap=swap)
    if system.forward and system.reverse:
        files = find(system.forward), find(system.reverse)
        return read_directions(*files, bitext, encoding, 1, one_based=one_based, swap_reverse=swap)
    if not system.translations:
        return None
    tests = corpus.drop_blind_tests().tests
    runs = {test: tuple(find(p, test=test) for p in system.translations) for test in tests}
    if len(set(runs.values())) < len(runs):
        raise SettingsError("there are several test sets, so translations needs {test} in it")
    return {t: [_read_translations(path, corpus, t, encoding) for path in runs[t]] for t in runs}


def _read_translations(path: Path, corpus: Corpus, test: str, encoding: str | None) -> Text:
    text, source = read_text(path, encoding), corpus.tests[test].source
    if text.count_used_lines() > len(source) or len(text) < source.count_used_lines():
        raise FormatError(f"{path} has {len(text)} lines but the test set {test} has {len(source)}")
    return select_factors(text.resized(len(source)), [0], path)
