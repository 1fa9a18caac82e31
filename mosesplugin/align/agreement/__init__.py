"""The default aligner: two hidden Markov models trained to agree, and a link classifier."""
