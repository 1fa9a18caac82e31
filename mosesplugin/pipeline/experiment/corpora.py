"""The texts and gold links of an experiment: reading, checking, and overlap with training text."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import GoldLinks
from mosesplugin.corpus.text import Bitext, Text, concatenate_bitexts
from mosesplugin.evaluate.comparison import Translations
from mosesplugin.evaluate.normalization import get_attachment_rate
from mosesplugin.formats.factors import select_factors
from mosesplugin.formats.links.reading import read_gold
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.formats.text import find_unspaced_tokens, read_text, reject_long_sentences
from mosesplugin.io.reading import read_lines
from mosesplugin.io.toml import ValidationErrors
from mosesplugin.linguistics.tokenization.moses import unescape_characters
from mosesplugin.pipeline.experiment.results import DevOverlap
from mosesplugin.pipeline.experiment.settings import ExperimentSettings, Files, Paths, check_name
from mosesplugin.pipeline.score import count_common_lines, make_reader
from mosesplugin.pipeline.tune import NOT_TOKENIZED, check_direction, compute_coverage
from mosesplugin.runtime.arrays import Bools, Int64s, to_offsets
from mosesplugin.runtime.errors import FormatError, SettingsError, format_excerpt
from mosesplugin.runtime.progress import log
from mosesplugin.runtime.settings import format_suggestion

_MIN_DEV_PAIRS = 100


@dataclass(frozen=True, eq=False)
class EvaluationSet:
    """A dev or test set. A blind test set has no `references`."""

    source: Text
    references: list[Text]

    def to_bitext(self) -> Bitext:
        return Bitext(self.source, self.references[0])

    def select_lines(self, lines: Int64s) -> "EvaluationSet":
        texts = [text.take(lines).prune_vocabulary() for text in (self.source, *self.references)]
        return EvaluationSet(texts[0], texts[1:])


class TestDomain(NamedTuple):
    """A test set's own dev set, and text to adapt to it."""

    dev: EvaluationSet | None
    adapt: Bitext | None


@dataclass(frozen=True, eq=False)
class Corpus:
    """One training text at one size. `factored` is that text as its `files` have it.

    It has the pairs of each training domain in turn, and then any `adaptation_pairs`.
    `size_of` names the corpus that `sizes` cut it from.
    """

    name: str
    files: list[Path]
    factored: Bitext
    domain_sizes: list[int]
    dev: EvaluationSet | None = None
    tests: dict[str, EvaluationSet] = field(default_factory=dict)
    test_domains: dict[str, TestDomain] = field(default_factory=dict)
    lm_text: Text | None = None
    gold: GoldLinks | None = None
    skip_gold: int = 0
    adaptation_pairs: int = 0
    dev_overlap: DevOverlap | None = None
    size_of: str | None = None

    @cached_property
    def bitext(self) -> Bitext:
        return _select_surface(self.factored, self.files)

    def drop_blind_tests(self) -> "Corpus":
        return replace(self, tests={name: t for name, t in self.tests.items() if t.references})


