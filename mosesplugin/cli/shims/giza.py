"""The shims for GIZA++ and mgiza: one direction's A3 file and tables, from a .snt file and two
vocabularies.

The command line is an optional configuration file followed by `-name value` pairs. A name may have
any case and punctuation, and may be any unique abbreviation. The tables below have the names in
lower case and without punctuation.
"""

import glob
import os
import re
import time
from collections.abc import Sequence
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

from mosesplugin.align.aligner import align
from mosesplugin.align.statistics.link_counts import count_word_pairs
from mosesplugin.cli.shims import shared_alignment as shared
from mosesplugin.cli.shims.settings import ShimSettings, log_call, read_settings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.links.a3 import write_a3
from mosesplugin.formats.moses.giza import (
    read_sentences,
    read_vocabulary,
    write_translation_table,
    write_used_vocabulary,
)
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import read_lines, split_tokens
from mosesplugin.pipeline.cache_keys import compute_digest
from mosesplugin.runtime.errors import FormatError, SettingsError, format_excerpt
from mosesplugin.runtime.progress import log

_SYNONYMS = {
    "sourcevocabularyfile": "s",
    "targetvocabularyfile": "t",
    "corpusfile": "c",
    "testcorpusfile": "tc",
    "outputfileprefix": "o",
    "dictionary": "d",
    "logfile": "l",
    "nofiledumpsyn": "nodumps",
    "hmmiterations": "mh",
    "numberofiterationsforhmmalignmentmodel": "mh",
    "noiterations": "m1",
    **{f"model{n}iterations": f"m{n}" for n in range(1, 7)},
    **{f"noiterationsmodel{n}": f"m{n}" for n in range(1, 7)},
    "hmmdumpfrequency": "th",
    "model1dumpfrequency": "t1",
    "model2dumpfrequency": "t2",
}

_USED = {
    "s",
    "t",
    "c",
    "tc",
    "o",
    "outputpath",
    "ncpus",
    "nodumps",
    "onlyaldumps",
    "coocurrencefile",
}

# These tune GIZA++'s own models, or its log.
_TUNING = {
    *(f"m{model}" for model in "123456h"),
    *(f"t{model}" for model in ("1", "2", "2to3", "3", "345", "h")),
    *(f"{name}dumpfrequency" for name in ("model3", "model345", "transfer")),
    *(f"model{model}smoothfactor" for model in ("23", "4", "5")),
    *(f"{name}cutoff" for name in ("count", "countincrease", "prob", "pegged")),
    *("countcutoffal", "countincreasecutoffal", "mincountincrease", "probsmooth"),
    *("p0", "m5p0", "nsmooth", "nsmoothgeneral", "maxfertility", "ml", "maxsentencelength"),
    *("p", "pegging", "dopeggingyn", "depm4", "depm5", "deficientdistortionforemptyword"),
    *("emalsmooth", "emsmoothhmm", "emprobforempty", "emalignmentdependencies"),
    *("compactadtable", "adbackoff", "manlexfactor1", "manlexfactor2", "manlexmaxmultiplicity"),
    *("sourcevocabularyclasses", "targetvocabularyclasses"),
    *("l", "log", "v", "verbose", "verbosesentence"),
}

# These request other input or output, unless they are 0.
_UNSUPPORTED = {
    *("d", "compactalignmentformat", "nbestalignments", "restart", "readtableprefix"),
    *("dumpcount", "dumpcountusingwordstring", "countoutputprefix"),
    *(f"previous{table}" for table in ("t", "a", "d", "n", "d4", "d42", "p0", "hmm")),
    *(f"{table}file" for table in ("t", "a", "d", "n", "p0")),
}

_KNOWN = {*_SYNONYMS, *_USED, *_TUNING, *_UNSUPPORTED}


_USAGE = "expected [CONFIG] -s SOURCE.vcb -t TARGET.vcb -c CORPUS.snt, and other -name value pairs"
# GIZA++'s default iteration count for each model, from the last model to the first.
_ITERATIONS = {"6": 0, "5": 0, "4": 5, "3": 5, "h": 5, "2": 0, "1": 5}
_BOOLEANS = {"yes": "1", "true": "1", "no": "0", "false": "0"}
_HINTS = {
    "d": "; name the dictionary in the settings file, as dictionaries = […]",
    "restart": "; align new text with -tc, or with 'mosesplugin align --model'",
}

# The parameters that decide which files are read and written.
_EFFECTIVE = [name for name in _KNOWN if _SYNONYMS.get(name, name) not in _TUNING]
_FINAL_TABLES = "ti.final", "actual.ti.final", "trn.src.vcb", "trn.trg.vcb"
_SYMMETRIC_RESOURCES = {"dictionaries", "resource_encoding"}


