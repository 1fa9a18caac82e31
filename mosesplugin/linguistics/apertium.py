"""Tags, candidate translations and dictionary entries from an Apertium mode.

The mode's stages run once over a whole text. Their stream has units `^form/reading/reading$`
between blanks, with backslash escapes. For translation, each unit carries its index in a word-bound
blank, which the stages keep when they split, join or move units.
"""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import cache, lru_cache
from itertools import accumulate, chain
from pathlib import Path
from typing import IO, NamedTuple

from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.candidates import Candidates, Unit
from mosesplugin.formats.dictionary.freedict import Entry
from mosesplugin.linguistics import taggers
from mosesplugin.linguistics.annotation import Annotation, unescape
from mosesplugin.linguistics.tag_sets import Universal, classify_tag
from mosesplugin.linguistics.taggers import AnalysedSpan, Analysis
from mosesplugin.runtime.arrays import to_lengths, to_row_indices
from mosesplugin.runtime.errors import FormatError, SettingsError
from mosesplugin.runtime.progress import show_progress

Stage = list[str]

_RESERVED = re.compile(r"[\\^$/<>@\[\]{}]")
_ESCAPED = re.compile(r"\\(.)")
_UNIT = re.compile(r"\\.|(?:\[\[([^\]]*)\]\])?\^((?:[^\\$]|\\.)*)\$")
_FIELD = re.compile(r"(?:[^\\/]|\\.)+")
_WORD = re.compile(r"((?:[^\\<]|\\.)+)((?:<[^<>]*>)*)(#[^+<]*)?\+?")

_CLITIC = re.compile(r"(?:n't|'(?:t|s|d|m|re|ve|ll))", re.IGNORECASE)
# The analyser drops soft hyphens, and takes U+FFFF for the end of its input.
_UNREADABLE = re.compile("[\\s\x00-\x1f\xad\ufffe\uffff]")

_UNIT_INDEX = re.compile(r"t:u:(\d+)")
_MAX_GAP = 4
_PARTICLES = (Universal.ADV, Universal.ADP)
_BARRIERS = {Universal[name] for name in ("VERB", "AUX", "ADP", "CCONJ", "SCONJ", "PUNCT")}


class Mode(NamedTuple):
    """A mode's stages from the analyser to the tagger, and from there to lexical selection."""

    tagging: list[Stage]
    transfer: list[Stage]

    @property
    def analyser(self) -> list[Stage]:
        return self.tagging[:1]

    @property
    def bilingual(self) -> list[Stage]:
        return [stage for stage in self.transfer if _is_bilingual(stage)][:1]


def find_mode(name: str) -> Path | None:
    """Return the file of the installed mode `name`, such as eng-spa, or of a .mode path."""
    if name.endswith(".mode"):
        return Path(name) if Path(name).is_file() else None
    directories = [os.environ.get("APERTIUM_DATADIR")]
    if program := shutil.which("apertium"):
        directories.append(str(Path(program).resolve().parents[1] / "share" / "apertium"))
    paths = (Path(directory, "modes", f"{name}.mode") for directory in directories if directory)
    return next((path for path in paths if path.is_file()), None)


def find_reverse_mode(name: str) -> str | None:
    """Return the name of the mode in the opposite direction, if it is installed."""
    source, _, target = name.partition("-")
    reverse = f"{target.partition('_')[0]}-{source}"
    return reverse if find_mode(reverse) else None


def load_mode(name: str) -> Mode:
    path = find_mode(name)
    if path is None:
        pair = "-".join(sorted(Path(name).stem.partition("_")[0].split("-")))
        raise SettingsError(
            f"the Apertium mode {name} is not installed ('apertium -l' lists those that are); "
            f"on Debian and Ubuntu run: apt-get install apertium apertium-{pair}"
        )
    stages = _parse_mode_file(path)
    programs = [Path(stage[0]).name for stage in stages]
    if "apertium-tagger" not in programs:
        raise FormatError(f"{path} has no apertium-tagger stage, which is needed")
    tagger = programs.index("apertium-tagger")
    stages[tagger].insert(1, "-p")  # Keep the surface forms.
    mode = Mode(stages[: tagger + 1], _select_transfer_stages(stages[tagger + 1 :]))
    for program, *_ in mode.tagging + mode.transfer:
        if shutil.which(program) is None:
            raise SettingsError(f"{name} needs {program}; run: apt-get install apertium-all-dev")
    return mode