@dataclass
class CorpusReader:
    """Reads all that it can of the table [corpus.`name`], and collects the rest in `errors`."""

    name: str
    settings: ExperimentSettings
    paths: Paths
    errors: ValidationErrors

    def __post_init__(self) -> None:
        self._options, self._key = self.settings.corpus[self.name], f"corpus.{self.name}"
        self._training: Bitext | None = None  # The training text, as far as it has been read.

    def read(self) -> list[Corpus]:
        """Return one corpus for each size, or none if the training text cannot be read."""
        options, key, encoding = self._options, self._key, self.settings.encoding
        lm_text = gold = None
        with self.errors.collect(key):
            check_name(self.name)
            if len(options.languages) not in (0, 2):
                raise SettingsError('languages takes two, as in ["fr", "en"]')
        corpus = self._read_training_text()
        self._training = corpus.bitext if corpus else None
        dev = self._read_dev_set(options.dev, f"{key}.dev")
        tests, domains = self._read_test_sets(), self._read_test_domains()
        if options.lm_text is not None:
            with self.errors.collect(f"{key}.lm_text"):
                path = self.paths.find(options.lm_text, corpus=self.name)
                lm_text = select_factors(read_text(path, encoding), [0], path)
                if not len(lm_text.tokens):
                    raise FormatError(f"{path} has no words")
        if options.gold is not None:
            with self.errors.collect(f"{key}.gold"):
                path = self.paths.find(options.gold, corpus=self.name)
                gold = read_gold(path, corpus.factored if corpus else None, encoding)
                if not len(gold.sure.take(gold.get_pair_indices(options.skip_gold)).source):
                    raise FormatError(f"{path} has no sure link after line {options.skip_gold}")
        if corpus is not None:
            corpus = replace(corpus, dev=dev, tests=tests, test_domains=domains, lm_text=lm_text)
            corpus = replace(corpus, gold=gold, skip_gold=options.skip_gold)
            with self.errors.collect(f"{key}.sizes"):
                return [_truncate_corpus(corpus, size) for size in options.sizes] or [corpus]
        return []

    def _read_training_text(self) -> Corpus | None:
        key, train = f"{self._key}.train", self._options.train
        domains = {key: tuple(train)}
        if isinstance(train, dict) and train:
            domains = {f"{key}.{domain}": files for domain, files in train.items()}
        texts = [text for key in domains if (text := self._read_parallel_text(domains[key], key))]
        if len(texts) < len(domains):
            return None
        bitexts = [bitext for _, bitext in texts]
        return Corpus(self.name, texts[0][0], concatenate_bitexts(bitexts), list(map(len, bitexts)))

    def _read_parallel_text(
        self, patterns: Files, key: str, **names: str
    ) -> tuple[list[Path], Bitext] | None:
        with self.errors.collect(key):
            if len(patterns) not in (1, 2):
                raise SettingsError("give [source, target], or one file that holds both sides")
            if files := self._find_files(patterns, key, names):
                words = _select_surface(factored := self._read_bitext(files), files)
                self._check_direction(words.source, words.target, "the target text")
                self._training = self._training or words
                return files, factored
        return None

    def _read_test_domains(self) -> dict[str, TestDomain]:
        tests, is_local = self.settings.get_tests(self._options), self._options.domain is not None
        domains = {}
        for test, files in self.settings.get_domains(self._options).items():
            key = f"{self._key}.domain.{test}" if is_local else f"domain.{test}"
            if test in tests:
                dev, patterns = self._read_dev_set(files.dev, f"{key}.dev", test=test), files.adapt
                adapt = patterns and self._read_parallel_text(patterns, f"{key}.adapt", test=test)
                domains[test] = TestDomain(dev, adapt[1] if adapt else None)
            elif is_local or self._options.test is None:
                hint = format_suggestion(test, tests) if tests else "there is none"
                self.errors.add(key, f"a domain has the name of its test set; {hint}")
        return domains

    def _read_dev_set(self, patterns: Files, key: str, **names: str) -> EvaluationSet | None:
        dev = self._read_evaluation_set(patterns, key, **names) if patterns else None
        if dev and not dev.references:
            self.errors.add(key, "a dev set needs a reference: give [source, reference, …]")
            return None
        if dev and (line_count := self.settings.tuning.sentences):
            return dev.select_lines(np.arange(min(line_count, len(dev.source))))
        return dev

    def _read_test_sets(self) -> dict[str, EvaluationSet]:
        tests = {}
        for test, files in self.settings.get_tests(self._options).items():
            key = f"test.{test}" if self._options.test is None else f"{self._key}.test.{test}"
            with self.errors.collect(key):
                check_name(test)
            if test_set := self._read_evaluation_set(files, key, test=test):
                tests[test] = test_set
                if not test_set.references:
                    log.info("%s has no reference, so it is translated but not scored", test)
        return tests

    def _read_evaluation_set(self, patterns: Files, key: str, **names: str) -> EvaluationSet | None:
        decodes = not all(system.translations for system in self.settings.system.values())
        with self.errors.collect(key):
            if not patterns:
                raise SettingsError("give [source, reference, …], or one file with both sides")
            if files := self._find_files(patterns, key, names):
                if len(files) == 1:
                    source, *references = self._read_single_file(files[0])
                else:
                    source, *references = _read_test_files(files, self.settings.encoding)
                reject_long_sentences(source, files[0])
                for reference in references or [Text.from_sentences([])]:
                    self._check_direction(source, reference, "a reference")
                if self._training and (decodes or self.settings.baseline.symmetrization != ()):
                    _check_tokenization(source, self._training.source, files[0])
                return EvaluationSet(source, references)
        return None

    def _read_single_file(self, path: Path) -> list[Text]:
        """Return both sides of `path`, or only a source if most lines have no separator."""
        try:
            bitext = _select_surface(self._read_bitext([path]), [path])
        except FormatError:
            with suppress(FormatError):
                lines = list(filter(None, map(str.strip, read_lines(path, self.settings.encoding))))
                if 2 * sum("|||" in line or "\t" in line for line in lines) < max(len(lines), 1):
                    return _read_test_files([path], self.settings.encoding)
            raise
        return [bitext.source, bitext.target]

    def _check_direction(self, source: Text, target: Text, name: str) -> None:
        """Raise if `source` or `target` is in the language of the training text's other side."""
        if training := self._training:
            words = training.source.vocabulary.ids, training.target.vocabulary.ids
            check_direction(source, target, *words, name)
            if compute_coverage(source, words[1]) > compute_coverage(source, words[0]) + 0.25:
                raise FormatError("the source text is in the training text's target language")

    def _find_files(self, patterns: Files, key: str, names: dict[str, str]) -> list[Path]:
        """Return the files that `patterns` name, or none if any is missing."""
        files = []
        for pattern in patterns:
            with self.errors.collect(key):
                files.append(self.paths.find(pattern, corpus=self.name, **names))
        return files if len(files) == len(patterns) else []

    def _read_bitext(self, files: list[Path]) -> Bitext:
        codes, target = self._options.languages, files[1] if files[1:] else None
        languages = (codes[0], codes[-1]) if codes else None
        is_raw = [self.settings.has_raw_text] * 2
        return read_bitext(files[0], target, self.settings.encoding, 1, languages, is_raw)


