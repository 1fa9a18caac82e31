"""The settings of example-based translation. Quick to import."""

from dataclasses import dataclass
from typing import Annotated

from mosesplugin.align.settings import Symmetrization
from mosesplugin.linguistics.settings import Name, ResourceSettings
from mosesplugin.runtime.settings import Settings, require_one_of, setting

YANG, FREQUENCY = "yang", "frequency"
SCORINGS = (YANG, FREQUENCY)

# Unlinked words extend an example if both sides have some, as published, or if either side has.
EXTENSIONS = BOTH, EITHER = "both", "either"


def is_one_sided(extension: str | None, scoring: str) -> bool:
    """Return whether one side's unlinked words suffice. The default `extension` depends on
    `scoring`."""
    return extension == EITHER if extension else scoring == FREQUENCY


@dataclass(frozen=True)
class ExampleSettings(Settings):
    """How text is translated by examples.

    Attributes:
        scoring: "yang" for the paper's equations, or "frequency" for relative frequencies.
        lm: The file of a language model of the output language.
        reverse: Whether to translate from the corpus' target language to its source language.
        symmetrization: How the aligner's two directions are joined. By default, probabilities
            decide, or else grow-diag-final-and.
        dictionaries: Dictionary files, either way round. They translate the words that no example
            covers, and help the aligner if the corpus comes without links.
        resource_encoding: The encoding of those dictionaries that are not UTF-8.
        extension: Whether unlinked words extend an example only where "both" languages have some,
            or where "either" has. The default is "both" under "yang", and else "either".

    Example:
        >>> ExampleSettings(scoring="frequency", lm="en.arpa").reverse
        False
    """

    scoring: Annotated[str, require_one_of(SCORINGS)] = setting(
        YANG, "score translations by the paper's equations or by relative frequencies"
    )
    lm: str | None = setting(None, "a language model of the output language", metavar="ARPA")
    reverse: bool = setting(False, "translate from the target language to the source language")
    symmetrization: Symmetrization | None = setting(
        None, "how the two directions of links are joined, as in align"
    )
    dictionaries: tuple[Name, ...] = setting(
        (),
        "a dictionary for the words that no example covers, and for the aligner; may be repeated",
        metavar="FILE",
        flags=("--dictionary",),
    )
    resource_encoding: Name | None = setting(
        None, "the encoding of those dictionaries that are not UTF-8", metavar="NAME"
    )
    extension: Annotated[str, require_one_of(EXTENSIONS)] | None = setting(
        None,
        "which languages must have unlinked words to extend an example "
        "(default: both under yang, either under frequency)",
    )

    def to_resource_settings(self) -> ResourceSettings:
        return ResourceSettings(
            dictionaries=self.dictionaries, resource_encoding=self.resource_encoding
        )
