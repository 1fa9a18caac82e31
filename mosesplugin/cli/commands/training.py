"""The commands that build tables: train, with the flags of train-model.perl, and phrases."""

from argparse import SUPPRESS, ArgumentParser, Namespace, _ActionsContainer
from collections.abc import Collection
from functools import partial
from typing import Any

from mosesplugin.cli import options
from mosesplugin.cli.commands import alignment
from mosesplugin.cli.options import add_settings, build_settings, get_setting_values
from mosesplugin.cli.parser import CommandParser, RejectAction
from mosesplugin.phrases.settings import (
    ENTROPY_MERGE,
    RECOMMENDED_HELP,
    SCORE_OPTIONS,
    SHIMS_HINT,
    WEIGHTED,
    TableSettings,
    parse_reordering_smooth,
    parse_score_options,
)
from mosesplugin.pipeline.settings import TableFiles
from mosesplugin.pipeline.train.plan import MosesLayout
from mosesplugin.pipeline.train.settings import (
    FactorSettings,
    IniSettings,
    OutputPaths,
    Step,
    TrainSettings,
)
from mosesplugin.runtime.errors import Setting, SettingsError, format_flag
from mosesplugin.runtime.progress import log
from mosesplugin.runtime.settings import get_flag_declarations

_GROUPS = {"factors": FactorSettings, "moses.ini": IniSettings, "paths": OutputPaths}
_LANGUAGES = "f", "e"
# The flags of train-model.perl. A trailing `=` marks one that takes a value. These concern only the
# programs that `train` replaces, or the functions below interpret them.
_IGNORED = """
    alignment-stem= bin-dir= continue debug dont-zip external-bin-dir= giza-option= hmm-align mgiza
    mgiza-cpus= no-lexical-weighting parallel parts= scripts-root-dir= snt2cooc= sort-batch-size=
    sort-buffer-size= sort-compress= sort-parallel= sparse-phrase-features verbose
""".split()  # noqa: SIM905
# These would change the result.
_REJECTED = """
    alt-direct-rule-score-1 alt-direct-rule-score-2 baseline-alignment= baseline-alignment-model=
    baseline-corpus= baseline-extract= dont-tune-glue-grammar eppex extract-command=
    flexibility-score ghkm ghkm-parts-of-speech ghkm-parts-of-speech-factor
    ghkm-parts-of-speech-file= ghkm-source-labels ghkm-source-labels-file=
    ghkm-strip-bitpar-nonterminal-labels ghkm-tree-fragments glue-grammar glue-grammar-file=
    hierarchical memscore mmsapt only-print-giza osm-load-method= osm-model= osm-setting= pcfg
    phrase-orientation phrase-orientation-priors-file= post-decoding-translit= s2t score-command=
    source-syntax target-constituent-boundaries target-syntactic-preferences
    target-syntactic-preferences-labels-file= target-syntax unknown-word-label-file=
    unknown-word-soft-matches-file= use-syntax-input-weight-feature xml
""".split()  # noqa: SIM905
# These have the same meaning as in Moses.
_SUPPORTED = """
    additional-ini additional-ini-file alignment alignment-factors alignment-file config
    config-add-feature-lines config-add-weight-lines cores corpus corpus-dir decoding-graph-backoff
    decoding-steps dictionary direction distortion-limit do-steps e extract-file extract-options f
    factor-delimiter final-alignment-model first-step force-factored-filenames generation-corpus
    generation-factors generation-table generation-type giza-e2f giza-extension giza-f2e help
    input-factor-max instance-weights-file last-step lexical-file lexical-reordering-default-scores
    lm lmodel-oov-feature max-lexical-reordering max-phrase-length model-dir no-word-alignment
    num-lattice-features phrase-translation-table reordering reordering-factors reordering-smooth
    reordering-table root-dir score-options temp-dir translation-factors
    transliteration-phrase-table write-lexical-counts
""".split()  # noqa: SIM905
MOSES_FLAGS = frozenset(flag.rstrip("=") for flag in (*_IGNORED, *_REJECTED, *_SUPPORTED))
_EXTENSIONS = {"1": "A1.5", "2": "A2.5", "hmm": "Ahmm.5"} | dict.fromkeys("345", "A3.final")
# The other final models are an HMM or better, as the default aligner is.
_ALIGNERS = {"1": "ibm1", "2": "diagonal"}
# The options that only one phrase method takes. Those that are not table settings name files.
_METHOD_OPTIONS = {
    ENTROPY_MERGE: (
        *("merged_phrases", "merge_beam", "merge_cost"),
        *("source_merge_rules", "target_merge_rules", "statistics_corpus", "write_merged"),
    ),
    WEIGHTED: ("min_weight", "link_share"),
}
# These flags also take values that the settings do not: `distance`, `0.5u` and `none`.
_UNPARSED_OPTIONS = ("reordering", "reordering_smooth", "smoothing")
_CHOICES = {"smoothing": ("good-turing", "kneser-ney", "none")}


