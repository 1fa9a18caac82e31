"""The `filter` job: a directory with a model's filtered tables and their moses.ini.

As in filter-model-given-input.pl, its file `info` names the configuration and the input.
"""

from pathlib import Path

from mosesplugin.adaptation.settings import FilterSettings
from mosesplugin.adaptation.table_filter import filter_tables
from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.moses_ini import read_moses_ini, write_moses_ini
from mosesplugin.formats.moses.phrase_table import FILTER_INFO
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import MANIFEST, replace_directory, write_lines
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.pipeline.cache_keys import compute_code_key, compute_digest
from mosesplugin.runtime.errors import FileAccessError
from mosesplugin.runtime.progress import log

_CONFIGURATION = "moses.ini"


def write_filtered_model(
    output_directory: FilePath,
    configuration: FilePath,
    text: Text,
    name: str,
    settings: FilterSettings,
    threads: int | None = None,
) -> Path:
    """Filter the model `configuration` for `text`, whose file is `name`. Return the new moses.ini.

    A directory that was made from the same two files is reused if nothing has changed, and
    replaced otherwise. Any other directory must be empty.
    """
    ini, origin = read_moses_ini(configuration), [str(configuration), name]
    path = Path(output_directory).absolute()
    # Tables and dictionaries count by their size and time, since they may be very large.
    dictionaries = ResourceSettings(dictionaries=settings.dictionaries).files()
    files = [*map(Path, ini.list_files()), *dictionaries]
    stamps = [(file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]
    inputs = [ini.features, ini.weights, ini.sections, repr(settings), stamps, str(path), text]
    key = compute_digest([compute_code_key("domains"), inputs])
    with replace_directory(path, "filter", _CONFIGURATION, key) as directory:
        _check_origin(path, origin)
        if directory.is_intact():
            log.info("the filtered model in %s is up to date", path)
            return path / _CONFIGURATION
        staging = directory.staging
        filtered = filter_tables(ini, [text], staging, settings, threads)
        write_moses_ini(staging / _CONFIGURATION, filtered.replace_directory(staging, path))
        write_lines(staging / FILTER_INFO, origin)
        if (path / FILTER_INFO).is_file():
            directory.adopt_files(path / file.name for file in staging.iterdir())
    return path / _CONFIGURATION


def _check_origin(directory: Path, origin: list[str]) -> None:
    """Raise unless `directory` is empty or was filtered from the two files in `origin`."""
    hint = "delete it or name another directory"
    if (directory / FILTER_INFO).is_file():
        names = (directory / FILTER_INFO).read_text("utf-8", "replace").splitlines()[:2]
        if [Path(name).resolve() for name in names] != [Path(name).resolve() for name in origin]:
            raise FileAccessError(f"{directory} was filtered from {' and '.join(names)}; {hint}")
    elif not (directory / MANIFEST).exists() and any(directory.glob("[!.]*")):
        raise FileAccessError(f"{directory} exists and is no filtered model; {hint}")
