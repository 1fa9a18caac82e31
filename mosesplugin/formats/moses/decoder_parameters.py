"""The parameters of moses, each both a flag and a section of moses.ini. Quick to import."""

# `long:short`, or the long name alone.
_CURRENT = """
alignment-output-file alternate-weight-setting:aws always-create-direct-transopt beam-threshold:b
clean-lm-cache config:f consensus-decoding:con context-string context-weights context-window
continue-partial-translation:cpt cube-pruning-deterministic-search:cbds cube-pruning-diversity:cbd
cube-pruning-lazy-scoring:cbls cube-pruning-pop-limit:cbp daemon decoding-graph-backoff:dpb
default-non-term-for-empty-range-only description disable-discarding:dd distortion
distortion-limit:dl drop-unknown:du early-discarding-threshold:edt early-distortion-cost:edc
factor-delimiter:fd feature feature-add feature-name-overwrite feature-overwrite
include-lhs-in-search-graph:lhssg include-segmentation-in-n-best input-factors input-file:i
inputtype labeled-n-best-list lattice-hypo-set lattice-samples link-param-count lmbr-map-weight
lmbr-p lmbr-pruning-factor lmbr-r lmbr-thetas lminimum-bayes-risk:lmbr mapping mark-unknown:mu
max-chart-span max-partial-trans-opt max-phrase-length max-trans-opt-per-coverage mbr-scale mbr-size
minimum-bayes-risk:mbr minlexr-memory minphr-memory mira monotone-at-punctuation:mp n-best-factor
n-best-list n-best-list-file n-best-list-size n-best-trees no-cache non-terminals output-factors
output-hypo-score output-search-graph:osg output-search-graph-extended:osgx
output-search-graph-hypergraph output-search-graph-pb output-search-graph-slf:slf output-unknowns
output-word-graph:owg phrase-drop-allowed:da placeholder-factor print-alignment-info
print-alignment-info-in-n-best print-all-derivations print-id print-passthrough
print-passthrough-in-n-best recover-input-path:r references report-all-factors
report-all-factors-in-n-best report-segmentation:t report-segmentation-enriched:tt rule-limit
s2t-parsing-algorithm search-algorithm segment-time-out serial server server-keepalive-maxconn
server-keepalive-timeout server-log server-maxconn server-maxconn-backlog server-port server-timeout
session-cache-size session-timeout show-weights sort-word-alignment source-label-overlap spe-aln
spe-src spe-trg stack:s stack-diversity:sd start-translation-id text-type threads:th time-out
translation-all-details:Tall translation-details:T translation-option-threshold:tot
tree-translation-details:Ttree unknown-lhs unknown-word-prefix unknown-word-suffix
unpruned-search-graph:usg verbose:v version weight weight-add weight-file:wf weight-overwrite
xml-brackets:xb xml-input:xi
"""
# The parameters of the format that Moses used until 2013.
_OLD = """
distortion-file dlm-model generation-file glm-feature global-lexical-file:gl input-scores lmodel-dub
lmodel-file lmodel-oov-feature persistent-cache-size phrase-boundary-source-feature
phrase-boundary-target-feature phrase-length-feature phrase-pair-feature slmodel-beam slmodel-factor
slmodel-file source-word-deletion-feature target-word-insertion-feature ttable-file
ttable-limit:ttl use-persistent-cache weight-bl:bl weight-d:d weight-dlm:dlm weight-e:e
weight-generation:g weight-glm:glm weight-i:I weight-l:lm weight-lex:lex weight-lr:lr weight-p
weight-pb:pb weight-pp:pp weight-slm:slm weight-t:tm weight-u:u weight-w:w weight-wt:wt
word-translation-feature
"""

_ALIASES = [entry.split(":") for entry in (_CURRENT + _OLD).split()]
_ALIASES.append(["mbr-metric"])  # Moses lacks this one.

LONG_NAMES = {name: names[0] for names in _ALIASES for name in names}  # By long or short name.
SHORT_NAMES = {names[0]: names[1] for names in _ALIASES if len(names) > 1}

FEATURE_EDITS = ("feature-add", "feature-overwrite", "feature-name-overwrite")
WEIGHT_EDITS = ("weight-add", "weight", "weight-overwrite")
OLD_SECTIONS = (
    *("ttable-file", "ttable-limit", "generation-file", "distortion-file", "lmodel-file"),
    *("lmodel-oov-feature", "weight-t", "weight-generation", "weight-d", "weight-lr", "weight-l"),
    *("weight-w", "weight-p", "weight-u"),
)
"""The old sections that are converted into features and weights."""