def add_train_arguments(parser: CommandParser) -> None:
    parser.usage = "%(prog)s -corpus STEM -f F -e E -root-dir DIR -lm 0:5:LM [FLAG ...]"
    parser.accept_perl_syntax(MOSES_FLAGS)
    for name in _LANGUAGES:
        help_text = get_flag_declarations(TrainSettings)[name].help
        parser.add_argument(f"--{name}", required=True, metavar=name.upper(), help=help_text)
    grouped = [name for group in _GROUPS.values() for name in get_flag_declarations(group)]
    add_settings(parser, TrainSettings, exclude=[*_LANGUAGES, *grouped])
    alignment.add_align_options(parser, for_tables=True)
    _add_table_options(parser, exclude=["recommended", "max_phrase_length"]).add_argument(
        "--max-phrase-length",
        dest="lengths",
        type=lambda text: [options.parse_positive_integer(length) for length in text.split(",")],
        default=[],
        metavar="N",
        help="the maximum phrase length, or a list with one for each phrase table "
        f"(default: {TableSettings.max_phrase_length})",
    )
    for title, settings_class in _GROUPS.items():
        add_settings(parser, settings_class, title, aliases={"root_dir": ("-o", "--output")})
    options.add_execution_options(parser)
    _add_script_flags(parser)


def run_train(arguments: Namespace) -> None:
    """Train a Moses model, with the flags and files of train-model.perl. A flag takes one dash or
    two, and any unique abbreviation. The steps: 1 prepare, 2 align, 3 symmetrize, 4 lexicons, 5
    extract, 6 phrase tables, 7 reordering tables, 8 generation tables, 9 moses.ini."""
    from mosesplugin.pipeline.train.run import train

    _apply_script_flags(arguments)
    length = {"max_phrase_length": max(arguments.lengths)} if arguments.lengths else {}
    settings = build_settings(
        TrainSettings,
        arguments,
        align=alignment.build_align_settings(arguments),
        tables=_build_table_settings(arguments, **length),
        max_phrase_lengths=arguments.lengths,
        **_get_script_settings(arguments),
    )
    settings = _choose_aligner(arguments, settings)
    with options.enter_execution_context(arguments, MosesLayout(settings).model):
        train(settings)


def _add_script_flags(parser: CommandParser) -> None:
    """Add the flags of train-model.perl that are not settings, hidden from the help."""
    add = partial(parser.add_argument, help=SUPPRESS)
    for flag in _IGNORED:
        add(f"--{flag.rstrip('=')}", action="store" if flag.endswith("=") else "store_true")
    cause = f"would change the result and is not supported; {SHIMS_HINT}"
    for flag in _REJECTED:
        nargs = None if flag.endswith("=") else 0
        add(f"--{flag.rstrip('=')}", action=RejectAction, nargs=nargs, const=cause)
    add("--final-alignment-model", choices=_EXTENSIONS)
    add("--extract-options", action="append", default=[])
    add("stray_arguments", nargs="*", default=[])


def _get_script_settings(arguments: Namespace) -> dict[str, Any]:
    """Return the fields of `TrainSettings` that train-model.perl's flags determine."""
    values: dict[str, Any] = {}
    model = _get_final_model(arguments)
    if model and not arguments.giza_extension:
        values["giza_extension"] = _EXTENSIONS[model]
    for option in " ".join(arguments.extract_options).split():
        if option == "--IncludeSentenceId":
            values["include_sentence_id"] = True
        elif option != "--GZOutput":
            cause = f"of the extract options, only --IncludeSentenceId is supported, not {option}"
            raise SettingsError(f"{cause}; {SHIMS_HINT}")
    return values


