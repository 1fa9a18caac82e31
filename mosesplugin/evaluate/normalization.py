"""Making outputs and references comparable, for scoring and for tuning.

Subwords are joined and Moses' escapes are undone. If some texts are raw, the tokenized ones are
detokenized to match their spacing. Case and sacrebleu's tokenizer are chosen from the texts.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate

import regex

from mosesplugin.corpus.text import Text
from mosesplugin.evaluate.settings import ScoreSettings
from mosesplugin.linguistics.tokenization.moses import unescape_characters
from mosesplugin.linguistics.tokenization.reversible import UNSPACED
from mosesplugin.translate.metrics import join_subwords

Lines = Sequence[str]

# The spaces that Moses' detokenizer fails to remove.
_EXTRA_SPACE = regex.compile(
    r" (?=[।॥،؛؟۔።፣։。、，！？»]|n't\b)|(?<=«) |(?<=\w) (?=’)|(?<=\w ?’) (?=\w)|(?<=\b\w{1,2}') "
)
_UNIT = regex.compile(rf"(?P<word>[\w--[{UNSPACED}]]+)|(?P<unspaced>[{UNSPACED}])|\S", regex.V1)

# Python splits text at these too. To Moses and multi-bleu.perl they are part of a token.
OTHER_SPACE = re.compile(r"[^\S \t\n\r\f\v]")

_STOPS = ",。，、।،۔።፣։"
_DETACHED = regex.compile(rf"(?<!\S)[.{_STOPS}](?!\S)")
_ATTACHED = regex.compile(rf"[\p{{L}}\p{{M}}][{_STOPS}?!؟？！]")
_FINAL_STOP = regex.compile(r"[\p{L}\p{M}]{2}\.[\"”»)]?$")
_OTHER_DETACHED = regex.compile(r" ['’]|['’] |(?<!\S)[:;()\"“”«»](?!\S)")
_OTHER_ATTACHED = regex.compile(r"\w['’]\w|\p{L}[:;)\"”»](?!\S)|(?<!\S)[(\"“«]\w")
# Segmented Chinese, Japanese and Thai have 1.5 to 3.5 letters in a token.
_MAX_SEGMENTED_LENGTH = 5


def count_spacing(raw_lines: Lines) -> Counter[object]:
    """Return for each boundary context in `raw_lines` the count with a space minus that without."""
    spacing = Counter[object]()
    for line in raw_lines:
        for _, has_space, contexts in _find_boundaries(line):
            for context in contexts:
                spacing[context] += 1 if has_space else -1
    return spacing


def detokenize(lines: Lines, language: str, spacing: Counter[object]) -> list[str]:
    """Return `lines` without the spaces that tokenization added. The most specific context in
    `spacing` decides each one, and otherwise Moses' detokenizer for `language` does.
    """
    from sacremoses import MosesDetokenizer

    detokenizer = MosesDetokenizer(language)
    lines = [line.replace(" @-@ ", "-") for line in lines]
    boundaries = [list(_find_boundaries(line)) for line in lines]
    # In a context that the tokenizer does not split, as in "3,000", a space is original.
    unsplit = {c for row in boundaries for _, space, keys in row if not space for c in keys[2:]}
    results = []
    for line, row in zip(lines, boundaries, strict=True):
        words = _EXTRA_SPACE.sub("", detokenizer.detokenize(line.split(), unescape=False)).split()
        word_ends, characters = set(accumulate(map(len, words))), list(line)
        offsets = list(accumulate(not character.isspace() for character in line))
        for index, has_space, contexts in row:
            votes = (spacing[key] for key in contexts if key not in unsplit)
            default = 1 if offsets[index] in word_ends else -1
            if has_space and next(filter(None, votes), default) < 0:
                characters[index] = ""
        results.append("".join(characters))
    return results


def _find_boundaries(line: str) -> Iterator[tuple[int, bool, list[object]]]:
    """Yield the boundaries that are not between two words: the index of the character before the
    second unit, whether that is a space, and the contexts from the most specific to the least."""
    matches = list(_UNIT.finditer(line))
    units = ["", *(match[0].lower() for match in matches), ""]
    classes, sentence = list(map(_classify_unit, units)), "".join(units)
    for n in range(1, len(matches)):
        if matches[n - 1].lastgroup == matches[n].lastgroup == "word":
            continue
        index, wide, narrow = matches[n].start() - 1, slice(n - 1, n + 3), slice(n, n + 2)
        in_quotes = '"' in units[narrow] and units[: n + 1].count('"') % 2
        windows = units[wide], units[narrow], classes[wide], classes[narrow]
        contexts = [(sentence, n), *((in_quotes, *window) for window in windows)]
        yield index, line[index].isspace(), list(contexts)


@cache
def _classify_unit(unit: str) -> str:
    """Return the class of `unit`, or punctuation itself. Short words include the clitics."""
    group = (match := _UNIT.match(unit)) and match.lastgroup
    if group == "word":
        return "NUMBER" if unit.isdigit() else "WORD" if len(unit) > 2 else "SHORT"
    return group.upper() if group else unit


@dataclass(frozen=True)
class Normalization:
    """`lines` has each text as the metrics get it, and they apply `tokenizer` and `lowercase`.
    `is_unspaced` says that spaces do not delimit the words. `signature` extends sacrebleu's."""

    lines: dict[Text, Lines]
    tokenizer: str
    lowercase: bool
    is_unspaced: bool
    raw_references: list[Text]
    signature: str
    automatic_steps: list[str]


