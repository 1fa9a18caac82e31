"""The fraction of articles in installed FreeDict dictionaries that give clean entries.

    apt-get install dict-freedict-jpn-eng dict-freedict-fin-eng …

An article is clean if it gives an entry and no entry has a defect. The tests for defects share no
rule with the reader: they use the index, Unicode's scripts, and the dictionary's own headwords as a
word list of its source language.
"""

import base64
import gzip
import random
import unicodedata
from collections import Counter, defaultdict
from pathlib import Path

import regex

from mosesplugin.formats.dictionary.freedict import parse_article
from tools.common import create_parser

_DIRECTORY = Path("/usr/share/dictd")
_SCRIPTS = {
    "ara": r"\p{Arabic}",
    "ell": r"\p{Greek}",
    "hin": r"\p{Devanagari}",
    "jpn": r"[\p{Han}\p{Hiragana}\p{Katakana}]",
    **dict.fromkeys(["bul", "mkd", "rus", "srp"], r"\p{Cyrillic}"),
}
_RESIDUE = {
    "markup": r"[<>\[\]{}()|~]|\w#\w",
    "a pronunciation": r"[ˈˌːɐɑɒɔəɛɪʃʊʌʒ]|(^| )/\S|/ ?/",
    "a sense number": r"^(\d+|[IV]+)\.( |$)| \d\.$",
    "a label": r"(?i)\b(note|see|synonyms?):|futsuumeishi|kana alone|yojijukugo|mimetic word"
    r"|\w(?<=archaism.|colloquialism.|obscure term.)",
    "a placeholder": r"\b(sth|sb|etw|jm?dm|jm?dn)\.",
    "several sentences": r"\p{Ll}{4}\. \p{L}",
}
_MAX_EXTRA_WORDS = 12


def _split_words(text: str) -> list[str]:
    return regex.findall(r"[\p{L}\p{N}]+", regex.sub(r"\p{M}|['’]", "", text.lower()))


def _is_subsequence(part: str, text: str) -> bool:
    """Whether all letters of `part` occur in `text`, in order."""
    letters = iter("".join(_split_words(text)))
    return all(letter in letters for letter in "".join(_split_words(part)))


def find_defect(
    headword: str, gloss: str, keys: list[str], target: str, known: set[str]
) -> str | None:
    for name, pattern in _RESIDUE.items():
        if regex.search(pattern, headword) or regex.search(pattern, gloss):
            return name
    if not any(_is_subsequence(headword, key) for key in keys):
        return "a headword that the index lacks"
    words = _split_words(gloss)
    in_script = regex.search(
        _SCRIPTS.get(target, r"\p{Latin}"), unicodedata.normalize("NFKC", gloss)
    )
    # Acronyms, names and numbers are often left as they are.
    if not in_script and (len(words) > 2 or not regex.fullmatch(r"[\p{Latin}\P{L}]+", gloss)):
        return "another script"
    if len(words) > _MAX_EXTRA_WORDS + len(_split_words(headword)):
        return "a whole definition"
    new = [word for word in words if word not in _split_words(headword) and len(word) > 2]
    if len(new) > 2 and sum(word in known for word in new) > 0.8 * len(new):
        return "words of the source language"
    return None


def _decode_number(digits: str) -> int:
    return int.from_bytes(base64.b64decode(digits.rjust(8, "A")))


def check_dictionary(pair: str, articles: int, seed: int, show: int) -> float:
    """Print the figures for the dictionary `pair`, and return its fraction of clean articles."""
    body = gzip.decompress((_DIRECTORY / f"freedict-{pair}.dict.dz").read_bytes())
    keys = defaultdict(list)
    for line in (_DIRECTORY / f"freedict-{pair}.index").read_text("utf-8").split("\n")[:-1]:
        key, start, size = line.split("\t")[:3]
        if not key.replace("-", "").startswith("00database"):
            keys[start, size].append(key)
    known = {key for listed in keys.values() for key in listed}
    sample = random.Random(seed).sample(list(keys), min(articles, len(keys)))
    source, target = pair.split("-")
    outcomes = Counter[str | None]()
    for start, size in sample:
        article = body[
            _decode_number(start) : _decode_number(start) + _decode_number(size)
        ].decode()
        entries = parse_article(article, keys[start, size], (source, target))
        defects = (
            (find_defect(*entry, keys[start, size], target, known), entry) for entry in entries
        )
        defect, entry = next((x for x in defects if x[0]), (None if entries else "no entry", None))
        outcomes[defect] += 1
        if defect and outcomes[defect] <= show:
            print(f"    {defect}: {entry or article[-200:]!r}")
    fraction = outcomes.pop(None, 0) / len(sample)
    listed = ", ".join(f"{name} {count}" for name, count in outcomes.most_common())
    print(f"{pair}: {fraction:.1%} of {len(sample)} articles are clean; {listed or 'no defect'}")
    return fraction


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("pairs", nargs="*", help="default: all that are installed")
    parser.add_argument("--articles", type=int, default=2000, help="to sample from each")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--show", type=int, default=0, help="examples of each type of defect")
    arguments = parser.parse_args()
    installed = sorted(
        path.stem[len("freedict-") :] for path in _DIRECTORY.glob("freedict-*.index")
    )
    pairs = arguments.pairs or installed
    if not pairs:
        parser.error("no dictionary is installed")
    fractions = [
        check_dictionary(pair, arguments.articles, arguments.seed, arguments.show) for pair in pairs
    ]
    print(f"{sum(value >= 0.95 for value in fractions)} of {len(fractions)} dictionaries reach 95%")