def _read_test_files(files: list[Path], encoding: str | None) -> list[Text]:
    """Return the source and each reference. A file may hold several references."""
    read = make_reader(encoding)
    columns = [read(path, "ref" if index else "src") for index, path in enumerate(files)]
    count_common_lines(texts := list(chain(*columns)))
    for (name, text), *_ in columns:
        if not len(text.tokens):
            raise FormatError(f"{name} is empty")
    return [text.resized(min(len(each.text) for each in texts)) for _, text in texts]


def _check_tokenization(source: Text, training: Text, path: Path) -> None:
    """Raise if `source` is raw while `training` is tokenized, so that its words are unknown."""
    samples = (list(map(" ".join, islice(text, 2000))) for text in (source, training))
    rate, training_rate = map(get_attachment_rate, samples)
    is_raw = (rate or 0) > 0.9 and training_rate is not None and training_rate < 0.2
    if is_raw or (find_unspaced_tokens(source) and not find_unspaced_tokens(training)):
        raise FormatError(str(path), NOT_TOKENIZED)


def _select_surface(factored: Bitext, files: list[Path]) -> Bitext:
    source = select_factors(factored.source, [0], files[0])
    return Bitext(source, select_factors(factored.target, [0], files[-1]))


def _truncate_corpus(corpus: Corpus, size: int) -> Corpus:
    text, name = corpus.factored, corpus.name
    if size > len(text):
        raise SettingsError(f"{size} is more than the {len(text)} pairs of {format_excerpt(name)}")
    if corpus.gold and size < (gold_size := len(corpus.gold.sure)):
        raise SettingsError(f"{size} is fewer than the {gold_size} pairs with gold links")
    # Pruned, so that the vocabulary has no words of later lines.
    text = Bitext(*(side.resized(size).prune_vocabulary() for side in (text.source, text.target)))
    if not len(text.source.tokens) or not len(text.target.tokens):
        raise FormatError(f"the first {size} pairs are empty")
    if len(corpus.domain_sizes) > 1:
        raise SettingsError("sizes cannot go with a corpus of several domains")
    return replace(corpus, name=f"{name}-{size}", size_of=name, factored=text, domain_sizes=[size])


