"""The settings of `view`. Quick to import."""

import re
from dataclasses import dataclass
from typing import Annotated

from mosesplugin.formats.settings import LinkFileSettings
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.settings import Positive, require_one_of, setting

_RANGE = re.compile(r"([1-9][0-9]{0,11})(?:-([1-9][0-9]{0,11}))?")


def parse_ranges(text: str) -> list[range]:
    """Return zero-based ranges for a `text` of one-based lines, such as "1-500,730"."""
    ranges = []
    for part in text.split(","):
        match = _RANGE.fullmatch(part.strip())
        lines = range(int(match[1]) - 1, int(match[2] or match[1])) if match else None
        if not lines:
            raise SettingsError(f"expected lines from 1 up, as 1-500,730, not {part!r}")
        ranges.append(lines)
    return ranges


@dataclass(frozen=True)
class ViewSettings(LinkFileSettings):
    """How the viewer's files are read, and which sentence pairs go on its page.

    Attributes:
        one_based: Whether positions count from 1, in each Pharaoh file that has no position 0.
        swap_links: Whether links are written target-source.
        encoding: The encoding of the files, if it is not UTF-8.
        lines: The lines to show, counted from 1, as in "1-500,730".
        containing: A token that each pair shown must have on either side, in any case.
        max_pairs: The most pairs to show.
        choose: Which to keep of too many, after those with gold: "uncertain" or "random".
        threads: How many threads to use. The default is one for each processor.

    Example:
        >>> ViewSettings(lines="1-500").max_pairs
        20000
    """

    lines: Annotated[str, parse_ranges] | None = setting(
        None, "show only these lines, counted from 1, as in 1-500,730", metavar="LIST"
    )
    containing: str | None = setting(
        None, "show only the pairs with this token on either side, in any case", metavar="WORD"
    )
    max_pairs: Positive = setting(20_000, "show at most this many pairs", metavar="N")
    choose: Annotated[str, require_one_of(("uncertain", "random"))] = setting(
        "uncertain", "which pairs to keep when there are too many, after those with gold"
    )
    threads: Positive | None = setting(
        None, "the number of threads (default: one for every processor)", metavar="N"
    )