def _apply_script_flags(arguments: Namespace) -> None:
    """Set in `arguments` the options that train-model.perl's flags imply."""
    if stray_arguments := " ".join(arguments.stray_arguments).strip():
        hint = "join the models of -reordering with commas, and quote a list of -score-options"
        raise SettingsError(f"no flag takes {stray_arguments!r}; {hint}")
    if arguments.no_lexical_weighting:
        arguments.score_options = [*arguments.score_options, "--NoLex"]


def _choose_aligner(arguments: Namespace, settings: TrainSettings) -> TrainSettings:
    """Return `settings` with the aligner that GIZA++'s flags select, unless --aligner is given."""
    model = _get_final_model(arguments)
    if Step.ALIGN not in settings.steps:
        return settings
    if arguments.giza_option:
        log.warning("-giza-option tunes only GIZA++, which does not run: see --aligner")
    if model not in _ALIGNERS or arguments.aligner:
        return settings
    return settings.changed(aligner=_ALIGNERS[model])


def _get_final_model(arguments: Namespace) -> str | None:
    return arguments.final_alignment_model or ("hmm" if arguments.hmm_align else None)


def add_phrases_arguments(parser: CommandParser) -> None:
    parser.accept_perl_syntax()
    options.add_corpus(parser)
    parser.add_argument("links", metavar="LINKS", help="the links, as Pharaoh, A3 or NAACL lines")
    add_settings(parser, TableFiles)
    _add_table_options(parser)
    alignment.add_resource_options(parser, for_tables=True)
    options.add_encoding(parser)
    options.add_threads(parser)
    options.add_execution_options(parser)


def run_phrases(arguments: Namespace) -> None:
    """Build a Moses phrase table, and any reordering tables, from a corpus and its links."""
    from mosesplugin.pipeline.stages.tables import write_table_files

    with options.enter_execution_context(arguments):
        write_table_files(
            options.get_corpus_files(arguments),
            arguments.links,
            _build_table_settings(arguments),
            build_settings(TableFiles, arguments),
            alignment.build_resource_settings(arguments),
            arguments.threads,
        )


def _add_table_options(parser: ArgumentParser, exclude: Collection[str] = ()) -> _ActionsContainer:
    """Add a flag for each field of `TableSettings` that is not in `exclude`; return their group."""
    group = parser.add_argument_group("tables")
    if "recommended" not in exclude:
        group.add_argument("--recommended", action="store_true", help=RECOMMENDED_HELP)
    help_text = f"Moses' names for the flags below, in quotes: --{', --'.join(SCORE_OPTIONS)}"
    group.add_argument(
        "--score-options", action="append", default=[], metavar="OPTIONS", help=help_text
    )
    for name in _UNPARSED_OPTIONS:
        flag, field = format_flag(Setting(name)), get_flag_declarations(TableSettings)[name]
        group.add_argument(flag, metavar=field.metavar, help=field.help, choices=_CHOICES.get(name))
    method_options = [name for names in _METHOD_OPTIONS.values() for name in names]
    add_settings(group, TableSettings, exclude=[*_UNPARSED_OPTIONS, *method_options, *exclude])
    for method, names in _METHOD_OPTIONS.items():
        add_settings(parser, TableSettings, f"--phrase-method {method}", only=names)
    return group


def _build_table_settings(arguments: Namespace, **overrides: Any) -> TableSettings:
    """Return the settings of --score-options, then of the other flags, then of `overrides`."""
    values = parse_score_options(" ".join(arguments.score_options))
    flags = get_setting_values(TableSettings, arguments)
    values |= {name: value for name, value in flags.items() if value != ""} | overrides
    if values.get("smoothing") == "none":
        values["smoothing"] = None
    if "reordering_smooth" in values:
        values = parse_reordering_smooth(values.pop("reordering_smooth")) | values
    preset = TableSettings.recommended if arguments.recommended else TableSettings
    settings = (TableSettings.best if getattr(arguments, "best", False) else preset)(**values)
    for method, names in _METHOD_OPTIONS.items():
        for name in names:
            if getattr(arguments, name, None) is not None and settings.method != method:
                raise SettingsError(Setting(name), " needs ", Setting("method", method))
    return settings
