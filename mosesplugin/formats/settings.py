"""Where corpus and link files are, and how to read them. Quick to import."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.settings import Settings, setting

if TYPE_CHECKING:
    from mosesplugin.corpus.text import Bitext


class CorpusFiles(NamedTuple):
    """Without `target`, the `source` file holds both sides, and `languages` may select them."""

    source: str
    target: str | None = None
    encoding: str | None = None
    languages: Sequence[str] | None = None

    @property
    def paths(self) -> list[str]:
        return [self.source] if self.target is None else [self.source, self.target]

    def read(self, threads: int | None = None, raw: Sequence[bool] = (False, False)) -> "Bitext":
        """Return the corpus. `raw` is true for each side that is not tokenized yet."""
        from mosesplugin.formats.parallel import read_bitext

        return read_bitext(self.source, self.target, self.encoding, threads, self.languages, raw)


@dataclass(frozen=True)
class LinkFileSettings(Settings):
    """A subclass redeclares the settings that apply to only some of its files, to say which."""

    one_based: bool = setting(
        False, "positions count from 1, in every Pharaoh file that has no position 0"
    )
    swap_links: bool = setting(
        False, "links are written target-source, except in a file that fits the corpus only as is"
    )
    encoding: str | None = setting(
        None, "the encoding of the input files (default: UTF-8)", metavar="NAME"
    )


def get_xces_document_paths(path: str | os.PathLike[str]) -> list[str]:
    """Return a.source.xml and a.target.xml for the cesAlign file a.xml, keeping any .gz suffix."""
    name, suffix = os.fspath(path), re.compile(r"(?:\.xml)?(\.gz)?$")
    if name == "-" or name.startswith(("/dev/std", "/dev/fd/")) or Path(name).is_fifo():
        raise SettingsError("XCES is three files, so it needs a file's name, such as links.xml")
    return [suffix.sub(rf".{side}.xml\1", name, count=1) for side in ("source", "target")]
