"""The settings that determine a corpus' links. Quick to import."""

from collections import ChainMap
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Self, TypeGuard

from mosesplugin.align import methods
from mosesplugin.linguistics.settings import Name, ResourceSettings
from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.settings import Count, Positive, Settings, require_one_of, setting

SYMMETRIZATION_NAMES = ChainMap[str, Any]({methods.POSTERIOR: ""}, methods.SYMMETRIZATIONS)
AlignerName = Annotated[str, require_one_of(methods.ALIGNERS)]
Symmetrization = Annotated[str, require_one_of(SYMMETRIZATION_NAMES)]


@dataclass(frozen=True, kw_only=True)
class AlignSettings(ResourceSettings):
    """How a corpus is aligned, including the resources of `ResourceSettings`.

    Each attribute is also a flag of `align` and `train`, a key of a system in an experiment file,
    and a key of the shims' settings.

    Attributes:
        aligner: The aligner's name, built in or registered.
        refine: The names of refiners, which are applied in this order.
        align_on: "words", "lemmas" or "lemma-tags".
        compounds: For each side, the multi-word units that are aligned as single tokens: "dates",
            "auto" for those and learned ones, a file that lists further ones, or None.
        max_tokens: A pair with more tokens on a side gets no links.
        encoder: A pretrained encoder whose features the default aligner adds: "default", a
            Hugging Face name or a directory. "none" disables the encoder of a saved model.
        encoder_budget: The most sentence pairs that the encoder reads. For the other pairs it only
            looks up each word's vector, which is much faster.
        encoder_layer: The layer whose vectors are compared, counted from 1.

    Example:
        >>> AlignSettings(refine=["rule-posterior"], dictionaries=["terms.tsv"]).aligner
        'agreement'
    """

    aligner: AlignerName = setting(methods.DEFAULT_ALIGNER, "the method that makes the links")
    refine: tuple[Annotated[str, require_one_of(methods.REFINERS)], ...] = setting(
        (), "refine the links by these methods, in the order given", commas=True
    )
    align_on: Annotated[str, require_one_of(methods.TOKEN_FORMS)] = setting(
        "words", "the form of each token that is aligned", metavar="FORM"
    )
    compounds: tuple[Name | None, ...] = setting(
        (),
        f"for each side, align multi-word units as single tokens: {methods.DATE_COMPOUNDS}, "
        f"{methods.AUTO_COMPOUNDS} to learn further ones, a file that lists them, or none",
        metavar="HOW",
        nargs=2,
    )
    max_tokens: Positive = setting(
        methods.MAX_TOKENS, "a pair with more tokens on a side gets no links", metavar="N"
    )
    encoder: Name | None = setting(
        None,
        "also use a pretrained encoder: default, a Hugging Face name or a directory",
        metavar="MODEL",
    )
    encoder_budget: Count | None = setting(
        None,
        "the encoder reads at most this many pairs, and only looks up the words of the others",
        metavar="PAIRS",
    )
    encoder_layer: Positive | None = setting(
        None, "the encoder's layer to use (default: about two thirds of the way up)", metavar="N"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        compounds = Setting("compounds")
        if len(self.compounds) not in (0, 2):
            raise SettingsError(compounds, " takes one value for each side; none skips a side")
        if any(self.compounds) and (self.translator or self.candidates):
            other = Setting("translator" if self.translator else "candidates")
            raise SettingsError(compounds, " is incompatible with ", other)
        if self.named_encoder and self.first_aligner != methods.DEFAULT_ALIGNER:
            other = Setting("aligner", self.aligner)
            raise SettingsError(Setting("encoder"), " is incompatible with ", other)

    @property
    def named_encoder(self) -> str | None:
        return None if self.encoder == methods.NO_ENCODER else self.encoder

    @property
    def refiners(self) -> tuple[str, ...]:
        """The steps after the first alignment, of which a derived aligner is the first."""
        return (self.aligner,) * (self.aligner in methods.DERIVED_ALIGNERS) + self.refine

    @property
    def first_aligner(self) -> str:
        """The aligner that runs first. A derived aligner starts from the default one."""
        return methods.DEFAULT_ALIGNER if self.aligner in methods.DERIVED_ALIGNERS else self.aligner

    @property
    def needs_corpus(self) -> bool:
        """Whether even a saved model needs the complete corpus before it can align one pair."""
        return bool(self.refiners) or self.align_on != "words"

    def map_paths(self, change: Callable[[str], str]) -> Self:
        """Return a copy with `change` applied to each path, but not to a Hugging Face name."""
        changed, name = super().map_paths(change), self.named_encoder
        ways = (change(way) if _is_file_name(way) else way for way in self.compounds)
        changed = changed.changed(compounds=tuple(ways))
        if name is None or name == methods.DEFAULT_ENCODER:
            return changed
        if not (methods.is_encoder_path(name) or methods.is_encoder_directory(change(name))):
            return changed
        return changed.changed(encoder=change(name))

    def files(self) -> list[Path]:
        return [*super().files(), *map(Path, filter(_is_file_name, self.compounds))]

    def check(self) -> None:
        super().check()
        if self.aligner in methods.EXTERNAL_ALIGNERS:
            methods.find_program(self.aligner)
        if self.named_encoder:
            methods.check_encoder(self.named_encoder)

    def alignment(self) -> "AlignSettings":
        """Return only these settings, without the further fields of a subclass."""
        return AlignSettings(**{key.name: getattr(self, key.name) for key in fields(AlignSettings)})

    def unrefined(self) -> "AlignSettings":
        """Return the settings of the first alignment, without the resources that it ignores."""
        first = self.changed(aligner=self.first_aligner, refine=())
        reads_resources = self.dictionaries or self.align_on != "words" or any(self.compounds)
        if reads_resources or not methods.ALIGNERS.is_builtin(self.aligner):
            return first
        return first.changed(**vars(ResourceSettings()))


def _is_file_name(mode: str | None) -> TypeGuard[str]:
    return mode not in (None, methods.AUTO_COMPOUNDS, methods.DATE_COMPOUNDS)


@dataclass(frozen=True)
class LinkFiles(Settings):
    """The files of another aligner's links, which are used instead of training."""

    links: str | None = setting(
        None, "a Pharaoh or A3 file of symmetrized links, or of the forward ones", metavar="FILE"
    )
    reverse_links: str | None = setting(None, "the file of the reverse links", metavar="FILE")
    one_based: bool = setting(False, "link positions count from 1")
    swap_links: bool = setting(
        False, "the links give the target position first (of two files, only the reverse ones)"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.links is None and (names := list(self.get_overrides())):
            raise SettingsError(Setting(names[0]), " needs ", Setting("links"))

    @property
    def paths(self) -> list[str]:
        return [path for path in (self.links, self.reverse_links) if path is not None]
