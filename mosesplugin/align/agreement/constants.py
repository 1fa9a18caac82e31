"""The default aligner's hyperparameters, tuned on the dev sets of seven language pairs at once."""

import math

# The levels of word form, finest first: the word, a long prefix, a short prefix and a suffix. Each
# is given by its information content in bits (see `linguistics.word_forms.extract_affixes`).
AFFIX_BITS = (math.inf, 22.0, 13.5, -13.0)
LEVELS = len(AFFIX_BITS)

# The weight of the coarser level at each level: in links, plus a fraction of the form's links.
PRIOR_LINKS = (12.0, 12.0, 12.0, 25.0)
PRIOR_FRACTIONS = (0.3, 0.3, 0.2, 0.05)

# Before any counts, words with equal phonetic keys are this much likelier to link than others.
COGNATE_ODDS = 1000.0
# A dictionary pair counts as two words with this similarity.
DICTIONARY_SIMILARITY = 0.3

# The fraction of its link prior that a token loses by having another link.
FERTILITY_COST = 0.5

NULL_WEIGHT = 0.15
# A word's rate of links per token is smoothed with LINK_RATE_PRIOR tokens of the average word. Its
# ratio to the average is raised to LINK_RATE_EXPONENT.
LINK_RATE_EXPONENT = 0.3
LINK_RATE_PRIOR = 2.0

# A link's count is (forward × reverse) ** AGREEMENT_POWER + ONE_WAY_WEIGHT × (forward + reverse).
AGREEMENT_POWER = 0.8
ONE_WAY_WEIGHT = 0.025

# Links whose two posteriors sum to less are dropped.
MIN_POSTERIOR = 0.05
# In training, cells whose two posteriors sum to less are not looked up in the next pass.
MIN_ACTIVE_POSTERIOR = 0.001

# The first passes see a sample of about SAMPLE_CELLS token pairs, and every pass counts jumps in as
# many. If the corpus is larger, the later passes follow on all of it.
SAMPLE_CELLS = 5_000_000
FIRST_PASSES = 5
LATER_PASSES = 3

# The very first pass uses a diagonal prior with this tension, instead of jumps.
TENSION = 2.0

# The most frequent words have a jump class each. The exponents are by context (see `hmm.jumps`).
JUMP_CLASSES = 256
JUMP_SMOOTHING = 30.0
JUMP_EXPONENTS = (1.0, 0.4, 1.0, 0.4)