def choose_normalization(
    outputs: Sequence[Text], references: Sequence[Text], settings: ScoreSettings
) -> Normalization:
    """Return one normalization for all `outputs` and `references` of a test set."""
    texts, is_automatic = [*outputs, *references], not settings.verbatim
    lines: dict[Text, Lines] = {}
    notes, fields = dict[str, bool](), dict[str, bool]()
    for text in texts:
        lines[text], has_subwords = join_subwords(text)
        if has_subwords and is_automatic:
            notes["subwords are joined"] = fields["subwords:joined"] = True
        elif has_subwords:
            lines[text] = [unescape_characters(" ".join(words)) for words in text]
    if is_automatic and _has_space_mismatch(list(lines.values())):
        notes["a no-break space or other Unicode space counts as a space"] = True
        lines = {text: [" ".join(line.split()) for line in lines[text]] for text in texts}

    script_tokenizer = _choose_script_tokenizer([s for text in references for s in lines[text]])
    rates = _get_attachment_rates(lines, bool(script_tokenizer))
    # References that are only partly tokenized count as raw.
    raw_references = [text for text in references if rates[text] > 0.2]
    raw_texts = raw_references or [text for text in outputs if rates[text] > 0.5]
    raw_rate = min((rates[text] for text in raw_texts), default=1)
    if settings.detokenize or (is_automatic and raw_texts):
        tokenized = [text for text in texts if rates[text] < raw_rate / 2]
        examples = [line for text in raw_texts for line in lines[text]]
        spacing = count_spacing(examples) if tokenized else Counter()
        changed = {t: detokenize(lines[t], settings.detokenize or "en", spacing) for t in tokenized}
        is_changed = any(changed[text] != lines[text] for text in tokenized)
        notes["tokenized text is detokenized"] = is_changed and not settings.detokenize
        fields[f"detok:{settings.detokenize or 'auto'}"] = is_changed or bool(settings.detokenize)
        lines |= changed

    tokenizer, lowercase, is_unspaced = settings.tokenizer, settings.lowercase, False
    if is_automatic:
        is_unspaced = bool(script_tokenizer) and any(map(_is_unsegmented, lines.values()))
        default = script_tokenizer if is_unspaced else "13a" if raw_texts else None
        tokenizer = settings.tokenize or default or tokenizer
        lowercase |= any(
            _has_case_mismatch(lines[o], lines[r]) for o in outputs for r in references
        )
    notes[f"sacrebleu's {tokenizer} tokenizer splits the text"] = tokenizer != settings.tokenizer
    notes["case is ignored, since one side is lowercased"] = lowercase != settings.lowercase
    has_other_spaces = any(OTHER_SPACE.search(line) for text in texts for line in lines[text])
    fields["spaces:ascii"] = tokenizer == "none" and has_other_spaces
    signature = "".join(f"|{field}" for field in filter(fields.get, fields))
    steps = list(filter(notes.get, notes))
    return Normalization(lines, tokenizer, lowercase, is_unspaced, raw_references, signature, steps)


