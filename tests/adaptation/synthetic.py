"""A phrase table of a synthetic language, whose rules determine unknown words' translations."""

import random

from mosesplugin.adaptation.oov.known_words import KnownWord, KnownWords

CYRILLIC = str.maketrans("bdglmnprtaeiou", "бдглмнпртаеиоу")


def make_stems(count, seed, consonants="bdglmnprt"):
    choose = random.Random(seed).choice
    made = ("".join(choose(consonants) + choose("aeiou") for _ in range(3)) for _ in range(count))
    return list(dict.fromkeys(made))


def make_word_pairs():
    """Nouns have unrelated translations, plurals in -n for -s, and compounds with a linking s.
    Learned words end in -zione for -tion, and names stay."""
    nouns = dict(zip(make_stems(260, 1), make_stems(280, 2, "fhkswy"), strict=False))
    listed = list(nouns.items())
    pairs = nouns | {f"{noun}n": f"{target}s" for noun, target in listed[10:]}
    for (one, first), (other, second) in zip(listed[10:130], listed[130:], strict=False):
        pairs[f"{one}s{other}"] = f"{first} {second}"
    pairs |= {f"{stem}zione": f"{stem}tion" for stem in make_stems(150, 3)}
    pairs |= {f"{name}ck": f"{name}ck" for name in make_stems(80, 4, "fhkswy")}
    return listed[:10], pairs


def make_known_words(pairs, counts=None):
    return KnownWords(
        {word: KnownWord({one: 1.0}, (counts or {}).get(word, 1)) for word, one in pairs.items()}
    )


def write_model(directory, entries, more=""):
    """A moses.ini with one phrase table and one reordering table, from (source, target) pairs."""
    entries = sorted(f"{source} ||| {target} ||| " for source, target in entries)
    for name, rest in ("pt", "0.5 0.4 0.3 0.2 ||| 0-0 ||| 2 2 1 ||| |||"), ("ro", "0.6 0.2 0.2"):
        (directory / name).write_text("".join(f"{entry}{rest}\n" for entry in entries), "utf-8")
    (directory / "moses.ini").write_text(
        f"""[input-factors]
0
[mapping]
0 T 0
[distortion-limit]
6
[feature]
UnknownWordPenalty
WordPenalty
PhraseDictionaryMemory name=TM num-features=4 path={directory}/pt input-factor=0 output-factor=0
LexicalReordering name=RO num-features=3 type=wbe-msd-backward-fe-allff \
input-factor=0 output-factor=0 path={directory}/ro
{more}
[weight]
UnknownWordPenalty0= 1
WordPenalty0= 0
TM= 0.2 0.2 0.2 0.2
RO= 0.3 0.3 0.3
"""
    )
    return directory / "moses.ini"