def find_test_overlap(corpus: Corpus, test: str) -> dict[str, Bools]:
    """Return a mask of the lines of `test` for each text that has some, counting a line once."""
    test_set, domain = corpus.tests[test], corpus.test_domains.get(test)
    dev = (domain and domain.dev) or corpus.dev
    masks = {"training": _match_pairs(test_set, corpus.bitext)}
    if domain and domain.adapt:
        masks["adaptation"] = _match_pairs(test_set, domain.adapt)
    if dev:
        masks["dev"] = _match_pairs(test_set, dev.to_bitext())
    if corpus.lm_text:
        masks["LM"] = _match_lines([[text] for text in test_set.references], [corpus.lm_text])
    is_seen = np.zeros(len(test_set.source), np.bool_)
    for mask in masks.values():
        mask &= ~is_seen
        is_seen |= mask
    return {origin: mask for origin, mask in masks.items() if mask.any()}


def drop_seen_lines(
    corpus: Corpus, systems: Mapping[str, Translations], overlap: dict[str, dict[str, Bools]]
) -> tuple[Corpus, dict[str, Translations]]:
    """Return `corpus` and `systems` without the lines in `overlap` and the test sets left empty."""
    lines = {t: np.flatnonzero(sum(masks.values()) == 0) for t, masks in overlap.items()}
    tests = {test: corpus.tests[test].select_lines(lines[test]) for test in lines}
    tests = {test: rest for test, rest in tests.items() if len(rest.source.tokens)}
    return replace(corpus, tests=tests), {
        name: {test: [run.take(lines[test]) for run in runs[test]] for test in tests}
        for name, runs in systems.items()
    }


def drop_seen_dev_pairs(corpus: Corpus) -> Corpus:
    """Drop the dev pairs that are in the training text, on which tuning would overfit.

    A dev set that is the whole training text is taken as intended, and kept.
    """
    if (dev := corpus.dev) is None or not corpus.tests:
        return corpus
    is_seen, is_blank = _match_pairs(dev, corpus.bitext), dev.source.lengths == 0
    seen_count, unseen_count = int(is_seen.sum()), int((~is_seen & ~is_blank).sum())
    if not seen_count:
        return corpus
    if not unseen_count and len(is_seen) >= len(corpus.bitext):
        return replace(corpus, dev_overlap=DevOverlap(seen_count, excluded=False))
    if unseen_count < min(seen_count, _MIN_DEV_PAIRS):
        raise FormatError(
            f"{seen_count} of the {len(is_seen)} dev pairs are in the training text of "
            f"{corpus.name}, which leaves too few to tune on; remove them from the training text"
        )
    dev = dev.select_lines(np.flatnonzero(~is_seen))
    return replace(corpus, dev=dev, dev_overlap=DevOverlap(seen_count, excluded=True))


def _match_pairs(test_set: EvaluationSet, bitext: Bitext) -> Bools:
    variants = [[test_set.source, reference] for reference in test_set.references]
    return _match_lines(variants, [bitext.source, bitext.target])


def _match_lines(variants: Sequence[Sequence[Text]], sides: Sequence[Text]) -> Bools:
    """Return for each line whether, in some variant, all its sides equal one line of `sides`."""
    hashes = np.concatenate([_hash_lines(variant[0]) for variant in variants])
    candidates = np.flatnonzero(np.isin(_hash_lines(sides[0]), hashes))
    keys = set(zip(*(_get_line_keys(side.take(candidates)) for side in sides), strict=True))
    rows = (zip(*map(_get_line_keys, variant), strict=True) for variant in variants)
    return np.any([[all(key) and key in keys for key in row] for row in rows], axis=0)


def _get_word_key(word: str) -> str:
    """Strip what differs between raw and prepared text: case, escapes and segmentation marks."""
    return unescape_characters(word).casefold().replace("@", "").replace("▁", "")


def _get_line_keys(text: Text) -> list[str]:
    return ["".join(map(_get_word_key, words)) for words in text]


def _hash_lines(text: Text) -> Int64s:
    """Sum over characters, so that equal line keys give equal hashes under any tokenization."""
    keys = map(_get_word_key, text.vocabulary.words)
    word_hashes = np.array([sum(ord(letter) ** 3 % 65521 for letter in key) for key in keys])
    return np.diff(to_offsets(word_hashes[text.tokens])[text.offsets])
