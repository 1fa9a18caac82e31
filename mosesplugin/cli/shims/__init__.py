"""Shims: replacements for the programs of Moses, GIZA++, fast_align, eflomal and KenLM.

`mosesplugin shims DIR` writes a launcher for each, which calls back to `run_program`. Quick to
import.
"""

from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name

from mosesplugin.runtime.errors import SettingsError, add_error_location, use_setting_format

# Launchers on users' disks run `mosesplugin shims CALL_FLAG NAME LAUNCHER ARGUMENT…`.
CALL_FLAG = "--stand-in-v1"

# Each function takes the program's arguments and the launcher's directory.
PROGRAMS = {
    "train-model.perl": "moses:run_train_model",
    "GIZA++": "giza:run_giza",
    "mgiza": "giza:run_mgiza",
    "mkcls": "giza_tools:run_mkcls",
    "snt2cooc": "giza_tools:run_snt2cooc",
    "snt2cooc.out": "giza_tools:run_snt2cooc",
    "snt2cooc.pl": "giza_tools:run_snt2cooc_script",
    "plain2snt": "giza_tools:run_plain2snt",
    "plain2snt.out": "giza_tools:run_plain2snt",
    "merge_alignment.py": "moses:run_merge_alignment",
    "fast_align": "fast_align:run_fast_align",
    "atools": "atools:run_atools",
    "eflomal": "eflomal:run_binary",
    "eflomal-align": "eflomal:run_align",
    "eflomal-makepriors": "eflomal:run_makepriors",
    "extract_lex": "moses:run_extract_lex",
    "mert-moses.pl": "moses:run_mert",
    "filter-model-given-input.pl": "moses:run_filter_model",
    "moses": "moses:run_moses",
    "lmplz": "kenlm:run_lmplz",
    "build_binary": "kenlm:run_build_binary",
    "query": "kenlm:run_query",
}


def run_program(name: str, launcher: Path, argv: Sequence[str]) -> None:
    """Run the shim `name`, with the settings file that is beside `launcher`."""
    from mosesplugin.cli.shims.settings import format_shim_setting

    if name not in PROGRAMS:
        raise SettingsError(f"there is no shim for {name}; run 'mosesplugin shims' again")
    run = resolve_name(f"{__name__}.{PROGRAMS[name]}")
    with add_error_location(name), use_setting_format(format_shim_setting):
        run(argv, launcher.resolve().parent)
