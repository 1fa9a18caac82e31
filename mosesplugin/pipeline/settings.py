"""The settings of `align`, `symmetrize`, `combine`, `lexicon`, `phrases` and `build`. Quick to
import."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from mosesplugin.align.methods import (
    DEFAULT_ALIGNER,
    DEFAULT_HEURISTIC,
    LINK_THRESHOLD,
    POSTERIOR,
    SYMMETRIZATIONS,
)
from mosesplugin.align.settings import AlignSettings, LinkFiles, Symmetrization
from mosesplugin.evaluate.settings import SKIP_GOLD_HELP
from mosesplugin.formats.settings import LinkFileSettings, get_xces_document_paths
from mosesplugin.linguistics.tokenization.settings import AUTO, PreparationSettings, TextSettings
from mosesplugin.phrases.settings import PHRASE_SCORES, TableSettings
from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.settings import (
    Count,
    Positive,
    Probability,
    Settings,
    require_one_of,
    setting,
)
from mosesplugin.translate.settings import TuningMetric

COMBINATION_RULES = "vote", "union", "intersection", "cowal"
RANKED_TOP = 10

_THREADS = "the number of threads (default: one for every processor)"
_LINKS, _LEARN, _MODEL = Setting("links"), Setting("learn"), Setting("model")
_CONTINUE, _CONFLICT = Setting("continue_training", True), " cannot go with "


@dataclass(frozen=True)
class LinkOutputs(Settings):
    output: str = "-"
    format: Annotated[str, require_one_of(("pharaoh", "a3", "probabilities", "xces"))] = setting(
        "pharaoh", "write links as i-j, as GIZA++ records, as i-j:probability, or as XCES files"
    )
    symmetrization: Symmetrization | None = setting(
        None,
        "how the two directions are joined (default: posterior, by each link's probability)",
        flags=("--symmetrization", "--symmetrize"),
    )
    direction: Annotated[str, require_one_of(("forward", "reverse"))] | None = setting(
        None, "write one direction, with at most one link for each target word or source word"
    )
    threshold: Probability | None = setting(
        None,
        f"write the links that are more probable than this (default: {LINK_THRESHOLD})",
        metavar="P",
    )
    forward: str | None = setting(None, "write the forward direction here too", metavar="FILE")
    reverse: str | None = setting(None, "write the reverse direction here too", metavar="FILE")
    scores: str | None = setting(None, "write a score from 0 to 1 for each pair", metavar="FILE")
    decisions: str | None = setting(
        None, "write 1 for each pair that reaches the calibrated threshold, else 0", metavar="FILE"
    )
    links_on: Annotated[str, require_one_of(("words", "pieces"))] = setting(
        "words", "what link positions count when --pieces are aligned", metavar="UNIT"
    )
    tokens: tuple[str | None, ...] = setting(
        (), "write each side's tokens, which link positions count", metavar="FILE", nargs=2
    )
    save_pieces: tuple[str | None, ...] = setting(
        (), "save each side's SentencePiece model, to segment other text", metavar="FILE", nargs=2
    )

    @property
    def needs_directions(self) -> bool:
        is_heuristic = self.symmetrization not in (None, POSTERIOR)
        return bool(is_heuristic or self.direction or self.forward or self.reverse)

    @property
    def paths(self) -> list[str | None]:
        named = self.output, self.forward, self.reverse, self.scores, self.decisions
        documents = get_xces_document_paths(self.output) if self.format == "xces" else []
        return [*named, *documents, *self.tokens, *self.save_pieces]


@dataclass(frozen=True)
class AlignModelFiles(Settings):
    save_model: str | None = setting(None, "save the trained model in this file", metavar="FILE")
    model: str | None = setting(
        None, "align with this model; a single input file is answered line by line", metavar="FILE"
    )
    continue_training: bool = setting(False, "train --model further on this corpus")


@dataclass(frozen=True)
class AlignJob(Settings):
    align: AlignSettings = field(default_factory=AlignSettings)
    text: TextSettings = field(default_factory=TextSettings)
    link_files: LinkFiles = field(default_factory=LinkFiles)
    models: AlignModelFiles = field(default_factory=AlignModelFiles)
    outputs: LinkOutputs = field(default_factory=LinkOutputs)

    def __post_init__(self) -> None:
        super().__post_init__()
        models, outputs, aligner = self.models, self.outputs, self.align.first_aligner
        links, model_file = self.link_files.links, models.model or models.save_model
        model = _MODEL if models.model else Setting("save_model")
        origins = {_LINKS: links, model: model_file}
        origins[Setting("aligner", aligner)] = None if aligner == DEFAULT_ALIGNER else aligner
        if len(used := [origin for origin, value in origins.items() if value]) > 1:
            raise SettingsError(used[0], _CONFLICT, used[1])
        if links and self.align.named_encoder and not self.align.combiner:
            hint = ", unless ", Setting("combiner"), " joins the two"
            raise SettingsError(_LINKS, _CONFLICT, Setting("encoder"), *hint)
        if any(self.align.compounds) and model_file:
            raise SettingsError(Setting("compounds"), _CONFLICT, model)
        if models.continue_training and not models.model:
            raise SettingsError(_CONTINUE, " needs ", _MODEL)
        if models.model and models.save_model and not models.continue_training:
            raise SettingsError(_MODEL, " learns nothing to save; add ", _CONTINUE)
        needs_probabilities = outputs.scores or outputs.decisions or outputs.threshold is not None
        if (
            (needs_probabilities or outputs.format == "probabilities")
            and links
            and not self.align.refine
        ):
            cause = " have no probabilities for scores, a threshold or the output format, unless "
            raise SettingsError(_LINKS, cause, Setting("refine", "pos-posterior"), " adds them")
        if [*outputs.paths, models.save_model].count("-") > 1:
            raise SettingsError("only one file can go to standard output; give ", Setting("output"))


@dataclass(frozen=True)
class SymmetrizeSettings(LinkFileSettings):
    """How two files of one-way links are read and joined."""

    swap_links: bool = setting(False, "the reverse file's Pharaoh links are written target-source")
    symmetrization: Annotated[str, require_one_of(SYMMETRIZATIONS)] = setting(
        DEFAULT_HEURISTIC, "the heuristic that joins the directions"
    )
    threads: Positive | None = setting(None, _THREADS, metavar="N")


@dataclass(frozen=True)
class CombineSettings(LinkFileSettings):
    """How several aligners' links are combined: by a rule, by a combiner that learns from gold
    links (`learn`), or by a saved one (`model`). `alignment` has a combiner's resources."""

    method: Annotated[str, require_one_of(COMBINATION_RULES)] | None = setting(
        None,
        "the rule that keeps links (default: vote); cowal keeps the union less its conflicts, "
        "and needs the corpus",
    )
    min_votes: Positive | None = setting(
        None, "how many files must have a link, for vote (default: more than half)", metavar="N"
    )
    gold: str | None = setting(
        None,
        "compare the files on these gold links: on stdout, or on stderr if the result goes there",
        metavar="FILE",
    )
    skip_gold: Count = setting(0, SKIP_GOLD_HELP, metavar="N")
    threads: Positive | None = setting(None, _THREADS, metavar="N")
    learn: str | None = setting(
        None, "learn from these gold links, of about 100 sentence pairs", metavar="GOLD"
    )
    gold_lines: Positive | None = setting(None, "learn from only the first N pairs", metavar="N")
    gold_text: tuple[str, ...] = setting(
        (),
        "the gold's source and target text, or one file with both (default: the corpus)",
        metavar="FILE",
        nargs="+",
    )
    model: str | None = setting(None, "apply this saved combiner", metavar="FILE")
    alignment: AlignSettings = field(default_factory=AlignSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        gold_text, min_votes = Setting("gold_text"), Setting("min_votes")
        if self.learn and self.model:
            raise SettingsError(_LEARN, _CONFLICT, _MODEL)
        if not self.learn and (self.gold_lines or self.gold_text):
            raise SettingsError(Setting("gold_lines"), " and ", gold_text, " need ", _LEARN)
        if len(self.gold_text) > 2:
            raise SettingsError(gold_text, " is a source and a target file, or one file with both")
        if self.is_learned and (self.method or self.min_votes):
            rule = Setting("method") if self.method else min_votes
            raise SettingsError(rule, _CONFLICT, _LEARN if self.learn else _MODEL)
        if not self.is_learned and self.alignment.get_overrides():
            unused = Setting("max_tokens"), " and the linguistic resources"
            raise SettingsError(*unused, " need ", _LEARN, " or ", _MODEL)
        if self.min_votes and self.method not in (None, "vote"):
            raise SettingsError(min_votes, " is for ", Setting("method", "vote"))
        if self.skip_gold and not self.gold:
            raise SettingsError(Setting("skip_gold"), " needs ", Setting("gold"))

    @property
    def is_learned(self) -> bool:
        return bool(self.learn or self.model)

    def list_files(self) -> list[str]:
        named = self.gold, self.learn, *self.gold_text, self.model, *self.alignment.files()
        return [str(path) for path in named if path]

    def check_inputs(self, file_count: int, has_corpus: bool) -> None:
        """Raise unless `file_count` files of links, with or without their corpus, suffice."""
        corpus = "the corpus: give ", Setting("source"), " and ", Setting("target")
        if not (file_count or self.is_learned):
            raise SettingsError("give the files of links to combine, or ", _LEARN, " or ", _MODEL)
        if self.is_learned and not has_corpus:
            raise SettingsError(_LEARN, " and ", _MODEL, " need ", *corpus)
        if self.method == "cowal" and not has_corpus:
            raise SettingsError(Setting("method", "cowal"), " needs ", *corpus)
        if (self.min_votes or 0) > file_count:
            raise SettingsError(Setting("min_votes"), f" exceeds the number of files, {file_count}")


@dataclass(frozen=True, kw_only=True)
class LexiconSettings(AlignSettings):
    """What a lexicon lists, and in the attributes of `AlignSettings` how its corpus is aligned.

    Attributes:
        format: "ranked" for a dictionary of lowercased words with their tags, or "marian" for
            p(target | source) of the tokens as they are, as in Marian's lex.s2t.
        top: The maximum number of translations of a word: by default 10, or all for "marian".
        min_links: Pairs that are linked less often are left out.

    Example:
        >>> LexiconSettings(format="marian", top=100).min_links
        1
    """

    format: Annotated[str, require_one_of(("ranked", "marian"))] = setting(
        "ranked", "write a dictionary, or the 'target source probability' lines of Marian's lex.s2t"
    )
    top: Positive | None = setting(
        None,
        f"the maximum number of translations of a word (default: {RANKED_TOP}, or all for marian)",
        metavar="N",
    )
    min_links: Positive = setting(1, "leave out pairs that are linked less often", metavar="N")


@dataclass(frozen=True, kw_only=True)
class TableFiles(Settings):
    """The files of `phrases`, besides the corpus and its links."""

    output: str = setting(
        "-",
        "where the phrase table goes (default: stdout); .gz, .bz2, .xz and .zst compress",
        metavar="FILE",
        flags=("-o", "--output"),
    )
    reordering_table: str | None = setting(
        None,
        "each model of --reordering goes to STEM.NAME.gz "
        "(default: reordering-table, beside the phrase table)",
        metavar="STEM",
    )
    only_for: str | None = setting(
        None, "keep just the source phrases that occur in this text", metavar="TEXT"
    )
    instance_weights_file: str | None = setting(
        None, "a weight for each sentence pair, one a line, to multiply its counts", metavar="FILE"
    )
    write_merged: str | None = setting(
        None, "where entropy merging's phrase pairs go", metavar="FILE"
    )
    one_based: bool = setting(False, "link positions count from 1")
    swap_links: bool = setting(False, "the links are target-source")

    def get_reordering_paths(self, settings: TableSettings) -> list[Path]:
        if self.reordering_table and not settings.reordering:
            example = Setting("reordering", "msd-bidirectional-fe")
            raise SettingsError(Setting("reordering_table"), " needs a model: give ", example)
        stem = self.reordering_table or Path(self.output).parent / "reordering-table"
        return [Path(f"{stem}.{model.name}.gz") for model in settings.reordering]


@dataclass(frozen=True)
class BuildSettings(Settings):
    """How a system for raw text is built.

    Attributes:
        metric: What the system is tuned for: "bleu", "chrf" or "chrf++".
        pieces: The subword vocabulary size of the source and of the target, where None means
            words. By default, a few such pairs are compared on the dev set.
        protect: Regular expressions whose matches stay one token, as URLs always do.
        best: Whether to add pre-ordering and the slower models of `train --best`.
        transform: For each side, a name from `register_transform`, or None.
        symmetrization: The method that joins the two directions, instead of the aligner's links.
        phrase_scores: Names from `register_phrase_score`.
        train_on_dev: Whether the final model is also trained on the dev pairs.

    Example:
        >>> BuildSettings(metric="chrf", pieces=[None, 2000]).pieces
        (None, 2000)
    """

    metric: TuningMetric = setting("bleu", "the metric to tune for")
    pieces: tuple[Positive | None, Positive | None] | None = setting(
        None,
        "each side's subword vocabulary size, or none for words (default: chosen on the dev set)",
        metavar=("SOURCE", "TARGET"),
    )
    protect: tuple[str, ...] = setting(
        (),
        "keep the matches of a regular expression as one token; may be repeated",
        metavar="REGEX",
    )
    best: bool = setting(False, "add pre-ordering and the slower models of 'train --best'")
    transform: tuple[str | None, ...] = setting(
        (), "first apply a plugin's transform to each side's lines", metavar="NAME", nargs="+"
    )
    symmetrization: Symmetrization | None = setting(None, "join the two directions by this method")
    phrase_scores: tuple[Annotated[str, require_one_of(PHRASE_SCORES)], ...] = setting(
        (), "add these scores to the phrase table", commas=True
    )
    train_on_dev: bool = setting(
        True, "leave the dev pairs out of the final model", flags=("--no-train-on-dev",)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.get_preparation_settings().check_sides(2)

    def get_preparation_settings(self) -> PreparationSettings:
        """Return the steps from raw text to words."""
        steps = PreparationSettings((AUTO, AUTO), escape=True, truecase=True)
        return steps.changed(protect=self.protect, transform=self.transform)
