"""The launchers: small scripts with the names of the replaced programs, which run the shims."""

import os
import re
import sys
from collections.abc import Collection
from pathlib import Path

from mosesplugin.align.methods import SHIM_HEADER
from mosesplugin.cli.shims import CALL_FLAG, PROGRAMS
from mosesplugin.cli.shims.settings import SETTINGS_FILE, format_template
from mosesplugin.io.writing import open_atomic, write_blocks
from mosesplugin.runtime.errors import FileAccessError
from mosesplugin.runtime.progress import log

# A directory that has one of these belongs to another aligner, which a script would still run.
_ALIGNER_PROGRAMS = {
    *("GIZA++", "mgiza", "mkcls", "snt2cooc", "snt2cooc.out", "merge_alignment.py"),
    *("fast_align", "atools", "eflomal", "eflomal-align"),
}
_PACKAGE_FILE = "python/eflomal/__init__.py"


def install_launchers(directory: Path, names: Collection[str] = PROGRAMS) -> None:
    """Write or update the launchers `names`. Settings and foreign programs are never replaced."""
    if directory.exists() and not directory.is_dir():
        raise FileAccessError(f"{directory} is not a directory")
    foreign = [name for name in names if _is_foreign(directory / name)]
    conflicts = [name for name in foreign if name in _ALIGNER_PROGRAMS]
    if "eflomal" in names and _is_foreign(directory / _PACKAGE_FILE):
        conflicts.append(_PACKAGE_FILE)
    if conflicts:
        raise FileAccessError(
            f"{directory} already has {', '.join(conflicts)}, which would be overwritten; "
            "choose another directory"
        )
    if foreign:
        log.warning("%s keeps its own %s", directory, ", ".join(foreign))
    for name in (name for name in names if name not in foreign):
        with open_atomic(directory / name) as stream:
            stream.write(_format_launcher(name))
            mode = os.fstat(stream.fileno()).st_mode
            os.fchmod(stream.fileno(), mode | (mode & 0o444) >> 2)
    if "eflomal" in names and (directory / "python").is_file():
        log.warning("%s has a file named python, so %s is not written", directory, _PACKAGE_FILE)
    elif "eflomal" in names:
        source = Path(__file__).with_name("eflomal_package.py").read_bytes()
        write_blocks(directory / _PACKAGE_FILE, [SHIM_HEADER, source])
    if not (directory / SETTINGS_FILE).exists():
        write_blocks(directory / SETTINGS_FILE, [format_template().encode()])


def _is_foreign(path: Path) -> bool:
    if not path.is_file():
        return os.path.lexists(path)
    with path.open("rb") as stream:
        return stream.read(len(SHIM_HEADER)) != SHIM_HEADER


def _format_launcher(name: str) -> bytes:
    """Return the launcher of program `name`.

    It is a shell script, since #! cannot name a path with spaces. It is also valid Python, since
    scripts run `python merge_alignment.py`: Python reads the shell's line as a string literal.
    """
    command = [sys.executable, "-P", "-m", "mosesplugin", "shims", CALL_FLAG, name]
    quoted = " ".join('"' + re.sub(r'(["$`\\])', r"\\\1", argument) + '"' for argument in command)
    return SHIM_HEADER + os.fsencode(
        f'"exec" {quoted} "$0" "$@"\n'
        "import os, sys\n"
        f"os.execv({command[0]!a}, {command!a} + sys.argv)\n"
    )