class _GizaOptions:
    """The parameters of one call, by their canonical names."""

    def __init__(self, argv: Sequence[str]) -> None:
        self._values: dict[str, str] = {}
        self._flags: dict[str, str] = {}
        name = None
        for index, argument in enumerate(argv):
            if re.match(r"--?[A-Za-z]", argument):
                name = _resolve_parameter(argument)
                self._flags[name], self._values[name] = argument, ""
            elif name is not None:
                self._values[name], name = argument, None
            elif index == 0:
                self._read_configuration(argument)
            else:
                raise SettingsError(f"{format_excerpt(argument)} belongs to no flag; {_USAGE}")

    def _read_configuration(self, path: str) -> None:
        """Read lines of `name value` or `NAME IN WORDS : value`. GIZA++ skips other lines too."""
        for number, line in enumerate(read_lines(path), 1):
            fields = split_tokens(line)
            end = fields.index(":") if ":" in fields else 1
            flag, values = " ".join(fields[:end]), [field for field in fields[end:] if field != ":"]
            if not values or flag.startswith(("//", "#")):
                continue
            cause = f"GIZA++ has no parameter {format_excerpt(flag)}"
            if (name := _resolve_parameter(flag)) in _KNOWN:
                self._flags[name], self._values[name] = flag, values[0]
            elif similar := get_close_matches(name, _EFFECTIVE, 1, cutoff=0.85):
                raise FormatError.at(path, number, f"{cause}; did you mean {similar[0]!r}?")
            else:
                log.warning("%s, line %d: %s", path, number, cause)

    def get(self, name: str) -> str | None:
        return self._values.get(name) or None

    def require(self, name: str) -> str:
        if not self._values.get(name):
            raise SettingsError(f"-{name} is missing; {_USAGE}")
        return self._values[name]

    def get_integer(self, name: str, default: int) -> int:
        """Return parameter `name` as an integer. A flag without a value is 1."""
        value = self._values.get(name, str(default)) or "1"
        value = _BOOLEANS.get(value.lower(), value)
        if not re.fullmatch(r"[0-9]{1,9}", value):
            raise SettingsError(
                f"{self._flags[name]} needs an integer, not {format_excerpt(value)}"
            )
        return int(value)

    @cached_property
    def prefix(self) -> str:
        """The prefix of the outputs. The default is the time, with year - 1900, and the user."""
        now, directory = time.localtime(), self.get("outputpath")
        default = f"{now.tm_year - 1900}{time.strftime('-%m-%d.%H%M%S', now)}"
        name = self.get("o") or f"{default}.{os.environ.get('USER', 'USER')}"
        return f"{directory}/{name}" if directory else name

    def get_final_model(self) -> str:
        return next((model for model in _ITERATIONS if self._get_iterations(model)), "1")

    def get_suffix(self, model: str) -> str:
        """Return the suffix of `model`'s files: its name and last iteration, as in A3.final."""
        if model in "3456":
            return "3.final"
        return f"{'hmm' if model == 'h' else model}.{self._get_iterations(model)}"

    def list_dumped_models(self) -> list[str]:
        """Return the models whose last translation table is requested."""
        early = [
            one for one in "12h" if self._get_iterations(one) and self.get_integer(f"t{one}", 0)
        ]
        return [] if self.get_integer("nodumps", 0) else sorted({*early, self.get_final_model()})

    def list_tuning_flags(self) -> list[str]:
        """Return the flags that only tune GIZA++'s models. Raise for any unsupported flag."""
        for name, flag in self._flags.items():
            is_off = name in _UNSUPPORTED and self._values[name] == "0"
            if name not in _USED | _TUNING and not is_off:
                raise SettingsError(f"{flag} is not supported{_HINTS.get(name, '')}")
        return [flag for name, flag in self._flags.items() if name in _TUNING]

    def _get_iterations(self, model: str) -> int:
        return self.get_integer(f"m{model}", _ITERATIONS[model])


def _resolve_parameter(flag: str) -> str:
    name = re.sub(r"[^a-z0-9]", "", flag.lower())
    matches = {_SYNONYMS.get(known, known) for known in _KNOWN if known.startswith(name)}
    return matches.pop() if name not in _KNOWN and len(matches) == 1 else _SYNONYMS.get(name, name)


def _list_table_files(options: _GizaOptions) -> list[Path]:
    """Return the translation tables and vocabularies that GIZA++ writes beside its alignment."""
    direct = [f"t{options.get_suffix(model)}" for model in options.list_dumped_models()]
    names = [*direct, *_FINAL_TABLES] if direct else []
    return [Path(f"{options.prefix}.{name}") for name in names]