def run_stages(stages: list[Stage], sentences: list[str]) -> list[str]:
    """Return the output of the pipeline `stages` for each sentence. NULs separate the sentences."""
    with ExitStack() as stack:
        input_file, errors = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(2))
        input_file.write("".join(f"{sentence}\n\0" for sentence in sentences).encode())
        input_file.seek(0)
        stream: IO[bytes] = input_file
        processes = []
        for program, *arguments in stages:
            command = [program, "-z", *arguments]
            process = subprocess.Popen(command, stdin=stream, stdout=subprocess.PIPE, stderr=errors)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
            stream.close()
            assert process.stdout is not None
            stream = process.stdout
        results = stream.read().decode(errors="replace").split("\0")
        failed = [stages[index][0] for index, process in enumerate(processes) if process.wait()]
        if failed or len(results) <= len(sentences):
            errors.seek(0)
            raise FormatError(
                f"Apertium ({', '.join(failed) or stages[-1][0]}) stopped after "
                f"{len(results) - 1} of {len(sentences)} sentences: "
                f"{errors.read()[-500:].decode(errors='replace').strip()}"
            )
    return results[: len(sentences)]


def _parse_mode_file(path: Path) -> list[Stage]:
    """Return the stages of the shell pipeline at `path`, without the optional flags $1 and $2."""
    stages: list[Stage] = [[]]
    try:
        words = shlex.split(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise FormatError(f"{path} is no Apertium mode: {error}") from None
    for word in words:
        if word == "|":
            stages.append([])
        elif word not in ("$1", "$2"):
            stages[-1].append(word)
    return [stage for stage in stages if stage]


def _is_bilingual(stage: Stage) -> bool:
    return Path(stage[0]).name == "lt-proc" and "-b" in stage


def _select_transfer_stages(stages: list[Stage]) -> list[Stage]:
    for index, stage in enumerate(stages):
        if _is_bilingual(stage):
            stop = index + 1
            while stop < len(stages) and Path(stages[stop][0]).name in ("lrx-proc", "cg-proc"):
                stop += 1
            return stages[:stop]
        if Path(stage[0]).name == "apertium-transfer" and stage[-1].endswith(".autobil.bin"):
            # Older pairs look words up inside their first transfer stage.
            return [*stages[:index], ["lt-proc", "-b", stage[-1]]]
    return []


class Word(NamedTuple):
    """`lemma` may be several words, and `queue` holds those after the one that inflects."""

    lemma: str
    queue: str
    tags: tuple[str, ...]

    @property
    def full_lemma(self) -> str:
        return f"{self.lemma} {self.queue}".strip()

    @property
    def reading(self) -> str:
        """The word as the bilingual dictionary takes it: `take# care<vblex><inf>`."""
        lemma = f"{self.lemma}# {self.queue}" if self.queue else self.lemma
        return _escape(lemma) + "".join(f"<{tag}>" for tag in self.tags)


def _escape(text: str) -> str:
    return _RESERVED.sub(r"\\\g<0>", text)


def _unescape(text: str) -> str:
    return _ESCAPED.sub(r"\1", text) if "\\" in text else text


def _parse_units(sentence: str) -> list[tuple[str, str]]:
    """Return each unit's word-bound blank, `[[…]]`, and its content."""
    return [unit for unit in _UNIT.findall(sentence) if unit[1]]


def _split_fields(unit: str) -> list[str]:
    return _FIELD.findall(unit)


@lru_cache(1 << 16)
def _parse_reading(reading: str) -> tuple[Word, ...]:
    """Return the words of a `reading` such as `de<pr>+el<det>`, `take<vblex># care` or `take#
    care<vblex>`. An unknown word, `*word`, has no tags."""
    words = []
    for head, tags, after in _WORD.findall(reading):
        lemma, _, queue = (head + after).partition("# ")
        lemma = lemma if tags else lemma.removeprefix("*")
        tag_list = re.findall("<([^>]*)>", tags)
        words.append(Word(_unescape(lemma), _unescape(queue), tuple(tag_list)))
    return tuple(words)


class TaggedUnit(NamedTuple):
    """A unit: its tokens, its characters among the joined tokens, and the tagger's choice."""

    positions: range
    start: int
    stop: int
    reading: str


class TaggedText(NamedTuple):
    words: Text
    sentences: list[list[TaggedUnit]]

    def to_annotation(self) -> Annotation:
        analyses = (
            # The classes only select head spans; the tags give the final ones.
            Analysis(lemma, tag, -1)
            for tokens, units in zip(
                self.words.map_words(_clean_token), self.sentences, strict=True
            )
            for lemma, tag, _ in taggers.project_analyses(
                tokens, _get_analysed_spans(tokens, units)
            )
        )
        return taggers.annotate_from_analyses(self.words, analyses)


def tag_text(words: Text, mode: Mode) -> TaggedText:
    readable = words.map_words(_clean_token)
    escaped = readable.map_words(lambda word: " " * (not _CLITIC.fullmatch(word)) + _escape(word))
    with show_progress("tagging with Apertium"):
        results = run_stages(mode.tagging, ["".join(tokens) for tokens in escaped])
        return TaggedText(words, list(map(_locate_units, readable, results)))


@cache
def _classify_tag(tag: str) -> int:
    return classify_tag(tag, "apertium")


def _clean_token(word: str) -> str:
    """Return `word` without Moses' escapes and the characters that the analyser cannot read."""
    return _UNREADABLE.sub("", unescape(word)) or "_"


def _locate_units(tokens: list[str], result: str) -> list[TaggedUnit]:
    joined, stops = "".join(tokens), list(accumulate(map(len, tokens)))
    units, stop = [], 0
    for _, unit in _parse_units(result):
        form, reading = _parse_tagged_unit(unit)
        start = joined.find(form, stop)
        if form and start >= 0:
            stop = start + len(form)
            positions = range(bisect_right(stops, start), bisect_right(stops, stop - 1) + 1)
            units.append(TaggedUnit(positions, start, stop, reading))
    return units


@cache
def _parse_tagged_unit(unit: str) -> tuple[str, str]:
    fields = _split_fields(unit)
    return _unescape(fields[0]).replace(" ", ""), fields[-1]


def _get_analysed_spans(tokens: list[str], units: list[TaggedUnit]) -> list[AnalysedSpan]:
    """A unit with as many words as tokens gives a span for each, and otherwise one for its
    first."""
    starts, spans = [0, *accumulate(map(len, tokens))], []
    for positions, start, stop, reading in units:
        first_analysis, analyses = _analyse_reading(reading)
        if len(analyses) == len(positions) > 1:
            for position, analysis in zip(positions, analyses, strict=True):
                bounds = max(starts[position], start), min(starts[position + 1], stop)
                spans.append(AnalysedSpan(*bounds, analysis))
        else:
            spans.append(AnalysedSpan(start, stop, first_analysis))
    return spans


@cache
def _analyse_reading(reading: str) -> tuple[Analysis, list[Analysis]]:
    """Return the analysis of the first word of `reading`, and those of all its words."""
    analyses = []
    for lemma, queue, tags in _parse_reading(reading):
        tag = tags[0] if tags else "unknown"
        cased = lemma if tag in ("np", "unknown") else lemma.lower()
        analyses += [Analysis(word, tag, _classify_tag(tag)) for word in cased.split()]
        tag = "part" if _classify_tag(tag) == Universal.VERB else tag
        analyses += [Analysis(word, tag, _classify_tag(tag)) for word in queue.split()]
    return analyses[0], analyses


def generate_candidates(tagged: TaggedText, mode: Mode) -> Candidates:
    if not mode.bilingual:
        raise SettingsError("the mode has no bilingual dictionary; name a pair, as eng-spa")
    with show_progress("translating with Apertium"):
        numbered = [
            " ".join(f"[[t:u:{index}]]^{unit.reading}$" for index, unit in enumerate(units))
            for units in tagged.sentences
        ]
        results = run_stages(mode.transfer, numbered)
        separated = _translate_separated_verbs(tagged.sentences, mode)
        units = map(_iter_candidate_units, tagged.sentences, results)
        return Candidates.from_units([*a, *b] for a, b in zip(units, separated, strict=True))


def _iter_candidate_units(tagged: list[TaggedUnit], result: str) -> Iterator[Unit]:
    """Yield the translated units of `result`. Words that share their tokens (`del`, `age-old`) form
    one unit, translated by their first translations in sequence and then by each alone.
    """
    by_positions: dict[tuple[int, ...], list[tuple[str, ...]]] = {}
    for blank, unit in _parse_units(result):
        positions = set(chain(*(tagged[int(n)].positions for n in _UNIT_INDEX.findall(blank))))
        if positions and (translations := _parse_translations(unit)):
            by_positions.setdefault(tuple(sorted(positions)), []).append(translations)
    for covered, words in by_positions.items():
        if len(words) > 1:
            together = " ".join(translations[0] for translations in words)
            words = [tuple(dict.fromkeys(chain([together], *words)))]
        yield Unit(covered, words[0])


@cache
def _parse_translations(unit: str) -> tuple[str, ...]:
    """Return the known translations. `*` and `@` mark gaps of the analyser and the dictionary."""
    known = (field for field in _split_fields(unit)[1:] if field[0] not in "*@<")
    phrases = (" ".join(word.full_lemma for word in _parse_reading(field)) for field in known)
    return tuple(dict.fromkeys(phrases))


def _attach_particle(verb: Word, particle: str) -> Word:
    """Return `verb` and `particle` in the form in which dictionaries list a separable verb."""
    return Word(verb.lemma.lower(), particle.lower(), (verb.tags[0], "sep", "inf"))


def _translate_separated_verbs(sentences: list[list[TaggedUnit]], mode: Mode) -> list[list[Unit]]:
    """Return each sentence's units like `take it out`, which dictionaries list as `take# out`.

    An object may precede the particle if the entry is marked <sep>. Lookup consumes that tag if so,
    and otherwise copies it to the translation.
    """
    verbs = [list(_iter_particle_verbs(units)) for units in sentences]
    queries = sorted({query for row in verbs for _, query, _ in row})
    results = run_stages(mode.bilingual, [f"^{query}$" for query in queries])
    answers = dict(zip(queries, (_parse_units(result)[0][1] for result in results), strict=True))
    return [
        [
            Unit(positions, _parse_translations(answers[query]))
            for positions, query, has_object in row
            if not has_object or "<sep>" not in _split_fields(answers[query])[-1]
        ]
        for row in verbs
    ]


def _iter_particle_verbs(units: list[TaggedUnit]) -> Iterator[tuple[tuple[int, ...], str, bool]]:
    """Yield their positions, a reading to look up, and whether more than adverbs intervene."""
    words = [_parse_reading(unit.reading)[0] for unit in units]
    classes = [_classify_tag(word.tags[0]) if word.tags else Universal.X for word in words]
    for first, verb in enumerate(words):
        if classes[first] != Universal.VERB or verb.queue:
            continue
        has_object = False
        for last in range(first + 1, min(first + _MAX_GAP + 2, len(units))):
            if classes[last] in _PARTICLES:
                positions = tuple(sorted({*units[first].positions, *units[last].positions}))
                yield positions, _attach_particle(verb, words[last].lemma).reading, has_object
            if classes[last] in _BARRIERS:
                break
            has_object |= classes[last] != Universal.ADV


def extract_translator_entries(bitext: Bitext, candidates: Candidates, name: str) -> list[Entry]:
    """Return the lemma pairs of the mode `name` for the source's words and multi-word units.

    A compiled dictionary cannot be listed, so words are looked up, without the tagger and lexical
    selection. The reverse mode, if installed, adds the entries of target words and translations.
    """
    with show_progress("reading Apertium's dictionary"):
        sources = map(_clean_token, bitext.source.vocabulary.words)
        phrases = chain(sources, _iter_multiword_phrases(bitext, candidates))
        entries = _lookup_entries(phrases, load_mode(name))
        if reverse := find_reverse_mode(name):
            targets = [*map(_clean_token, bitext.target.vocabulary.words)]
            targets += [translation for _, translation in entries]
            reverse_entries = _lookup_entries(targets, load_mode(reverse))
            entries |= {(source, target) for target, source in reverse_entries}
    return sorted(entries)


def _lookup_entries(phrases: Iterable[str], mode: Mode) -> set[Entry]:
    """Return (lemma, translation) for every reading of the `phrases`."""
    if not mode.bilingual:
        return set()
    analysed = run_stages(mode.analyser, list(map(_escape, sorted(set(phrases)))))
    queries = sorted({word for result in analysed for word in _iter_readings(result)})
    answers = run_stages(mode.bilingual, [f"^{word.reading}$" for word in queries])
    return {
        (word.full_lemma, translation)
        for word, answer in zip(queries, answers, strict=True)
        for _, unit in _parse_units(answer)
        for translation in _parse_translations(unit)
    }


def _iter_readings(analysed: str) -> Iterator[Word]:
    """Yield the words of one `analysed` phrase. The analyser takes `took out` for two words, though
    the dictionary may list `take# out`, so a verb and one more word are also read together.
    """
    units = [_split_fields(unit) for _, unit in _parse_units(analysed)]
    for index, (_, *readings) in enumerate(units):
        for word in (word for reading in readings for word in _parse_reading(reading)):
            if word.tags:
                yield word
                if index == 0 and len(units) == 2 and _classify_tag(word.tags[0]) == Universal.VERB:
                    yield _attach_particle(word, _unescape(units[1][0]))


def _iter_multiword_phrases(bitext: Bitext, candidates: Candidates) -> Iterator[str]:
    """Yield the words of each multi-word unit, without the tokens between them."""
    text, sentences = bitext.source, to_row_indices(candidates.offsets)
    for unit in (to_lengths(candidates.position_offsets) > 1).nonzero()[0]:
        positions = candidates.positions[slice(*candidates.position_offsets[unit : unit + 2])]
        words = text.get_ids(sentences[unit])[positions].tolist()
        yield " ".join(_clean_token(text.vocabulary[word]) for word in words)
