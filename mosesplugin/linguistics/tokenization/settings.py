"""The settings of tokenization, `prepare` and `retokenize`. Quick to import."""

import math
import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated

from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.registry import Registry
from mosesplugin.runtime.settings import Positive, Settings, require_one_of, require_range, setting

AUTO = "auto"
TRANSFORMS = Registry("transform", {})
TOKENIZERS = "orthographic", "moses", "unicode", "sacremoses"
ORTHOGRAPHIC, MOSES, UNICODE, SACREMOSES = TOKENIZERS

_Size = Annotated[int, require_range(1, math.inf)]

DEFAULT_RATIO = 9
_KEYS_BY_SIDE = "tokenize", "pieces", "transform", "preparation"


def _check_language_code(text: str) -> None:
    if not re.fullmatch("[a-z]{2,3}", text):
        raise SettingsError(f"expected a language code such as en, or none, not {text!r}")


def _check_language_or_auto(text: str) -> None:
    if text != AUTO:
        _check_language_code(text)


def _check_pattern(text: str) -> None:
    import regex

    try:
        regex.compile(text)
    except regex.error as error:
        raise SettingsError(f"{text!r} is no regular expression: {error}") from None


def _check_auto_or_file(text: str) -> None:
    if text != AUTO and not Path(text).exists():
        raise SettingsError(f"{text!r} is no file; expected {AUTO}, none, a size or a file")


@dataclass(frozen=True)
class TextSettings(Settings):
    """The steps from raw lines to tokens. The defaults leave a text as it is.

    Attributes:
        tokenize: For each side, a language code for Moses' tokenizer, or None.
        lowercase: Whether tokens are lowercased.
        escape: Whether the characters that Moses reserves are escaped as entities.
        pieces: For each side, how SentencePiece cuts words: "auto" or a vocabulary size to learn
            the pieces from the text, a model file, or None.
        tokenizer: The rules that `tokenize` follows. "moses" has those of tokenizer.perl.
            "unicode" also keeps combining marks and joiners with their letters. "orthographic",
            the default, also keeps a word's apostrophes in the languages that Moses lacks.
            "sacremoses" is that library's tokenizer.

    Example:
        >>> TextSettings(tokenize=["fr", "en"], lowercase=True).tokenize
        ('fr', 'en')
    """

    tokenize: tuple[Annotated[str, _check_language_code] | None, ...] = setting(
        (), "tokenize as Moses does, for languages such as: fr en", metavar="LANG", nargs="+"
    )
    lowercase: bool = setting(False, "lowercase the tokens")
    escape: bool = setting(False, "escape & | < > ' \" [ ] as Moses needs them")
    pieces: tuple[_Size | Annotated[str, _check_auto_or_file] | None, ...] = setting(
        (),
        f"cut words with SentencePiece: {AUTO} or a vocabulary size to learn the pieces from the "
        "corpus, or a .model file",
        metavar="HOW",
        nargs="+",
    )
    tokenizer: Annotated[str, require_one_of(TOKENIZERS)] | None = setting(
        None,
        f"the rules of --tokenize (default: {ORTHOGRAPHIC}, which cuts no word at an accent; "
        f"{MOSES} has exactly those of tokenizer.perl)",
    )

    def get_subword_model_path(self, side: int) -> str | None:
        value = self.pieces[side] if self.pieces else None
        return value if isinstance(value, str) and value != AUTO else None

    def get_subword_size(self, side: int) -> int | None:
        return value if isinstance(value := self.pieces[side], int) else None

    def should_learn_subwords(self, side: int) -> bool:
        return bool(self.pieces and self.pieces[side]) and not self.get_subword_model_path(side)

    def list_files(self) -> list[str]:
        return list(filter(None, map(self.get_subword_model_path, range(len(self.pieces)))))

    def check_sides(self, side_count: int, *saved_counts: int) -> None:
        """`saved_counts` are the numbers of files for `save_pieces` and `save_preparation`."""
        counts = {key: len(getattr(self, key, ())) for key in _KEYS_BY_SIDE}
        counts.update(zip(("save_pieces", "save_preparation"), saved_counts, strict=False))
        for name, count in counts.items():
            if count not in (0, side_count):
                cause = f"takes one value for each output: {side_count}, not {count}"
                raise SettingsError(Setting(name), f" {cause}; none skips a side")


