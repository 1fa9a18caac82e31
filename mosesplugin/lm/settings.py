"""The settings of a Kneser-Ney language model. Quick to import."""

from dataclasses import dataclass
from itertools import pairwise

from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.settings import Count, Positive, Settings, setting


@dataclass(frozen=True)
class LanguageModelSettings(Settings):
    """How a language model is estimated. A setting that lmplz also has means what it does there.

    Attributes:
        order: The number of words in the longest n-grams.
        prune: For each order from 1, the count up to which n-grams are pruned. The last value
            also applies to higher orders, so `(0, 0, 1)` drops singletons from trigrams up.
        limit_vocab_file: A file of words. N-grams with any other word are left out.
        discount_fallback: The discounts of the counts 1, 2 and 3 or more, for an order whose
            discounts cannot be estimated. The last value is repeated as needed.
        interpolate_unigrams: Whether all words share the 1-grams' discounts. If not, `<unk>` gets
            them, as in SRILM.
        vocab_pad: The minimum number of words that share those discounts.
        factor: In a text of tokens such as `word|lemma|tag`, the factor to model, counted from 0.
            The default is the surface form, factor 0.
        binary: Whether to write KenLM's default binary format in place of ARPA.
    """

    order: Positive = setting(5, "the number of words in the longest n-grams", metavar="N")
    prune: tuple[Count, ...] = setting(
        (),
        "prune n-grams with at most this count: a count for each order, the last for all "
        "higher ones; 0 0 1 drops singletons from trigrams up",
        metavar="COUNT",
        nargs="+",
    )
    limit_vocab_file: str | None = setting(
        None, "leave out n-grams with a word that this file lacks", metavar="FILE"
    )
    discount_fallback: tuple[float, ...] = setting(
        (0.5, 1.0, 1.5),
        "the discounts of the counts 1, 2 and 3 or more, where there is too little text to "
        "estimate them (default: 0.5 1 1.5)",
        metavar="DISCOUNT",
        nargs="+",
    )
    interpolate_unigrams: bool = setting(
        True,
        "give all discounted 1-gram probability to <unk>, as SRILM does",
        flags=("--no-interpolate-unigrams",),
    )
    vocab_pad: Count = setting(
        0, "score <unk> as if the vocabulary had at least N words", metavar="N"
    )
    factor: Count | None = setting(
        None, "the factor to model in tokens such as word|lemma|tag (default: 0)", metavar="N"
    )
    binary: bool = setting(False, "write KenLM's binary format, which loads faster than ARPA")

    def __post_init__(self) -> None:
        super().__post_init__()
        prune, discounts = self.prune, self.discount_fallback
        if len(prune) > self.order:
            raise SettingsError(
                Setting("prune"), f" has {len(prune)} counts for {self.order} orders"
            )
        if any(lower > higher for lower, higher in pairwise(prune)):
            raise SettingsError(Setting("prune"), ": a count must not be below the one before it")
        if not 1 <= len(discounts) <= 3 or not all(0 <= d <= k for k, d in enumerate(discounts, 1)):
            cause = " takes up to three numbers, from 0 to 1, 2 and 3"
            raise SettingsError(Setting("discount_fallback"), cause)
        if self.vocab_pad and not self.interpolate_unigrams:
            raise SettingsError(Setting("vocab_pad"), " needs interpolated unigrams")

    def prune_count(self, n: int) -> int:
        """Return the count up to which the n-grams of order `n` are pruned."""
        return self.prune[min(n, len(self.prune)) - 1] if self.prune else 0