def get_attachment_rate(lines: Lines) -> float | None:
    """Return the fraction of stops and commas that touch a word, or None if there are none."""
    patterns = _DETACHED, _ATTACHED, _FINAL_STOP
    detached, attached, final = (sum(len(p.findall(s)) for s in lines) for p in patterns)
    # In tokenized text, a few lines may end in an abbreviation.
    attached += max(0, final - 2 * sum(line.endswith(" .") for line in lines))
    return attached / (attached + detached) if attached + detached else None


def _get_attachment_rates(lines: dict[Text, Lines], is_unspaced_script: bool) -> dict[Text, float]:
    """Return each text's attachment rate. Without stops and commas, other cues give 1 or 0."""
    rates = {text: get_attachment_rate(lines[text]) for text in lines}
    unknown = [text for text in lines if rates[text] is None]
    raw = [text for text in unknown if is_unspaced_script and _is_unsegmented(lines[text])]
    if not raw and len(unknown) == len(lines):
        raw = [text for text in lines if any(map(_OTHER_ATTACHED.search, lines[text]))]
        others = (line for text in lines if text not in raw for line in lines[text])
        raw = raw if any(map(_OTHER_DETACHED.search, others)) else []
    return {text: rates[text] or float(text in raw) for text in lines}


def _choose_script_tokenizer(lines: Lines) -> str | None:
    """Return sacrebleu's tokenizer if most words of `lines` are in a script without spaces."""
    text = "\n".join(lines)
    unspaced, han = (len(regex.findall(f"[{c}]", text)) for c in (UNSPACED, r"\p{Han}"))
    if not unspaced or unspaced <= len(regex.findall(rf"(?V1)[\p{{L}}--[{UNSPACED}]]+", text)):
        return None
    return "zh" if han > 0.95 * unspaced else "char"


def _is_unsegmented(lines: Lines) -> bool:
    runs = regex.findall(rf"(?V1)[[{UNSPACED}]&&[\p{{L}}\p{{M}}]][^ \n]*", "\n".join(lines))
    letter_count = sum(character.isalpha() for run in runs for character in run)
    is_long = letter_count > _MAX_SEGMENTED_LENGTH * len(runs)
    return is_long or (bool(runs) and not any(" " in line for line in lines))


def _has_case_mismatch(first: Lines, second: Lines) -> bool:
    """Return whether one text is lowercased while the other has capitals in many lines."""
    cased = [[s for s in lines if s != s.upper() or s != s.lower()] for lines in (first, second)]
    if not all(cased):
        return False
    low, high = sorted(sum(s != s.lower() for s in lines) / len(lines) for lines in cased)
    return high > max(0.1, 20 * low)


def _has_space_mismatch(texts: Sequence[Lines]) -> bool:
    """Return whether a token with a Unicode space is separate words in another of the `texts`."""
    for versions in zip(*texts, strict=False):
        tokens = (t for line in filter(OTHER_SPACE.search, versions) for t in line.split(" "))
        phrases = [" ".join(words) for token in tokens if len(words := token.split()) > 1]
        if any(phrase in line for phrase in phrases for line in versions):
            return True
    return False