@dataclass(frozen=True)
class PreparationSettings(TextSettings):
    """The steps of `TextSettings`, and those that only a saved preparation can repeat and invert.

    Attributes:
        tokenize: For each side, "auto" for a reversible tokenizer that is learned from the text, a
            language code for Moses' tokenizer, or None.
        truecase: Whether the first word of a sentence takes the case that it has elsewhere.
        protect: Regular expressions whose matches stay one token. "urls" stands for URLs and
            e-mail addresses, which "auto" always protects.
        transform: For each side, a name from `register_transform`, or None.
    """

    tokenize: tuple[Annotated[str, _check_language_or_auto] | None, ...] = setting(
        (),
        f"tokenize as Moses does, for languages such as: fr en; {AUTO} learns a reversible "
        "tokenizer from the text",
        metavar="LANG",
        nargs="+",
    )
    truecase: bool = setting(False, "give each sentence's first word the case it has elsewhere")
    protect: tuple[Annotated[str, _check_pattern], ...] = setting(
        (),
        "keep a regular expression's matches, or all urls, as one token; may be repeated",
        metavar="REGEX",
    )
    transform: tuple[str | None, ...] = setting(
        (), "first apply a plugin's transform to each line", metavar="NAME", nargs="+"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.truecase and self.lowercase:
            raise SettingsError(Setting("truecase"), " cannot go with ", Setting("lowercase"))
        if self.protect and not any(self.tokenize):
            raise SettingsError(Setting("protect"), " needs ", Setting("tokenize"))


@dataclass(frozen=True)
class PrepareSettings(PreparationSettings):
    """The steps of `PreparationSettings`, followed by the cleaning of clean-corpus-n.perl.

    Attributes:
        clean: The minimum and maximum token count of each side of a kept pair. By default, every
            pair is kept.
        ratio: With `clean`, the largest ratio of the two sides' lengths. The default is 9.
        keep_factors: Whether the lemmas and tags of XCES documents are written too.
        preparation: For each side, a file from `save_preparation`, which gives all its steps.

    Example:
        >>> PrepareSettings(tokenize=["fr", "en"], escape=True, clean=(1, 80)).clean
        (1, 80)
    """

    clean: tuple[Positive, Positive] | None = setting(
        None,
        "keep only the pairs with this many tokens on each side, such as: 1 80",
        metavar=("MIN", "MAX"),
    )
    ratio: Annotated[float, require_range(1, float("inf"))] | None = setting(
        None,
        f"also drop the pairs whose lengths have a larger ratio (default: {DEFAULT_RATIO})",
        metavar="R",
    )
    keep_factors: bool = setting(
        False, "write the lemmas and tags of XCES documents too, as word|lemma|tag"
    )
    preparation: tuple[str, ...] = setting(
        (), "the steps in a file from --save-preparation", metavar="FILE", nargs="+"
    )

    def list_files(self) -> list[str]:
        return [*super().list_files(), *self.preparation]

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in (field.name for field in fields(PreparationSettings)):
            if self.preparation and getattr(self, name):
                raise SettingsError(Setting("preparation"), " has all steps; omit ", Setting(name))
        if self.ratio and not self.clean:
            raise SettingsError(Setting("ratio"), " needs ", Setting("clean"))
        if self.clean and self.clean[0] > self.clean[1]:
            raise SettingsError(Setting("clean"), " takes the minimum first, and then the maximum")


@dataclass(frozen=True)
class RetokenizeSettings(Settings):
    """How to read the links that are projected to another tokenization.

    Attributes:
        one_based: Whether their positions count from 1. The result always counts from 0.
        swap_links: Whether each link has the target's position first.

    Example:
        >>> RetokenizeSettings(one_based=True).swap_links
        False
    """

    one_based: bool = setting(False, "the input links count positions from 1")
    swap_links: bool = setting(False, "the input links have the target's position first")
