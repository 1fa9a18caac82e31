"""The interface that `Decoder` shares with a real `moses` program, and the wrapper of the latter.

The manual imports `Search` from this module.
"""

import shutil
import subprocess
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path

from mosesplugin.corpus.text import Text
from mosesplugin.formats.factors import escape_for_moses
from mosesplugin.formats.moses.moses_ini import Feature, MosesIni, Weights, write_moses_ini
from mosesplugin.formats.moses.nbest import NBest, read_n_best
from mosesplugin.formats.text import write_text
from mosesplugin.io.reading import FilePath
from mosesplugin.io.transaction import create_temporary_directory
from mosesplugin.runtime.errors import FileAccessError, FormatError, format_excerpt
from mosesplugin.runtime.parallel.executor import resolve_thread_count
from mosesplugin.translate.metrics import select_minimum_risk
from mosesplugin.translate.settings import DecodingSettings, Search


class Translator(ABC):
    """A decoder for `ini`, which supplies the weights and search settings that a call omits."""

    ini: MosesIni

    @abstractmethod
    def n_best(
        self,
        text: Text,
        count: int,
        weights: Weights | None = None,
        search: Search | None = None,
        threads: int | None = None,
        distinct: bool = True,
    ) -> NBest:
        """Return up to `count` derivations of each sentence, of `distinct` translations if set."""

    def choose(
        self,
        text: Text,
        weights: Weights | None = None,
        search: Search | None = None,
        threads: int | None = None,
    ) -> NBest:
        """Return each sentence's entry with the best score or, under -mbr, the minimum risk."""
        settings = DecodingSettings.from_ini(self.ini)
        if not settings.minimum_bayes_risk:
            return self.n_best(text, 1, weights, search, threads, False)
        n_best = self.n_best(text, settings.mbr_size, weights, search, threads)
        entries = select_minimum_risk(n_best, settings.mbr_metric, settings.mbr_scale)
        return n_best.select_entries(entries)

    def translate(
        self,
        text: Text,
        weights: Weights | None = None,
        search: Search | None = None,
        threads: int | None = None,
    ) -> Text:
        return self.choose(text, weights, search, threads).get_best_translations()


def find_moses(*names: FilePath) -> Path:
    """Return the absolute path of the first of `names` that is executable."""
    for name in names:
        if path := shutil.which(name):
            return Path(path).absolute()
    raise FileAccessError(
        f"{format_excerpt(str(names[-1]))} is no program that can be run; build Moses (./bjam in "
        "its source tree) and name its bin/moses, or leave this out to use the built-in decoder"
    )


class MosesProgram(Translator):
    """Runs `program` for every call. Moses loads complete tables, so filtered ones save time."""

    def __init__(self, program: FilePath, ini: MosesIni) -> None:
        self.ini = ini
        self._program = find_moses(program)

    def n_best(
        self,
        text: Text,
        count: int,
        weights: Weights | None = None,
        search: Search | None = None,
        threads: int | None = None,
        distinct: bool = True,
    ) -> NBest:
        with create_temporary_directory() as directory:
            ini = replace(
                self.ini.with_weights(weights or {}),
                features=[
                    _make_loadable(*item, directory) for item in enumerate(self.ini.features)
                ],
                sections=self.ini.sections | (search.to_sections() if search else {}),
            )
            write_moses_ini(directory / "moses.ini", ini)
            settings = DecodingSettings.from_ini(ini)
            delimiter = settings.factor_delimiter if len(settings.input_factors) > 1 else None
            write_text(directory / "input", escape_for_moses(text, delimiter=delimiter))
            flags = ["-f", "moses.ini", "-i", "input", "-v", "0"]
            flags += ["-threads", str(resolve_thread_count(threads))]
            flags += ["-n-best-list", "n-best", str(count), *["distinct"] * distinct]
            self._run(flags, directory)
            n_best = read_n_best(directory / "n-best")
        if (line_count := len(n_best.offsets) - 1) != len(text):
            raise FormatError(f"{self._program} translated {line_count} of {len(text)} lines")
        return n_best

    def _run(self, flags: list[str], directory: Path) -> None:
        process = subprocess.run(
            [self._program, *flags], cwd=directory, stdin=subprocess.DEVNULL, capture_output=True
        )
        if process.returncode:
            stderr = process.stderr[-1000:].decode(errors="replace").strip()
            raise FormatError(f"{self._program} failed with status {process.returncode}: {stderr}")


def _make_loadable(index: int, feature: Feature, directory: Path) -> Feature:
    """Return `feature`, with a symlink in `directory` for a path that Moses cannot parse."""
    path = feature.attributes.get("path", "")
    if not set(path) & set(" \t#="):
        return feature
    link = directory / f"file{index}{'.gz' * path.endswith('.gz')}"
    link.symlink_to(path)
    return replace(feature, attributes=feature.attributes | {"path": link.name})