def _write_tables(files: list[Path], words: Bitext, ids: Bitext, links: Links) -> None:
    """Write the relative frequencies of `links`. `ids` is the corpus `words` as word ids."""
    *direct, inverse, actual_inverse, source_vocabulary, target_vocabulary = files
    counts = count_word_pairs(ids, links)
    for path in direct:
        write_translation_table(path, counts.normalize(), "0")
    write_translation_table(inverse, counts.transpose().normalize(), "0")
    word_counts = count_word_pairs(words, links)
    write_translation_table(actual_inverse, word_counts.transpose().normalize(), "NULL")
    write_used_vocabulary(source_vocabulary, ids.source, words.source)
    write_used_vocabulary(target_vocabulary, ids.target, words.target)


def run_giza(argv: Sequence[str], directory: Path) -> None:
    _run_aligner("GIZA++", _GizaOptions(argv), "", directory)


def run_mgiza(argv: Sequence[str], directory: Path) -> None:
    """mgiza writes its alignment in parts for merge_alignment.py, except that of Model 2."""
    options = _GizaOptions(argv)
    part_suffix = "" if options.get_final_model() == "2" else ".part000"
    _run_aligner("mgiza", options, part_suffix, directory)


def _run_aligner(program: str, options: _GizaOptions, part_suffix: str, directory: Path) -> None:
    name, tables = f"A{options.get_suffix(options.get_final_model())}", _list_table_files(options)
    source, target, corpus = (options.require(flag) for flag in ("s", "t", "c"))
    corpora = {Path(f"{options.prefix}.{name}"): corpus}
    if test_corpus := options.get("tc"):
        corpora[Path(f"{options.prefix}.tst.{name}")] = test_corpus
    outputs = [Path(f"{path}{part_suffix}") for path in corpora]
    stale_files = {*corpora, *outputs, *tables}
    for path in corpora if program == "mgiza" else ():
        stale_files.update(path.parent.glob(f"{glob.escape(path.name)}.part[0-9]*"))
    check_paths([source, target, *corpora.values()], stale_files)
    # train-model.perl ignores the exit status, and would take an earlier run's file for a result.
    for path in filter(Path.is_file, stale_files):
        path.unlink()
    log_call(program, options.list_tuning_flags())

    settings = read_settings(directory)
    vocabularies = [read_vocabulary(path, settings.keys.encoding) for path in (source, target)]
    bitexts = [Bitext(*read_sentences(path, *vocabularies)) for path in corpora.values()]
    reverse = _is_reverse(bitexts[0], [source, target], settings)
    threads = shared.get_thread_limit(settings, options.get_integer("ncpus", 0))
    oriented = [bitext.swapped() if reverse else bitext for bitext in bitexts]
    alignments = _align_corpora(oriented, reverse, settings, threads)
    alignments = [links.swapped() for links in alignments] if reverse else alignments
    if tables:
        ids = read_sentences(corpus, *({number: number for number in one} for one in vocabularies))
        _write_tables(tables, bitexts[0], Bitext(*ids), alignments[0])
    for output, bitext, links in zip(outputs, bitexts, alignments, strict=True):
        write_a3(output, bitext, links)


def _align_corpora(
    bitexts: list[Bitext], reverse: bool, settings: ShimSettings, threads: int | None
) -> list[Links]:
    """Return the links of the training corpus and of any test corpus, which is not trained on."""
    if len(bitexts) == 1:
        return [shared.align_direction(bitexts[0], reverse, settings, threads).links]
    shared.require_saved_models("-tc", settings)
    trained = shared.train_aligner(bitexts[0], settings, threads)
    tested = align(bitexts[1], settings.align, threads=threads, model=trained.model)
    return [shared.split_directions(one)[reverse].links for one in (trained, tested)]


def _is_reverse(bitext: Bitext, vocabularies: list[str], settings: ShimSettings) -> bool:
    """Return whether the call's -t side is the aligner's source side.

    The calls for the two directions are symmetric, so without `source_language` only the digests of
    their texts can give both the same answer.
    """
    language = settings.keys.source_language
    if language is None:
        resources = settings.align.resources().get_overrides()
        if asymmetric_keys := sorted(resources.keys() - _SYMMETRIC_RESOURCES):
            raise SettingsError(
                f"{settings.path}: with {asymmetric_keys[0]}, give source_language too "
                "(train-model.perl's -f), since this call does not say which side is the source"
            )
        return compute_digest(bitext.source) > compute_digest(bitext.target)
    names = [Path(path).name for path in vocabularies]
    matches = [f".{name}".endswith(f".{language}.vcb") for name in names]
    if sum(matches) != 1:
        raise SettingsError(
            f"{settings.path}: source_language is {language!r}, so one vocabulary must be "
            f"{language}.vcb, but they are {' and '.join(names)}"
        )
    return matches[1]
